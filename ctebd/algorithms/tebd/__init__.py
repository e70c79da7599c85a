"""Time-evolving block decimation. Begin with algorithm.py, and with svd.py for the paper's own step."""
