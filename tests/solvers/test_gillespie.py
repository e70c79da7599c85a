import math
from dataclasses import replace

import dense
import numpy as np
import pytest

from ctebd.accuracy import solve
from ctebd.models.chain import Chain, Event
from ctebd.mps import MPS
from ctebd.mps.observables import MEANS
from ctebd.solvers import gillespie
from ctebd.solvers.gillespie import kernel
from ctebd.solvers.problem import Checkpoints, Problem


def problem(chain, times=(0.0, 0.4, 3.0), observables=MEANS, initial=None, **settings):
    initial = initial or MPS.product(np.full((chain.N, chain.d), 1 / chain.d))
    return Problem(chain, initial, times, observables, "gillespie", patterns=((1, 0), (0,) * 9), **settings)


@pytest.fixture(params=[10**6, 0], ids=["grouped", "tree"])
def either_search(request, monkeypatch):
    monkeypatch.setattr(kernel, "MOST_GROUPS", request.param)


@pytest.mark.parametrize("seed", range(9))
def test_every_observable_agrees_with_the_exact_one(seed, either_search):
    rng = np.random.default_rng(seed)
    N, d = [(2, 4), (5, 2), (3, 3)][seed % 3]
    chain = dense.tasep(N, 0.3, 0.6) if seed == 1 else dense.random_chain(rng, N, d, events=8)
    starts = MPS.product(rng.dirichlet(np.ones(d), N)), MPS.from_dense(rng.dirichlet(np.ones(d**N)), d), "steady"
    sampled = problem(chain, initial=starts[seed // 3], trajectories=40_000, seed=seed)
    got, expected = solve(sampled).variables, solve(replace(sampled, method="exact")).variables
    for name, value in expected.items():
        assert (np.isnan(got[name]) == np.isnan(value)).all()
        assert not (np.abs(got[name] - value) > 4.5 * got[f"{name}_error"] + 2e-4).any(), name


def test_standard_errors_match_the_scatter_between_seeds():
    runs = [solve(problem(dense.tasep(4, 0.2, 0.9), (3.0,), trajectories=500, seed=s)).variables for s in range(300)]
    for name in MEANS:
        scatter = np.std([run[name] for run in runs], axis=0)
        stated = np.sqrt(np.mean([run[f"{name}_error"] ** 2 for run in runs], axis=0))
        np.testing.assert_allclose(stated, scatter, rtol=0.3, err_msg=name)


def test_a_chain_that_comes_to_rest(either_search):
    start = MPS.product(np.eye(2)[[1, 0, 1, 0]])
    got = solve(problem(dense.tasep(4, 0, 0), (0.0, 1e300), ("density",), start, trajectories=5)).variables
    assert got["density"].tolist() == [[1, 0, 1, 0], [0, 0, 1, 1]]
    assert not got["density_error"].any()


def test_a_run_resumes_exactly_from_the_middle_of_a_trajectory(either_search, monkeypatch):
    class Memory(Checkpoints):
        def __init__(self, stored=()):
            self.stored, self.saved = list(stored), []

        def load(self):
            return self.stored

        def due(self):
            return True

        def save(self, snapshot):
            self.saved.append(snapshot)

    monkeypatch.setattr(gillespie, "_EVENTS_PER_CALL", 7)
    monkeypatch.setattr(gillespie, "_LARGEST_BATCH", 8)
    whole, first = problem(dense.tasep(6, 0.7, 0.6), (1.0, 20.0), trajectories=20), Memory()
    expected = solve(whole, first).variables
    second = Memory([first.saved[50]])
    np.testing.assert_equal(solve(whole, second).variables, expected)
    assert len(second.saved) == len(first.saved) - 51
    other = replace(whole, times=(1.0, 10.0))
    np.testing.assert_equal(solve(other, second).variables, solve(other).variables)


def test_one_trajectory_has_no_standard_error():
    assert np.isnan(solve(problem(dense.tasep(4, 1, 1), trajectories=1)).variables["density_error"]).all()


def test_what_cannot_be_sampled_is_refused_by_name():
    chain = dense.tasep(2, 1, 1)
    driven = Chain(2, chain.states, (Event((0,), (1,), dense.driven("t", 2)),))
    for bad, cause in [
        (problem(driven), "depend on time"),
        (problem(chain, (math.inf,)), "steady"),
        (problem(chain, tilt=0.5), "tilt"),
        (problem(chain, observables=("spectrum",)), "spectrum"),
        (problem(chain, initial=MPS.from_dense([0.5, -0.1, 0.3, 0.3])), "negative"),
    ]:
        with pytest.raises(ValueError, match=cause):
            solve(bad)
