"""`gap`, `two_time` and `until` against closed forms. The random comparison has them in combination with the rest."""

import json
import math

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.stats import gamma

import ctebd
from benchmarks.random_models.draw import pinned
from benchmarks.random_models.timescales import answers

GAP = {"times": "steady", "observables": "gap"}
PASSAGE = {"times": "steady", "observables": "passage_time"}
TASEP = {"model": "tasep", "alpha": 0.7, "beta": 0.6}
BY_TEBD = {"tolerance": 1e-5, "accelerate": False}
FIXED, EXACT, SAMPLED = {"chi": 8, "dt": 0.05}, {"method": "exact"}, {"method": "gillespie", "trajectories": 20_000}


def model(*reactions):
    return {"states": ["0", "1"], "reactions": [dict(zip(("from", "to", "rate"), r, strict=True)) for r in reactions]}


def check(ds, name, truth, fixed_error=1e-3):
    """Within its own estimate if it has one. Monte Carlo without a tolerance gives one standard error."""
    assert ds.status == "done"
    found, allowed = ds[name].values, 1e-9 if ds.method == "exact" else fixed_error
    if f"{name}_error" in ds:
        allowed = ds[f"{name}_error"].values * (1 if "tolerance" in ds.coords else 5) + 1e-13
    assert (abs(found - truth) <= allowed).all(), (found, truth, allowed)


@pytest.mark.parametrize("keys", [BY_TEBD, FIXED, EXACT, FIXED | {"method": "svd", "dt": 0.2}], ids=str)
def test_the_gap_of_the_ssep(keys):
    ds = ctebd.run(model="ssep", N=10, alpha=0.7, gamma=0.3, beta=0.9, delta=0.1, **GAP, **keys)
    check(ds, "gap", 2 - 2 * math.cos(math.pi / 11))


@pytest.mark.parametrize("keys", [BY_TEBD, EXACT], ids=str)
def test_the_slowest_modes_of_a_ring_are_a_complex_pair(keys):
    """More particles would relax at another rate, and no particle at none."""
    ds = ctebd.run(model="asep", lattice="ring", N=12, q=0.3, initial={"particles": 1}, **GAP, **keys)
    check(ds, "gap", 1.3 * (1 - math.cos(2 * math.pi / 12)))


@pytest.mark.parametrize("keys", [BY_TEBD | {"N": 24}, EXACT | {"N": 10}], ids=str)
def test_nearly_equal_modes_are_told_apart(keys):
    spins = model(("0", "1", "where(i == 7, 0.499, where(i == 3, 0.5, 2))"), ("1", "0", 0.5))
    check(ctebd.run(model=spins, **GAP, **keys), "gap", 0.999)


def test_a_gap_that_hangs_on_a_far_tail_is_right_or_not_done():
    """The mode of a biased walker falls by the factor 3.2 at each site, and a cutoff acts on it as a wall."""
    walker = {"model": model(("10", "01", 1), ("01", "10", 0.1)), "initial": {"particles": 1}} | BY_TEBD
    walker["tolerance"] = 1e-3
    check(ctebd.run(N=20, **walker, **GAP), "gap", 1.1 - 2 * 0.1**0.5 * math.cos(math.pi / 20))
    with pytest.warns(ctebd.ResultWarning, match="not converged"):
        ds = ctebd.run(N=40, **walker, **GAP, budget=4)
    assert abs(ds.gap - (1.1 - 2 * 0.1**0.5 * math.cos(math.pi / 40))) < ds.gap_error


@pytest.mark.parametrize("keys", [BY_TEBD | {"N": 40}, FIXED | {"N": 40}, EXACT | {"N": 6}], ids=str)
def test_several_steady_states_have_no_gap_and_a_frozen_start_an_infinite_one(keys):
    ds = ctebd.run(model="tasep", lattice="ring", initial=[0.5, 0.0], **GAP, **keys)
    assert ds.gap.values.ravel().tolist() == [0, math.inf] and (ds.status == "done").all()


def test_a_gap_is_nan_at_finite_times_and_leaves_the_rest_alone():
    keys = TASEP | {"N": 12, "times": [1, "steady"], "tolerance": 1e-4}
    ds, exact = (ctebd.run(**keys, observables=["gap", "density"], method=method) for method in ("damped", "exact"))
    assert np.isnan(ds.gap.sel(time=1)) and np.isnan(ctebd.run(**keys, observables="gap").gap.sel(time=1))
    check(ds.sel(time=np.inf), "gap", exact.gap.sel(time=np.inf).item())
    check(ds, "density", exact.density.values)


@pytest.mark.parametrize("keys", [BY_TEBD, FIXED, EXACT, SAMPLED], ids=str)
def test_the_covariance_of_the_ssep_obeys_the_heat_equation(keys):
    N, origin, lags = 10, 4, [0, 0.33, 5]
    site, laplacian = np.arange(1, N + 1), np.eye(N, k=1) + np.eye(N, k=-1) - 2 * np.eye(N)
    equal_times = -np.minimum(site, origin) * (N + 1 - np.maximum(site, origin)) / (N * (N + 1) ** 2)
    equal_times[origin - 1] = origin * (N + 1 - origin) / (N + 1) ** 2
    ds = ctebd.run(model="ssep", N=N, alpha=1, beta=1, times="steady", origin=origin, lags=lags, **keys)
    assert ds.two_time.dims == ("time", "lag", "site") and ds.lag.values.tolist() == lags
    check(ds, "two_time", [expm(laplacian * lag) @ equal_times for lag in lags])


def test_a_small_covariance_keeps_its_digits():
    spins = {"model": model(("0", "1", 0.3), ("1", "0", 0.7)), "N": 30, "initial": 0.3}
    ds = ctebd.run(**spins, **FIXED, times=1, origin="N/2", lags=20)
    assert ds.two_time.sel(site=15).item() == pytest.approx(0.21 * math.exp(-20), rel=1e-4)


@pytest.mark.parametrize("keys", [BY_TEBD, FIXED, EXACT, SAMPLED], ids=str)
def test_a_lag_runs_on_the_clock_of_the_rates(keys):
    spins = model(("0", "1", "t"), ("1", "0", "t"))
    ds = ctebd.run(model=spins, N=4, initial=0.5, times=[0, 1], origin=2, lags=[0.5, 1], **keys)
    check(ds.sel(site=2), "two_time", np.exp(ds.time**2 - (ds.time + ds.lag) ** 2).values / 4)


def test_each_length_has_its_own_lags_and_origin():
    ds = ctebd.run(**TASEP, **EXACT, N=[4, 6], times=2, origin=[1, "N"], lags=[0, "N"])
    assert ds.lag.values.tolist() == [0, 4, 6]
    assert ds.two_time.sel(N=4, lag=6).isnull().all() and ds.two_time.sel(N=6, lag=6).notnull().all()
    last = ds.sel(N=4, site=4, origin="N")
    np.testing.assert_allclose(last.two_time.sel(lag=0), last.density * (1 - last.density))


@pytest.mark.parametrize("keys", [BY_TEBD, FIXED, EXACT, SAMPLED], ids=str)
def test_the_first_arrival_is_a_gamma_distribution(keys):
    arrival = {"until": {"pattern": "1", "at": "last"}, "times": [5, 8, 12, "steady"], "observables": "passage_time"}
    ds = ctebd.run(model="tasep", N=8, alpha=1, beta=1, **arrival, **keys)
    check(ds, "survival", gamma(8).sf(ds.time))
    check(ds.sel(time=np.inf), "passage_time", 8, fixed_error=1e-2)
    assert ds.passage_time.sel(time=[5, 8, 12]).isnull().all()


def lifetime(N, birth):
    """From full to empty, for independent sites that fill at this rate and empty at the rate 1."""
    descents = [0.0]
    for n in range(N, 0, -1):
        descents.append((1 + (N - n) * birth * descents[-1]) / n)
    return sum(descents)


@pytest.mark.parametrize(
    ("N", "birth", "keys"),
    [(16, 0.5, {"tolerance": 1e-3, "method": "damped"}), (6, 0.5, SAMPLED), (10, 1e3, EXACT), (13, 5, EXACT)],
    ids=str,
)
def test_an_empty_lattice_that_could_be_left_is_met_once(N, birth, keys):
    ds = ctebd.run(model=model(("0", "1", birth), ("1", "0", 1)), N=N, initial="full", until="empty", **PASSAGE, **keys)
    if keys is EXACT:
        assert ds.passage_time.item() == pytest.approx(lifetime(N, birth), rel=1e-9)
    else:
        check(ds, "passage_time", lifetime(N, birth))


def test_a_brief_visit_to_the_empty_lattice_is_resolved():
    """With steps at the pace of single events, this was done and 3% too short on 100 sites."""
    keys = {"model": model(("0", "1", 1), ("1", "0", 1)), "N": 12, "initial": "full", "until": "empty"}
    ds = ctebd.run(**keys, times=1, observables="survival", tolerance=1e-3, method="damped")
    assert 0 < max(run["dt"] for run in json.loads(ds.notes.item())["runs"]) <= 1 / 12


def test_the_contact_process_has_a_lifetime_and_a_quasi_stationary_state():
    keys = {"model": "contact", "N": 11, "infection": 2.5, "initial": "full", "until": "empty", "times": [3, "steady"]}
    keys["observables"] = ["passage_time", "density", "particle_number"]
    ds, exact = ctebd.run(**keys, tolerance=1e-3, method="damped"), ctebd.run(**keys, **EXACT)
    for name in "density", "particle_number", "survival":
        check(ds, name, exact[name].values)
    check(ds.sel(time=np.inf), "passage_time", exact.passage_time.sel(time=np.inf).item())
    assert ds.passage_time_error.max() <= 1e-3 * ds.passage_time.max()
    assert (exact.particle_number.sel(particles=0) == 0).all()


def test_a_lifetime_far_beyond_round_off_grows_exponentially():
    keys = {"model": "contact", "infection": 6, "initial": "full", "until": "empty", "chi": 10, "dt": 0.1}
    ds = ctebd.run(**keys, N=[20, 30, 40], **PASSAGE)
    growth = np.diff(np.log(ds.passage_time.values.ravel()))
    assert ds.passage_time.max() > 1e18 and growth[0] == pytest.approx(growth[1], rel=1e-2)


@pytest.mark.parametrize("keys", [BY_TEBD, FIXED, EXACT, SAMPLED], ids=str)
def test_what_may_never_happen_takes_for_ever(keys):
    """A walker that hops at the rate 1 and dies at the rate 1/4 passes five bonds with the probability 0.8^5."""
    walker = {"model": model(("10", "01", 1), ("1", "0", 0.25)), "N": 6, "initial": {"configuration": "100000"}}
    ds = ctebd.run(**walker, until={"pattern": "1", "at": "last"}, **PASSAGE, **keys)
    assert ds.passage_time == math.inf
    check(ds, "survival", 1 - 0.8**5)


@pytest.mark.parametrize("keys", [BY_TEBD, FIXED, EXACT, SAMPLED], ids=str)
def test_what_starts_in_the_target_takes_no_time(keys):
    decay = {"model": model(("1", "0", 2)), "N": 6, "until": {"pattern": "0", "at": 3}, "observables": "passage_time"}
    ds = ctebd.run(**decay, initial=[0.0, 0.25], times=[0, "steady"], **keys)
    assert ds.passage_time.sel(initial=0, time=np.inf) == 0 and (ds.survival.sel(initial=0) == 0).all()
    check(ds.sel(initial=0.25), "survival", [0.25, 0])
    check(ds.sel(initial=0.25, time=np.inf), "passage_time", 0.125)


def test_a_steady_start_is_that_of_the_process_that_nothing_stops():
    """On the line alpha + beta = 1 the sites are independent. This chain is too long for the whole vector."""
    keys = {
        "model": "tasep",
        "N": 24,
        "alpha": 0.3,
        "beta": 0.7,
        "until": {"pattern": "1 _ 1", "at": 5},
        "times": [0, 1],
    }
    ds, same = (ctebd.run(**keys, initial=initial, tolerance=1e-5) for initial in ("steady", 0.3))
    check(ds.sel(time=0), "survival", 0.91)
    np.testing.assert_allclose(ds.density, same.density, atol=2e-5)


def test_sampling_says_when_no_survivor_is_left():
    with pytest.warns(ctebd.ResultWarning, match="too few trajectories survive to t = 500"):
        ds = ctebd.run(**TASEP, N=4, until={"pattern": "11"}, times=[1, 500], method="gillespie", trajectories=100)
    assert ds.survival.sel(time=500) == 0 and ds.density.sel(time=500).isnull().all()
    assert ds.density.sel(time=1).notnull().all()


def test_auto_does_not_wait_for_trajectories_that_never_end():
    keys = {"model": "contact", "N": 24, "infection": 10, "initial": "full", "until": "empty"}
    ds = ctebd.run(**keys, **PASSAGE, tolerance=0.1, method="auto", budget=30)
    assert ds.status == "done" and ds.passage_time > 1e12


def test_the_unused_states_of_a_small_cell_are_no_slow_mode():
    """With svd, round-off on them once gave this graph a gap of 0."""
    case = pinned(7, 1276, "c4b2b1bf")
    keys = case.keys | GAP | {"patterns": None}
    check(ctebd.run(**keys, method="svd", chi=32, dt=0.012), "gap", answers(case)["gap"][-1], fixed_error=1e-2)


@pytest.mark.parametrize(("N", "q"), [(11, 1e-4), (13, 1e-2)])
def test_the_exact_gap_holds_under_a_strong_drift(N, q):
    ds = ctebd.run(model="asep", N=N, alpha=0, beta=0, q=q, initial="step", **GAP, **EXACT)
    check(ds, "gap", 1 + q - 2 * q**0.5 * math.cos(math.pi / N))


def test_the_default_start_is_in_the_target_and_says_so():
    with pytest.warns(ctebd.ResultWarning, match="initial is in the target of until"):
        ds = ctebd.run(model="contact", N=4, infection=1, until="empty", times=1, **FIXED)
    assert ds.status == "done" and ds.survival == 0 and ds.density.isnull().all()
