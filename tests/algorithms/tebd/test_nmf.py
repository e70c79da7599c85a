import dense
import numpy as np
import pytest
from scipy.linalg import expm

from ctebd.algorithms.snapshots import restore, snapshot
from ctebd.algorithms.tebd.nmf.engine import NmfEngine
from ctebd.algorithms.tebd.nmf.factorise import COSTS, factorise
from ctebd.states.mps import MPS

DT = 0.2


def advance(engine, chain, steps, tilt=0.0):
    engine.advance(expm(dense.bond_terms(chain, tilt=tilt) * DT / 2), np.arange(chain.N - 1)[None], steps)
    return engine.state().to_dense()


@pytest.mark.parametrize("tilt", [0.0, 0.5])
@pytest.mark.parametrize(("N", "d"), [(2, 2), (5, 2), (4, 3)])
def test_a_large_chi_gives_the_dense_product_of_the_gates(N, d, tilt):
    chain, initial = dense.random_chain(np.random.default_rng(N), N, d), MPS.product(np.tile(np.eye(d)[0], (N, 1)))
    engine = NmfEngine(initial, 1000, "l1")
    expected = dense.trotter(chain, initial.to_dense(), DT, 5, tilt)
    np.testing.assert_allclose(advance(engine, chain, 5, tilt), expected, atol=1e-12)
    assert engine.bound_above_roundoff == 0


@pytest.mark.parametrize("cost", COSTS)
@pytest.mark.parametrize("seed", range(9))
def test_the_bound_holds_and_nothing_is_negative(cost, seed):
    rng = np.random.default_rng(seed)
    chain, chi = dense.random_chain(rng, 6), int(rng.integers(1, 4))
    vector = rng.dirichlet(np.ones(64))
    mixture = MPS([rng.random((1 if i == 0 else 5, 2, 1 if i == 5 else 5)) ** 4 for i in range(6)])
    initial = [MPS.product(rng.dirichlet([1, 1], 6)), MPS.from_dense(vector), mixture][seed % 3]
    engine = NmfEngine(initial, chi, cost, seed, restarts=1)
    for steps in 0, 3:
        got = advance(engine, chain, steps)
        error = np.abs(got - dense.trotter(chain, initial.to_dense(), DT, steps)).sum()
        assert error <= engine.truncation_bound + 1e-13
        assert got.min() >= 0
        assert got.sum() == pytest.approx(initial.to_dense().sum())
        assert engine.state().bond_dimension <= chi


def test_each_cost_finds_a_planted_factorisation_and_wins_at_its_own_measure():
    rng = np.random.default_rng(0)
    planted, noise = rng.random((8, 2)) @ rng.random((2, 8)), rng.random((8, 8))
    planted, noise = planted / planted.sum(), noise / noise.sum()
    measures = []
    for cost in COSTS:
        w, h = factorise(planted, 2, cost, 4, rng)
        assert np.abs(w.T @ h - planted).sum() < 1e-4
        w, h = factorise(noise, 2, cost, 4, rng)
        fit = w.T @ h
        measures.append([np.abs(fit - noise).sum(), (noise * np.log(noise / fit)).sum(), ((fit - noise) ** 2).sum()])
    assert list(np.argmin(measures, axis=0)) == [0, 1, 2]


def test_a_restored_engine_goes_on_exactly_and_seeds_matter():
    chain, initial = dense.tasep(6, 0.25, 0.75), MPS.product(np.full((6, 2), 0.5))
    whole, resumed = NmfEngine(initial, 2, "l1", seed=1), NmfEngine(initial, 2, "l1", seed=1)
    advance(whole, chain, 2)
    restore(resumed, snapshot(whole))
    expected = advance(whole, chain, 2)
    assert (advance(resumed, chain, 2) == expected).all()
    assert resumed.truncation_bound == whole.truncation_bound
    assert (advance(NmfEngine(initial, 2, "l1", seed=2), chain, 4) != expected).any()


def test_the_entropy_cost_of_a_mixture_is_that_of_its_weights():
    copy = np.einsum("ij,jk->ijk", np.eye(2), np.eye(2))
    engine = NmfEngine(MPS([np.diag([0.25, 0.75])[None], copy, np.eye(2)[..., None]]), 2, "kl")
    entropy = -0.25 * np.log(0.25) - 0.75 * np.log(0.75)
    np.testing.assert_allclose(engine.diagnostics()["entropy_cost"], [np.nan, entropy, entropy, np.nan])


def test_a_long_signed_start_is_refused():
    with pytest.raises(ValueError, match="negative entry"):
        NmfEngine(MPS.product(np.full((40, 2), -0.5)), 2, "kl")
