import json

import dense
import numpy as np
import pytest

import ctebd
from benchmarks.known_cases import cases
from benchmarks.lattices import CASES as LONG_LATTICES
from benchmarks.tolerance import judge

TASEP = {"model": "tasep", "alpha": 0.3, "beta": 0.6}
QUICK = [
    case
    for case in cases(seed=7, count=40)
    if case.kind == "small" or (case.tolerance >= 1e-6 and case.keys["N"] <= 120)
]


@pytest.mark.parametrize("case", QUICK, ids=lambda case: f"{case.kind}, N={case.keys['N']}, {case.tolerance:g}")
def test_the_tolerance_holds_and_the_estimate_covers_the_error(case):
    verdict = judge(case)
    assert verdict.done and verdict.within_tolerance and verdict.covered


def test_the_runs_are_recorded():
    result = ctebd.run(**TASEP, N=10, times=5, tolerance=1e-6, method="damped")
    runs = json.loads(result.notes.item())["runs"]
    assert len({run["chi"] for run in runs}) >= 3
    assert len({run["dt"] for run in runs}) >= 3


def test_a_spent_budget_gives_the_best_answer_with_an_honest_error():
    keys = {"model": "tasep", "N": 16, "alpha": 0.25, "beta": 0.25, "times": 30}
    with pytest.warns(ctebd.ResultWarning, match="budget"):
        result = ctebd.run(**keys, tolerance=1e-11, budget=0.1, method="damped")
    assert result.status.item().startswith("not converged")
    error = abs(result.density - ctebd.run(**keys, method="exact").density)
    assert (error <= result.density_error).all()
    assert 1e-11 < result.density_error.max(skipna=False) < 0.1


def test_a_tilted_steady_state():
    result = ctebd.run(**TASEP, N=6, tilt=0.5, times="steady", tolerance=1e-7)
    leading = np.linalg.eigvals(dense.generator(dense.tasep(6, 0.3, 0.6), tilt=0.5)).real.max()
    assert abs(result.scgf - leading) <= result.scgf_error <= 1e-7


def test_a_tolerance_on_a_spectrum_is_refused():
    with pytest.raises(ValueError, match="spectrum"):
        ctebd.run(**TASEP, N=6, times=1, tolerance=1e-4, observables=["spectrum"])


def test_a_long_steady_state_is_solved_for_directly():
    keys = TASEP | {"N": 150, "times": "steady"}
    result = ctebd.run(**keys, tolerance=1e-8)
    assert (abs(result.density - ctebd.run(**keys, method="exact").density) <= result.density_error).all()
    assert result.density_error.max(skipna=False) <= 1e-8
    assert json.loads(result.notes.item())["runs"][-1]["dt"] == 0


@pytest.mark.parametrize("keys", [{"accelerate": False}, {"method": "l2"}, {"method": "svd"}], ids=str)
def test_a_steady_state_by_extrapolation_in_dt(keys):
    result = ctebd.run(**TASEP, N=7, times="steady", tolerance=1e-6, **keys)
    exact = dense.density(dense.steady(dense.tasep(7, 0.3, 0.6)), 7)
    assert abs(result.density - exact).max(skipna=False) <= result.density_error.max(skipna=False) <= 1e-6
    assert all(run["dt"] > 0 for run in json.loads(result.notes.item())["runs"])


@pytest.mark.parametrize("N", [4, 12])
def test_a_rare_event_behind_a_quick_transient_is_not_missed(N):
    keys = {"model": "tasep", "N": N, "alpha": 1e-8, "beta": 3e-8, "times": "steady"}
    result = ctebd.run(**keys, initial="full", tolerance=1e-3, budget=5, method="damped")
    assert result.status == "done"
    assert (abs(result.density - ctebd.run(**keys, method="exact").density) <= result.density_error).all()


def test_a_jam_on_its_way_has_an_estimate_that_covers():
    keys = {"model": "tasep", "N": 16, "alpha": 0, "beta": 0, "initial": "step", "times": [10, 40, "steady"]}
    result = ctebd.run(**keys, tolerance=1e-2, method="damped")
    assert result.status == "done"
    assert (abs(result.density - ctebd.run(**keys, method="exact").density) <= result.density_error).all()


@pytest.mark.filterwarnings("ignore::ctebd.ResultWarning")
@pytest.mark.parametrize(
    ("q", "way"), [(20, {}), (3, {"method": "l2", "budget": 0.3}), (3, {"accelerate": False, "budget": 1})], ids=str
)
def test_a_current_against_the_bias_has_one_too(q, way):
    keys = {"model": "asep", "N": 8, "alpha": 1, "beta": 1, "q": q, "times": "steady"}
    result, exact = ctebd.run(**keys, tolerance=2e-8, **way), ctebd.run(**keys, method="exact")
    assert way or result.status == "done"
    assert (abs(result.density - exact.density) <= result.density_error).all()
    assert (result.density_error < 1e-2).all()


def test_correlations_among_many_sites_are_not_damped_away():
    """The jam at the end reads out the number of particles."""
    result = ctebd.run(model="tasep", N=24, alpha=0, beta=0, initial="step", times=120, tolerance=1e-2)
    assert result.status == "done"
    assert (abs(result.density - (np.arange(24) >= 12)) <= result.density_error + 1e-9).all()


def test_only_ratios_of_rates_matter():
    slow = ctebd.run(**TASEP, N=12, times=[3, "steady"], method="exact")
    fast = ctebd.run(
        model="tasep", N=12, alpha=3e12, beta=6e12, hop=1e13, times=[3e-13, "steady"], tolerance=1e-6, method="damped"
    )
    assert fast.status == "done"
    assert (abs(fast.density.values - slow.density.values) <= fast.density_error.values).all()
    assert (abs(fast.current.values - 1e13 * slow.current.values) <= fast.current_error.values).all()


@pytest.mark.parametrize("footprint", [1, 3])
def test_a_steady_state_with_strong_disorder_is_solved_for_directly(footprint):
    hops = np.exp(np.random.default_rng(1).normal(2, 0.7, 15 if footprint == 1 else 20)).tolist()
    keys = {
        "model": "tasep",
        "N": len(hops),
        "footprint": footprint,
        "alpha": 0.2,
        "hop": {"sites": hops},
        "times": "steady",
    }
    result, exact = ctebd.run(**keys, tolerance=1e-5, method="damped"), ctebd.run(**keys, method="exact")
    assert result.status == "done" and json.loads(result.notes.item())["runs"][-1]["dt"] == 0
    for name in "density", "current":
        assert (abs(result[name] - exact[name]) <= result[f"{name}_error"]).all()


@pytest.mark.parametrize("name", LONG_LATTICES)
def test_long_lattices_match_their_closed_forms(name):
    (keys, variable, truth), tolerance = LONG_LATTICES[name]
    result = ctebd.run(**keys, observables=[variable], tolerance=tolerance)
    assert result.status == "done"
    if variable == "current":
        result, truth = result.drop_sel(bond=0), truth[1:]  # a ring has no such bond
    assert (abs(result[variable] - truth) <= result[f"{variable}_error"]).all()
    assert (result[f"{variable}_error"] <= tolerance).all()


def test_the_slow_waves_of_the_maximal_current_are_allowed_for():
    keys = {"model": "tasep", "N": 61, "alpha": 0.65, "beta": 0.63, "times": "steady"}
    result = ctebd.run(**keys, tolerance=1e-7)
    assert (abs(result.density - ctebd.run(**keys, method="exact").density) <= result.density_error).all()


def test_an_observable_that_is_defined_nowhere_is_nan_and_done():
    result = ctebd.run(**TASEP, N=2, observables="triple", times=[1, "steady"], tolerance=1e-4, method="l2")
    assert result.status == "done" and result.triple.isnull().all()
