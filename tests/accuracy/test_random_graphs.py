"""The quick part of `python -m benchmarks.random_models --family graphs`, and of `--family large-graphs`."""

from benchmarks.random_models import graphs, large_graphs, on_graphs, timescales
from benchmarks.random_models.judge import compare

SEED = 5


def test_the_whole_vector_has_the_process_that_was_written(tmp_path):
    for number in range(14):
        case = graphs.draw(SEED, number, tmp_path)
        keys = case.keys | {"method": "exact", "tolerance": 1e-7}
        verdict = compare(number, keys, lambda case=case: timescales.answers(case))
        assert verdict.done and not verdict.wrong, verdict


def test_any_method_is_right_when_done():
    verdicts = [on_graphs.judge_small(SEED, number, budget=4)[0] for number in range(23, 26)]
    assert not any(verdict.wrong for verdict in verdicts) and sum(verdict.done for verdict in verdicts) >= 2


def test_large_graphs_are_done_and_right():
    """The last starts from Ising's steady state, which must be built in the order of the variational row."""
    for number in range(3):
        case, answers = large_graphs.draw(SEED, number)
        keys = case.keys | {"method": "variational", "tolerance": 1e-3}
        verdict = compare(number, keys, lambda answers=answers: answers)
        assert verdict.done and verdict.covered and not verdict.wrong, verdict
