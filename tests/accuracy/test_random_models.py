"""The quick part of `python -m benchmarks.random_models`."""

from itertools import count, islice

import pytest

from benchmarks.random_models import few_particles
from benchmarks.random_models.draw import draw, pinned
from benchmarks.random_models.judge import breaks_a_bound, judge

SEED, GROUP = 5, 20


@pytest.mark.parametrize("first", range(0, 80, GROUP))
def test_done_is_right_and_most_are_done(first):
    verdicts = [judge(draw(SEED, number), SEED, number) for number in range(first, first + GROUP)]
    assert [verdict for verdict in verdicts if verdict.wrong] == []
    assert sum(verdict.covered for verdict in verdicts) >= GROUP - 1
    assert sum(verdict.done for verdict in verdicts) >= GROUP - 2


def test_few_particles_in_random_forces_are_done_and_right():
    verdicts = [judge(few_particles.draw(SEED, number), SEED, number) for number in range(24)]
    assert [verdict for verdict in verdicts if verdict.wrong or not (verdict.done and verdict.covered)] == []


def test_the_bounds_hold_with_chi_and_dt():
    broken = {number: breaks_a_bound(draw(SEED, number), SEED, number) for number in range(60)}
    assert [number for number, breaks in broken.items() if breaks] == []
    assert sum(breaks is not None for breaks in broken.values()) > 12


@pytest.mark.parametrize(
    ("seed", "number", "fingerprint"),
    [
        pytest.param(2027, 496, "6be85f8f", id="a smooth pulse, whose errors of low order in dt cancel"),
        pytest.param(2027, 648, "62b85109", id="another"),
        pytest.param(2028, 1152, "e0655cb7", id="until empty, on cells of unequal size"),
        pytest.param(2028, 1861, "a14096e4", id="an opposite start that is nearly all in the target"),
    ],
)
def test_a_hard_case_is_done_and_covered(seed, number, fingerprint):
    verdict = judge(pinned(seed, number, fingerprint), seed, number, method="damped")
    assert verdict.done and verdict.covered and not verdict.wrong


@pytest.mark.parametrize("name", ["gap", "two_time", "survival", "passage_time"])
def test_questions_about_time_are_done_and_right(name):
    cases = ((draw(SEED, number), number) for number in count(100))
    chosen = islice(((case, number) for case, number in cases if case.keys["observables"][-1] == name), 8)
    verdicts = [judge(case, SEED, number) for case, number in chosen]
    assert [verdict for verdict in verdicts if verdict.wrong or not verdict.covered] == []
    assert sum(verdict.done for verdict in verdicts) >= 7
