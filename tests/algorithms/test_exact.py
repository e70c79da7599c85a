import math
from dataclasses import replace

import dense
import numpy as np
import pytest
from scipy.stats import binom

from ctebd.accuracy import whole
from ctebd.accuracy.solve import solve
from ctebd.algorithms.exact import elimination, evolution, tasep
from ctebd.algorithms.exact.algorithm import Exact, steady_start
from ctebd.algorithms.journal import Checkpoints
from ctebd.models.chain import Chain, Event
from ctebd.models.target import Target
from ctebd.operators.operator import Operator
from ctebd.questions.problem import Problem
from ctebd.states.mps import MPS


def problem(chain, times, observables=("probabilities",), initial=None, **settings):
    initial = initial or MPS.product(np.tile(np.eye(chain.d)[0], (chain.N, 1)))
    return Problem.of(chain, initial, tuple(times), tuple(observables), **{"method": "exact"} | settings)


def run(*args, **settings):
    solution = solve(problem(*args, **settings))
    assert str(solution.status) == "done"
    return solution.variables


def flips(N, up, down=0.0):
    return Chain(N, ("0", "1"), (Event((0,), (1,), up, count=1.0), Event((1,), (0,), np.full(N, down))))


def only_iterate(monkeypatch):
    """Arnoldi's method needs more than three configurations."""
    monkeypatch.setattr(elimination, "_MOST_ORDERED", 3)


@pytest.fixture(params=["dense", "iterative"])
def either_route(request, monkeypatch):
    if request.param == "iterative":
        only_iterate(monkeypatch)
        monkeypatch.setattr(evolution, "_LARGEST_PROPAGATOR", 0)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("tilt", [0.0, 0.5])
def test_random_chains_match_the_dense_exponential(seed, tilt, either_route):
    rng = np.random.default_rng(seed)
    N, d = [(2, 4), (5, 2), (3, 3)][seed % 3]
    chain, initial = dense.random_chain(rng, N, d), MPS.product(rng.dirichlet(np.ones(d), N))
    times = 0.0, 0.3, 2.0, 60.0
    got = run(chain, times, initial=initial, tilt=tilt)
    for index, time in enumerate(times):
        expected = dense.evolve(chain, initial.to_dense(), time, tilt)
        total = expected.sum()
        np.testing.assert_allclose(got["probabilities"][index] / total, expected / total, atol=1e-11)
        assert got["log_norm"][index] == pytest.approx(np.log(total), abs=1e-11)
        slope = (dense.generator(chain, tilt=tilt) @ expected).sum() / total
        assert got["scgf"][index] == pytest.approx(slope, abs=1e-11)


@pytest.mark.parametrize("seed", range(24))
def test_steady_is_the_limit_from_the_initial_state(seed, either_route):
    rng = np.random.default_rng(seed)
    N, d = [(6, 2), (4, 3)][seed % 2]
    chain = dense.random_chain(rng, N, d, events=1 + seed // 4)  # few events leave many closed classes
    initial = MPS.product(rng.dirichlet(np.ones(d), N))
    expected = dense.evolve(chain, initial.to_dense(), 2e4)
    np.testing.assert_allclose(run(chain, [math.inf], initial=initial)["probabilities"][0], expected, atol=1e-9)


@pytest.mark.parametrize("tilt", [-2.0, 0.0, 0.5, 5.0])
def test_steady_scgf_is_the_leading_eigenvalue(tilt, either_route):
    chain = dense.tasep(6, 0.3, 0.6)
    got = run(chain, [1.0, math.inf], tilt=tilt)
    assert got["scgf"][1] == pytest.approx(np.linalg.eigvals(dense.generator(chain, tilt=tilt)).real.max(), abs=1e-11)
    assert np.isnan(got["log_norm"][1])


@pytest.mark.parametrize("tilt", [-20.0, 10.0])
def test_iteration_copes_with_a_strong_tilt(tilt, monkeypatch):
    squared = run(dense.tasep(8, 1, 1), [math.inf], tilt=tilt)["scgf"]
    only_iterate(monkeypatch)
    np.testing.assert_allclose(run(dense.tasep(8, 1, 1), [math.inf], tilt=tilt)["scgf"], squared, rtol=1e-11)


def test_a_tilted_state_that_cannot_be_reached_does_not_lead():
    swaps = (Event((1, 0), (0, 1), np.ones(3), count=1.0), Event((0, 1), (1, 0), np.ones(3), count=1.0))
    got = run(Chain(4, ("0", "1"), swaps), [math.inf], initial=MPS.product(np.eye(2)[[1, 0, 0, 0]]), tilt=1.0)
    walk = np.e * (np.eye(4, k=1) + np.eye(4, k=-1)) - np.diag([1, 2, 2, 1])
    assert got["scgf"][0] == pytest.approx(np.linalg.eigvalsh(walk).max())


def test_tails_keep_their_digits():
    got = run(flips(10, np.ones(10), 1.0), [1e-6], ["particle_number"])["particle_number"][0]
    np.testing.assert_allclose(got, binom.pmf(np.arange(11), 10, -np.expm1(-2e-6) / 2), rtol=1e-12)
    got = run(flips(8, np.full(8, 1e-12), 1.0), [math.inf], ["particle_number"])["particle_number"][0]
    np.testing.assert_allclose(got, binom.pmf(np.arange(9), 8, 1e-12 / (1 + 1e-12)), rtol=1e-12)


def test_rates_far_apart_and_very_long_times():
    got = run(flips(3, np.array([1e-9, 1.0, 1e6])), [1e9], ["density"])
    np.testing.assert_allclose(got["density"][0], [1 - np.exp(-1), 1, 1], rtol=1e-12)


def test_a_settled_state_is_not_evolved_further(monkeypatch):
    monkeypatch.setattr(evolution, "_LARGEST_PROPAGATOR", 0)
    chain = dense.tasep(6, 0.3, 0.6)
    np.testing.assert_allclose(run(chain, [1e12])["probabilities"][0], dense.steady(chain), atol=1e-11)


def test_survivors_that_have_settled_can_be_followed_on(monkeypatch):
    monkeypatch.setattr(evolution, "_LARGEST_PROPAGATOR", 0)
    monkeypatch.setattr(evolution, "_KRYLOV_SECONDS", math.inf)
    chain, alive = dense.tasep(4, 0.3, 0.6), dense.configurations(4)[:, -1] == 0
    values, vectors = np.linalg.eig(dense.generator(chain)[alive][:, alive])
    last = vectors[:, values.real.argmax()].real
    got = run(chain, [1e9, 1e9 + 200], ["density"], until=Target((1,), np.array([[3]])))["density"]
    np.testing.assert_allclose(got, [last @ dense.configurations(4)[alive] / last.sum()] * 2, atol=1e-10)


def test_the_whole_vector_finds_the_matrix_product_steady_state(either_route, monkeypatch):
    chain = dense.tasep(12, 0.3, 0.6)
    expected = steady_start(Operator(chain)).vector()
    monkeypatch.setattr(tasep, "recognise", lambda operator: None)
    found = run(chain, [math.inf])["probabilities"][0]
    np.testing.assert_allclose(found, expected, rtol=1e-11)


def test_a_time_out_of_reach_says_so(monkeypatch):
    only_iterate(monkeypatch)
    monkeypatch.setattr(evolution, "_LARGEST_PROPAGATOR", 0)
    monkeypatch.setattr(evolution, "_PATIENCE", 0.1)
    assert "out of reach" in solve(problem(flips(2, np.array([1e-9, 1e6])), [1e9])).status.reason


def test_a_steady_state_out_of_reach_says_so(monkeypatch):
    only_iterate(monkeypatch)
    # The particle number changes 1e17 times more slowly than particles move.
    swaps = (Event((1, 0), (0, 1), np.ones(5)), Event((0, 1), (1, 0), np.ones(5)))
    chain = Chain(6, ("0", "1"), swaps + flips(6, np.full(6, 1e-17), 3e-17).events)
    solution = solve(problem(chain, [1.0, math.inf], ["density"]))
    assert str(solution.status).startswith("not converged")
    assert np.isfinite(solution.variables["density"][0]).all()
    assert np.isnan(solution.variables["density"][1]).all()


@pytest.mark.parametrize(
    ("rate", "time", "dose"),
    [
        ("1 + sin(t)", 2.0, 3 - np.cos(2)),
        ("50.3 < t < 50.8", 60.0, 0.5),
        ("1e4 * (50.3 < t < 50.30005)", 60.0, 0.5),
        ("1e3 * exp(-(1e3 * (t - 50.3))**2)", 60.0, np.sqrt(np.pi)),
    ],
)
def test_rates_that_depend_on_time(rate, time, dose):
    rates, filled = dense.driven(rate, 3), -np.expm1(-dose)
    np.testing.assert_allclose(run(flips(3, rates), [time], ["density"])["density"], filled, atol=1e-10)
    log_norm = run(flips(3, rates), [time], tilt=0.7)["log_norm"]
    np.testing.assert_allclose(log_norm, 3 * np.log1p(filled * np.expm1(0.7)), atol=1e-9)


def test_a_steady_start_stays_and_has_no_error():
    chain = dense.random_chain(np.random.default_rng(3), 4, events=12)
    got = run(chain, [0.0, 3.0], ["probabilities", "l1_error"], initial="steady")
    np.testing.assert_allclose(got["probabilities"], [dense.steady(chain)] * 2, atol=1e-13)
    assert (got["l1_error"] == 0).all()


def test_reference_vectors_are_reused_only_for_the_same_evolution(monkeypatch):
    begun, evolution = [], Exact.evolution
    monkeypatch.setattr(Exact, "evolution", lambda *arguments: begun.append(1) or evolution(*arguments))
    for alpha, chi, count in (0.3, 2, 1), (0.3, 4, 1), (0.6, 4, 2):
        chain, names = dense.tasep(4, alpha, 0.45), ["probabilities", "l1_error"]
        got = run(chain, [1.0, math.inf], names, method="svd", chi=chi, dt=0.1)
        expected = [dense.evolve(chain, np.eye(16)[0], 1.0), dense.steady(chain)]
        np.testing.assert_allclose(got["l1_error"], np.abs(got["probabilities"] - expected).sum(axis=1), atol=1e-13)
        assert len(begun) == count


def test_a_run_resumes_only_from_a_snapshot_on_its_way():
    class Memory(Checkpoints):
        def __init__(self, stored=()):
            self.stored, self.saved = list(stored), []

        def load(self):
            return self.stored

        def due(self):
            return True

        def save(self, snapshot):
            self.saved.append(snapshot)

    entire, first = problem(dense.tasep(5, 0.3, 0.6), [1.0, 2.0, 3.0], ["density"], tilt=0.2), Memory()
    expected = solve(entire, first).variables
    second = Memory(first.saved[1:2])
    for name, value in solve(entire, second).variables.items():
        np.testing.assert_allclose(value, expected[name], atol=1e-14)
    assert len(second.saved) == 1
    earlier = replace(entire, times=(1.0, 1.5))
    assert (solve(earlier, Memory(first.saved[1:])).variables["density"] == solve(earlier).variables["density"]).all()


def test_refusals_name_their_cause():
    long = dense.tasep(400, 0.3, 0.6)
    assert whole.refusal(problem(long, [math.inf], ["density"])) is None
    assert "2^400" in whole.refusal(problem(long, [1.0], ["density"]))
    assert "tilt" in whole.refusal(problem(long, [math.inf], ["density"], tilt=0.1))
    assert "whole vector" in whole.refusal(problem(long, [math.inf]))
    assert "Lambda" in whole.refusal(problem(long, [math.inf], ["Lambda"]))
    assert "depend on time" in whole.refusal(problem(flips(3, dense.driven("1 + sin(t)", 3)), [math.inf]))
