"""ctebd against whole vectors, on models drawn at random. `python -m benchmarks.random_models --help`"""
