"""TEBD against the dense product of the same gates, and the inputs that break other codes."""

import dense
import numpy as np
import pytest
import scipy.linalg

import ctebd
from ctebd.accuracy.solve import solve
from ctebd.questions.problem import Problem
from ctebd.states.mps import MPS

METHODS = ["weighted", "l2", "svd", "damped"]
TASEP = {"model": "tasep", "alpha": 0.3, "beta": 0.6}


def evolved(chain, start, times, **settings):
    initial = MPS.from_dense(start, chain.d)
    return solve(Problem.of(chain, initial, times, ("probabilities",), **settings)).variables


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("N", "d"), [(2, 2), (3, 2), (5, 2), (9, 2), (5, 3), (4, 4), (3, 8)])
@pytest.mark.parametrize("steps", [1, 12])
def test_a_large_chi_gives_the_dense_product(method, N, d, steps):
    rng = np.random.default_rng([N, d, steps])
    chain, start = dense.random_chain(rng, N, d, events=4 * d), np.eye(d**N)[rng.integers(d**N)]
    result = evolved(chain, start, (0.2 * steps,), method=method, chi=1000, dt=0.2)
    assert np.abs(result["probabilities"][0] - dense.trotter(chain, start, 0.2, steps)).sum() < 1e-11


@pytest.mark.parametrize("method", METHODS)
def test_the_order_in_dt_is_two(method):
    chain, start, steps = dense.tasep(6, 0.3, 0.6), np.eye(64)[0], [0.1, 0.05, 0.025, 0.0125]
    exact = dense.evolve(chain, start, 4.0)
    results = [evolved(chain, start, (4.0,), method=method, chi=8, dt=dt)["probabilities"][0] for dt in steps]
    order = np.polyfit(np.log(steps), np.log(np.abs(results - exact).sum(axis=1)), 1)[0]
    assert order == pytest.approx(2, abs=0.01)


@pytest.mark.parametrize("seed", range(120))
def test_the_bounds_hold(seed):
    rng = np.random.default_rng(seed)
    d = 3 if seed % 5 == 0 else 2
    N = int(rng.integers(3, 6 if d == 3 else 10))
    chain = dense.tasep(N, *rng.uniform(0, 2, 2)) if d == 2 and seed % 2 else dense.random_chain(rng, N, d)
    start = rng.dirichlet(np.full(d**N, 0.2)) if seed % 4 == 0 else np.eye(d**N)[rng.integers(d**N)]
    dt, steps = 10 ** rng.uniform(-2.5, 0.3), int(rng.integers(1, 40))
    settings = {"chi": int(rng.integers(1, 7)), "dt": dt, "cutoff": rng.choice([0, 1e-14, 1e-6, 1e-2])}
    result = evolved(chain, start, (dt * steps,), method=METHODS[seed // 2 % 4], **settings)
    (vector,), (truncation,), (trotter,) = (result[k] for k in ("probabilities", "truncation_bound", "trotter_bound"))
    assert np.abs(vector - dense.trotter(chain, start, dt, steps)).sum() <= truncation + 1e-12
    assert np.abs(vector - dense.evolve(chain, start, dt * steps)).sum() <= truncation + trotter + 1e-12


@pytest.mark.parametrize("method", METHODS)
def test_the_bound_on_one_cut_is_within_reach_of_its_error(method):
    chain, start = dense.tasep(2, 1, 1), np.full(4, 0.25)
    result = evolved(chain, start, (0.5,), method=method, chi=1, dt=0.5)
    error = np.abs(result["probabilities"][0] - dense.trotter(chain, start, 0.5, 1)).sum()
    assert error <= result["truncation_bound"][0] < 2 * error


@pytest.mark.filterwarnings("ignore::ctebd.ResultWarning")
def test_l2_is_as_accurate_as_svd():
    chain, dt = dense.tasep(15, 0.3, 0.6), 0.1
    untruncated = dense.trotter(chain, np.eye(1, 2**15)[0], dt, round(15 / dt))
    keys = {"N": 15, "chi": [3, 5, 8, 13, 20], "dt": dt, "times": 15, "observables": ["probabilities"]}
    vectors = ctebd.run(**TASEP, **keys, method=["l2", "svd"]).probabilities.isel(time=0)
    fast, plain = (np.abs(vectors.sel({"method": name}).values - untruncated).sum(axis=1) for name in ("l2", "svd"))
    np.testing.assert_allclose(fast, plain, rtol=0.1)


@pytest.mark.filterwarnings("ignore::ctebd.ResultWarning")
def test_weighted_beats_l2_on_a_long_chain():
    keys = {"model": "tasep", "N": 100, "alpha": 0.25, "beta": 0.25, "dt": 0.5, "times": 100}
    reference = ctebd.run(**keys, chi=32).density
    weighted, plain = (abs(ctebd.run(**keys, chi=16, method=m).density - reference).max("site") for m in METHODS[:2])
    assert 30 * weighted < plain


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("alpha", "beta"), [(1, 0.5), (0, 0.5), (0.5, 0), (1e-12, 0.5)])
def test_awkward_rates(method, alpha, beta):
    result = ctebd.run(model="tasep", N=6, alpha=alpha, beta=beta, method=method, chi=8, dt=0.01, times=2, initial=0.5)
    exact = dense.density(dense.evolve(dense.tasep(6, alpha, beta), np.full(64, 1 / 64), 2), 6)
    np.testing.assert_allclose(result.density[0], exact, atol=1e-5)


def test_times_between_steps_are_hit_exactly():
    result = ctebd.run(**TASEP, N=4, chi=4, dt=0.1, times=[0, 0.25, 0.3], observables=["probabilities"])
    chain, start = dense.tasep(4, 0.3, 0.6), np.eye(16)[0]
    middle = dense.trotter(chain, start, 0.25 / 3, 3)
    np.testing.assert_allclose(result.probabilities, [start, middle, dense.trotter(chain, middle, 0.05, 1)], atol=1e-14)


@pytest.mark.filterwarnings("ignore::ctebd.ResultWarning")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("keys", "bond"), [({"chi": 1000}, 2), ({"chi": 1}, 1), ({"chi": 8, "cutoff": 0.9}, 1)])
def test_extreme_limits_on_the_bond(method, keys, bond):
    result = ctebd.run(**TASEP, N=3, method=method, dt=0.1, times=1, **keys)
    exact = dense.density(dense.trotter(dense.tasep(3, 0.3, 0.6), np.eye(8)[0], 0.1, 10), 3)
    assert result.bond_dimension == bond
    assert abs(result.density - exact).max(skipna=False) <= min(0.05, result.truncation_bound / result.norm + 1e-14)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("initial", "bulk"), [("uniform", 0.5), ("empty", 0)])
def test_a_very_long_chain_stays_finite(method, initial, bulk):
    keys = TASEP | {"initial": initial, "dt": 0.1, "times": 0.3}
    long, short = ctebd.run(**keys, N=2500, chi=8, method=method), ctebd.run(**keys, N=12, chi=64)
    assert long.norm == pytest.approx(1, abs=1e-6)
    np.testing.assert_allclose(long.density[0, :4], short.density[0, :4], atol=1e-7)
    np.testing.assert_allclose(long.density[0, 20:-20], bulk, atol=1e-7)


def test_svd_retries_with_the_slower_driver(monkeypatch):
    keys = TASEP | {"N": 5, "chi": 4, "dt": 0.1, "times": 1, "method": "svd"}
    expected, real, drivers = ctebd.run(**keys).density, scipy.linalg.svd, []

    def failing(*arguments, lapack_driver="gesdd", **options):
        drivers.append(lapack_driver)
        if lapack_driver == "gesdd":
            raise np.linalg.LinAlgError("SVD did not converge")
        return real(*arguments, lapack_driver=lapack_driver, **options)

    monkeypatch.setattr(np.linalg, "svd", failing)
    monkeypatch.setattr(scipy.linalg, "svd", failing)
    np.testing.assert_allclose(ctebd.run(**keys).density, expected, atol=1e-13)
    assert "gesvd" in drivers


@pytest.mark.filterwarnings("ignore::ctebd.ResultWarning")
def test_the_error_falls_with_chi_from_a_step_with_coarse_steps():
    keys = TASEP | {"N": 16, "initial": "step", "dt": 0.5, "times": 8, "observables": ["probabilities"]}
    start = np.eye(1, 2**16, 0xFF00)[0]
    untruncated = dense.trotter(dense.tasep(16, 0.3, 0.6), start, 0.5, 16)
    off = {m: ctebd.run(**keys, chi=[8, 16, 32], method=m).probabilities.values[:, 0] - untruncated for m in METHODS}
    errors = {method: np.abs(values).sum(axis=1) for method, values in off.items()}
    # Damping gives up accuracy in the whole vector for accuracy on a few sites, here the middle four.
    assert (errors["damped"][1:] < 0.5 * errors["damped"][:-1]).all()
    errors["damped"] = np.abs(off["damped"].reshape(3, 64, 16, 64).sum(axis=(1, 3))).sum(axis=1)
    for error in errors.values():
        assert (error[1:] < 0.2 * error[:-1]).all()
        assert (error < 1.5 * errors["svd"]).all()


@pytest.mark.parametrize("method", METHODS)
def test_the_gauge_of_the_initial_state_does_not_matter(method):
    rng = np.random.default_rng(0)
    canonical = MPS.from_dense(rng.dirichlet(np.ones(2**8)), 2)
    tensors = [tensor.copy() for tensor in canonical.tensors]
    for site in range(7):
        gauge = rng.normal(size=(tensors[site].shape[2],) * 2) + 3 * np.eye(tensors[site].shape[2])
        tensors[site] = tensors[site] @ gauge
        tensors[site + 1] = np.tensordot(np.linalg.inv(gauge), tensors[site + 1], 1)
    keys = TASEP | {"N": 8, "chi": 5, "dt": 0.1, "times": 1, "method": method}
    first, second = (ctebd.run(**keys, initial=state) for state in (canonical, MPS(tensors, canonical.log_scale)))
    np.testing.assert_allclose(first.density, second.density, atol=1e-9)
    assert first.truncation_bound > 1e-3


@pytest.mark.parametrize("method", METHODS)
def test_a_tilted_run_keeps_its_total(method):
    result = ctebd.run(**TASEP, N=6, tilt=0.5, method=method, chi=8, dt=0.002, times=5)
    total = dense.evolve(dense.tasep(6, 0.3, 0.6), np.eye(64)[0], 5, tilt=0.5).sum()
    assert result.log_norm == pytest.approx(np.log(total), abs=1e-6)


def test_bonds_grow_and_shrink_as_with_svd():
    keys = {"model": "tasep", "N": 12, "alpha": 0, "beta": 1, "initial": "full", "chi": 64, "dt": 0.1, "cutoff": 1e-8}
    fast, plain = (ctebd.run(**keys, times=[0, 12, 120], method=method).bond_dimension for method in ("l2", "svd"))
    assert fast[0] == fast[2] == 1
    assert plain[1] > 6
    assert abs(fast[1] - plain[1]) <= 2


def test_a_run_that_cannot_be_trusted_says_so():
    with pytest.warns(ctebd.ResultWarning, match="far from 1"):
        result = ctebd.run(model="tasep", N=40, alpha=1, beta=1, method="l2", chi=1, dt=0.1, times=40)
    assert "far from 1" in result.warning.item()
