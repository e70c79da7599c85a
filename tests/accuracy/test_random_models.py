"""The quick part of `python -m benchmarks.random_models`."""

import pytest

from benchmarks.random_models.draw import draw
from benchmarks.random_models.judge import breaks_a_bound, judge

SEED, GROUP = 5, 20


@pytest.mark.parametrize("first", range(0, 80, GROUP))
def test_done_is_right_and_most_are_done(first):
    verdicts = [judge(draw(SEED, number), SEED, number) for number in range(first, first + GROUP)]
    assert [verdict for verdict in verdicts if verdict.wrong] == []
    assert sum(verdict.covered for verdict in verdicts) >= GROUP - 1
    assert sum(verdict.done for verdict in verdicts) >= GROUP - 2


def test_the_bounds_hold_with_chi_and_dt():
    broken = {number: breaks_a_bound(draw(SEED, number), SEED, number) for number in range(60)}
    assert [number for number, breaks in broken.items() if breaks] == []
    assert sum(breaks is not None for breaks in broken.values()) > 12
