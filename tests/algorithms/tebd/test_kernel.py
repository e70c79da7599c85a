"""The compiled engine itself: the damped norm and its bound, signed vectors, and sites of unequal size."""

from itertools import pairwise

import dense
import numpy as np
import pytest
from scipy.linalg import expm

import ctebd
from ctebd.algorithms.snapshots import restore, snapshot
from ctebd.algorithms.tebd.kernel import KernelEngine
from ctebd.states.mps import MPS

NORMS = {"l2": (False, 1.0), "weighted": (True, 1.0), "damped": (True, 0.4)}


def random_gates(rng, sizes, d, dt):
    """Sparse rates over two decades. The gates leave alone the states that a site does not use."""
    gates = []
    for left, right in pairwise(sizes):
        used = np.outer(np.arange(d) < left, np.arange(d) < right).ravel()
        rates = 10 ** rng.uniform(-2, 0, (d * d, d * d)) * (rng.random((d * d, d * d)) < 1.5 / used.sum())
        rates *= np.outer(used, used)
        gates.append(expm((rates - np.diag(rates.sum(axis=0))) * dt / 2))
    return np.array(gates)


def random_vector(rng, sizes, d, kind):
    allowed = (dense.configurations(len(sizes), d) < sizes).all(axis=1)
    vector = np.zeros(len(allowed))
    if kind == "one configuration":
        vector[rng.choice(np.flatnonzero(allowed))] = 1.0
    else:
        vector[allowed] = rng.dirichlet(np.full(allowed.sum(), 0.3))
    if kind == "total of zero":
        vector[allowed] -= rng.permutation(vector[allowed])
    return vector


def as_mps(vector, sizes, d):
    tensors = MPS.from_dense(vector, d).tensors
    return MPS(tensor * (np.arange(d) < size)[:, None] for tensor, size in zip(tensors, sizes, strict=True))


def advanced(engine, gates, *groups):
    for steps in groups:
        engine.advance(gates, np.arange(len(gates))[None], steps)
    return engine.state().to_dense()


def swept(gates, vector, steps):
    for _ in range(steps):
        vector = dense.sweep(gates, vector)
    return vector


@pytest.mark.parametrize("seed", range(150))
def test_the_damped_bound_holds(seed):
    rng = np.random.default_rng(seed)
    d = int(rng.choice([2, 2, 3, 4]))
    N = int(rng.integers(3, {2: 12, 3: 8, 4: 6}[d]))
    sizes = rng.integers(2, d + 1, N) if seed % 2 else np.full(N, d)
    gates, steps = random_gates(rng, sizes, d, 10 ** rng.uniform(-2, 0.5)), int(rng.integers(0, 20))
    start = random_vector(rng, sizes, d, ["one configuration", "spread", "total of zero"][seed % 3])
    chi, cutoff, damping = int(rng.integers(1, 11)), rng.choice([0, 1e-14, 1e-6, 1e-2]), rng.uniform(0.1, 1)
    engine = KernelEngine(as_mps(start, sizes, d), chi, cutoff, True, damping, sizes=sizes)
    assert np.abs(advanced(engine, gates, steps) - swept(gates, start, steps)).sum() <= engine.truncation_bound + 1e-12


@pytest.mark.parametrize("seed", range(10))
def test_the_damped_bound_on_a_single_step_is_within_reach_of_its_error(seed):
    rng, sizes = np.random.default_rng(seed), np.full(8, 2)
    chain, start = dense.tasep(8, *rng.uniform(0.2, 1, 2)), MPS.product(rng.dirichlet([5, 5], 8))
    gates = np.array([expm(term / 2) for term in dense.bond_terms(chain)])
    engine = KernelEngine(start, 3, 0.0, True, 0.5, sizes=sizes)
    error = np.abs(advanced(engine, gates, 1) - swept(gates, start.to_dense(), 1)).sum()
    assert error <= engine.truncation_bound < 30 * error


@pytest.mark.parametrize("norm", NORMS)
@pytest.mark.parametrize("sizes", [(3, 1, 2, 2, 3), (2, 5, 3, 4), (1, 10, 7, 10), (2, 2, 2, 2), (16, 9, 16)])
def test_sites_of_unequal_size_give_the_dense_product(norm, sizes):
    rng, d = np.random.default_rng(sizes), max(3, *sizes)
    gates, start = random_gates(rng, sizes, d, 1.0), random_vector(rng, sizes, d, "one configuration")
    engine = KernelEngine(as_mps(start, sizes, d), 1000, 0.0, *NORMS[norm], sizes=sizes)
    assert np.abs(advanced(engine, gates, 5) - swept(gates, start, 5)).sum() < 1e-12


def test_one_gate_serves_bonds_of_different_sizes():
    rng, sizes = np.random.default_rng(0), np.array([2, 3, 2, 2, 3])
    gate, start = random_gates(rng, [2, 2], 3, 1.0), random_vector(rng, sizes, 3, "spread")
    engine = KernelEngine(as_mps(start, sizes, 3), 100, 0.0, True, 0.5, sizes=sizes)
    engine.advance(gate, np.zeros((1, 4), int), 3)
    np.testing.assert_allclose(engine.state().to_dense(), swept([gate[0]] * 4, start, 3), atol=1e-13)


def test_probability_on_an_unused_state_is_refused():
    with pytest.raises(ValueError, match="do not use"):
        KernelEngine(MPS.product(np.full((3, 3), 1 / 3)), 4, 0.0, True, sizes=[3, 2, 3])


@pytest.mark.parametrize("norm", NORMS)
@pytest.mark.parametrize("d", [2, 3])
def test_any_signed_vector_can_be_loaded(norm, d):
    rng, sizes = np.random.default_rng(d), np.full(6, d)
    gates, vector = random_gates(rng, sizes, d, 1.0), random_vector(rng, sizes, d, "total of zero")
    engine = KernelEngine(as_mps(random_vector(rng, sizes, d, "one configuration"), sizes, d), 27, 0.0, *NORMS[norm])
    advanced(engine, gates, 2)
    engine.load(as_mps(vector, sizes, d))
    assert np.abs(advanced(engine, gates, 4) - swept(gates, vector, 4)).sum() < 1e-10
    engine.load(MPS.product(np.zeros((6, d))))
    assert not advanced(engine, gates, 2).any()


@pytest.mark.parametrize("norm", NORMS)
@pytest.mark.parametrize("sizes", [(2,) * 10, (2, 3, 3, 2, 2, 3, 1, 3)])
@pytest.mark.parametrize("dt", [0.01, 1.0])
def test_grouping_steps_and_resuming_change_nothing(norm, sizes, dt):
    rng, d = np.random.default_rng(1), max(sizes)
    gates, start = random_gates(rng, sizes, d, dt), as_mps(random_vector(rng, sizes, d, "spread"), sizes, d)
    whole, first, second = (KernelEngine(start, 5, 1e-9, *NORMS[norm], sizes=sizes) for _ in range(3))
    advanced(first, gates, 1, 3)
    restore(second, snapshot(first))
    np.testing.assert_array_equal(advanced(second, gates, 2, 5), advanced(whole, gates, 11))
    assert (second.truncation_bound, second.discarded) == (whole.truncation_bound, whole.discarded)
    assert whole.discarded > 0


def test_without_the_bound_the_state_is_the_same():
    rng, sizes = np.random.default_rng(2), np.full(9, 2)
    gates, start = random_gates(rng, sizes, 2, 1.0), as_mps(random_vector(rng, sizes, 2, "spread"), sizes, 2)
    bounded, quick = (KernelEngine(start, 5, 0.0, True, 0.5, bounded) for bounded in (True, False))
    np.testing.assert_array_equal(advanced(bounded, gates, 5), advanced(quick, gates, 5))
    assert bounded.discarded == quick.discarded
    assert np.isnan([quick.truncation_bound, quick.bound_above_roundoff]).all()


@pytest.mark.filterwarnings("ignore::ctebd.ResultWarning")
@pytest.mark.parametrize("keys", [{"model": "tasep", "alpha": 0.3, "beta": 0.6}, {"model": "east", "c": 0.2}])
def test_damping_makes_the_density_more_accurate(keys):
    keys = keys | {"N": 24, "initial": "step", "dt": 0.5, "times": 24}
    reference = ctebd.run(**keys, chi=40, method="weighted").density
    errors = abs(ctebd.run(**keys, chi=10, method=["damped", "weighted"]).density - reference).max(["time", "site"])
    assert 8 * errors[0] < errors[1]
