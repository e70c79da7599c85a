import math

import dense
import numpy as np
import pytest
from scipy.stats import binom

from ctebd.accuracy.solve import solve
from ctebd.algorithms.exact.tasep import recognise
from ctebd.operators.operator import Operator
from ctebd.questions.problem import Problem
from ctebd.states.mps import MPS
from ctebd.states.observables import OF_THE_STATE, Views
from ctebd.states.state import OnCells

PATTERNS = (1, 0), (0, 0, 1), (1,) * 7


def steady(chain, *names):
    initial = MPS.product(np.tile([0.6, 0.4], (chain.N, 1)))
    solution = solve(Problem.of(chain, initial, (math.inf,), names, method="exact", patterns=PATTERNS))
    assert str(solution.status) == "done"
    return {name: value[0] for name, value in solution.variables.items()}


@pytest.mark.parametrize("N", [2, 3, 7])
@pytest.mark.parametrize(
    "rates", [(0.3, 0.6), (1, 1), (0.5, 0.5), (0.25, 0.25), (3, 0.2, 2.5), (1e-12, 1), (0, 1), (1, 0), (0, 0)]
)
def test_every_observable_matches_the_dense_solution(N, rates):
    chain = dense.tasep(N, *rates)
    start = MPS.product(np.tile([0.6, 0.4], (N, 1))).to_dense()
    vector = dense.steady(chain) if any(rates) else dense.evolve(chain, start, 100.0)
    expected = Views(OnCells.of_sites(MPS.from_dense(vector)), Operator(chain), math.inf, PATTERNS, vector).measure(
        OF_THE_STATE
    )
    for name, value in steady(chain, *OF_THE_STATE).items():
        other = expected[name]
        if OF_THE_STATE[name].dims[-1:] in [("mu",), ("kept",)]:  # these end where the values are zero
            value, other = (
                np.nan_to_num(np.pad(a.T, [(0, 8 - a.shape[-1])] + [(0, 0)] * (a.ndim - 1))) for a in (value, other)
            )
        np.testing.assert_allclose(value, other, atol=1e-12, err_msg=name)


def test_densities_on_long_chains():
    got = steady(dense.tasep(200, 0.349, 0.537), "density", "current")
    assert got["density"][196] == pytest.approx(0.387210819391538, abs=1e-14)
    np.testing.assert_allclose(got["current"], 0.227198999998541, atol=1e-14, rtol=0)
    np.testing.assert_allclose(steady(dense.tasep(2000, 1, 1), "current")["current"], 2002 / 8002, rtol=1e-14)


def test_the_spectrum_keeps_its_digits_and_ends_in_exact_zeros():
    centre = steady(dense.tasep(20, 0.3, 0.6), "spectrum")["spectrum"][10]
    np.testing.assert_allclose(centre[[0, 10]], [3.975530586e-03, 5.155410387e-17], rtol=1e-8)
    assert list(centre[11:]) == [0] * 10
    bounds = steady(dense.tasep(10, 0.3, 0.6), "Lambda")["Lambda"]
    np.testing.assert_allclose(bounds[[0, 3, 5]], [1.017260461e-01, 1.474108564e-05, 0], rtol=1e-8)


def test_rates_that_add_up_to_one_give_independent_sites():
    got = steady(dense.tasep(150, 0.3, 0.7), "particle_number", "triple", "correlation", "Lambda")
    np.testing.assert_allclose(got["particle_number"], binom.pmf(np.arange(151), 150, 0.3), rtol=1e-10)
    np.testing.assert_allclose(got["triple"][:-2], 0.027, rtol=1e-11)
    np.testing.assert_allclose(got["correlation"], 0.21 * np.eye(150), atol=1e-12)
    assert not got["Lambda"].any()


def test_other_chains_are_not_taken_for_the_tasep():
    assert recognise(Operator(dense.tasep(4, 0.3, 0.6, hop=np.array([1, 0.5, 1])))) is None
    assert recognise(Operator(dense.tasep(4, 0.3, 0.6, hop=0.0))) is None
    assert recognise(Operator(dense.random_chain(np.random.default_rng(0), 4))) is None
