"""The judge of convergence, on made-up sequences whose limits are known."""

import math

import numpy as np
import pytest

from ctebd.algorithms.convergence import Judge


def watch(term, tolerance, noise=0.0, weights=1.0, count=400):
    """The judge, and the first step at which it says that the sequence has converged, or None."""
    judge = Judge()
    for step in range(count):
        judge.add(np.atleast_1d(term(step)))
        if judge.converged(tolerance, step, noise, weights):
            return judge, step
    return judge, None


@pytest.mark.parametrize("ratio", [0.1, 0.5, 0.9, 0.97])
def test_a_geometric_approach_is_covered_and_not_waited_for_long(ratio):
    judge, step = watch(lambda n: 1 - ratio**n, 1e-4, count=1000)
    assert ratio**step <= judge.remaining * (1 + 1e-9) <= 1e-4
    assert step <= 4 + 1.6 * math.log(1e-4) / math.log(ratio)


def test_a_slow_mode_under_a_fast_one_is_waited_for():
    judge, step = watch(lambda n: 0.2**n + 1e-3 * 0.95**n, 1e-5)
    assert 1e-3 * 0.95**step <= 1e-5 and not judge.stalls


def test_an_approach_as_slow_as_one_over_time_is_covered():
    judge, step = watch(lambda n: 1 / (n + 1), 1e-2)
    assert 1 / (step + 1) <= 1.02 * judge.remaining


def test_the_slowest_component_decides_unless_it_has_no_weight():
    def term(n):
        return [0.1**n, 0.9**n]

    assert watch(term, 1e-6)[1] > 130
    assert watch(term, 1e-6, weights=np.array([1.0, 0.0]))[1] < 10


@pytest.mark.parametrize("term", [lambda n: 1e-9 * n, lambda n: 1e-12 * 1.05**n], ids=["drift", "growth"])
def test_changes_that_do_not_shrink_are_never_convergence_however_small(term):
    judge, step = watch(term, 1e-3)
    assert (step, judge.remaining, judge.stalls) == (None, math.inf, 0)


def test_a_drift_that_the_noise_explains_stalls_with_its_whole_extent():
    judge, step = watch(lambda n: 1e-9 * n, 1e-12, noise=2e-9, count=101)
    assert step is None and judge.drifts
    assert judge.remaining == pytest.approx(1e-7)


def test_a_fluctuation_stalls_with_its_range():
    judge, step = watch(lambda n: 1e-5 * (n % 2), 1e-10, count=20)
    assert step is None and judge.stalls == 12 and not judge.drifts and judge.remaining == pytest.approx(1e-5)


def test_round_off_alone_is_convergence_but_three_terms_are_too_few():
    rng = np.random.default_rng(0)
    assert watch(lambda n: 0.3 + 5e-16 * rng.normal(), 1e-13)[1] == 3
