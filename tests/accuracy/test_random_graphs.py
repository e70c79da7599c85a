"""The quick part of `python -m benchmarks.random_models --family graphs`."""

from benchmarks.random_models import graphs, timescales
from benchmarks.random_models.judge import compare

SEED = 5


def test_the_whole_vector_has_the_process_that_was_written(tmp_path):
    for number in range(30):
        case = graphs.draw(SEED, number, tmp_path)
        keys = case.keys | {"method": "exact", "tolerance": 1e-7}
        verdict = compare(number, keys, lambda case=case: timescales.answers(case))
        assert verdict.done and not verdict.wrong, verdict
