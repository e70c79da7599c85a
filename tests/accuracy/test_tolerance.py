import json

import dense
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import ctebd
from benchmarks.known_cases import cases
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
    result = ctebd.run(**TASEP, N=10, times=5, tolerance=1e-6)
    runs = json.loads(result.notes.item())["runs"]
    assert len({run["chi"] for run in runs}) >= 3
    assert len({run["dt"] for run in runs}) >= 3


def test_a_spent_budget_gives_the_best_answer_with_an_honest_error():
    keys = {"model": "tasep", "N": 16, "alpha": 0.25, "beta": 0.25, "times": 30}
    with pytest.warns(ctebd.ResultWarning, match="budget"):
        result = ctebd.run(**keys, tolerance=1e-11, budget=0.1)
    assert result.status.item().startswith("not converged")
    error = abs(result.density - ctebd.run(**keys, method="exact").density)
    assert (error <= result.density_error).all()
    assert 1e-11 < result.density_error.max() < 0.1


@pytest.mark.parametrize(
    ("text", "rate", "jumps"),
    [
        ("0.5 + 0.4*sin(3*t)", lambda t: 0.5 + 0.4 * np.sin(3 * t), []),
        ("0.9*(t < 1.234)", lambda t: 0.9 * (t < 1.234), [1.234]),
    ],
)
def test_rates_that_depend_on_time(text, rate, jumps):
    closed, entry = dense.generator(dense.tasep(5, 0, 0.6)), dense.generator(dense.tasep(5, 1, 0, hop=0))
    vector = np.eye(32)[0]
    for span in zip([0, *jumps], [*jumps, 4], strict=True):
        vector = solve_ivp(lambda t, p: (closed + rate(t) * entry) @ p, span, vector, rtol=1e-11, atol=1e-13).y[:, -1]
    result = ctebd.run(model="tasep", N=5, alpha=text, beta=0.6, times=4, tolerance=1e-6)
    assert result.status == "done"
    assert (abs(result.density - dense.density(vector, 5)) <= result.density_error).all()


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
    assert result.density_error.max() <= 1e-8
    assert json.loads(result.notes.item())["runs"][-1]["dt"] == 0


@pytest.mark.parametrize("keys", [{"accelerate": False}, {"method": "l2"}, {"method": "svd"}], ids=str)
def test_a_steady_state_by_extrapolation_in_dt(keys):
    result = ctebd.run(**TASEP, N=7, times="steady", tolerance=1e-6, **keys)
    exact = dense.density(dense.steady(dense.tasep(7, 0.3, 0.6)), 7)
    assert abs(result.density - exact).max() <= result.density_error.max() <= 1e-6
    assert all(run["dt"] > 0 for run in json.loads(result.notes.item())["runs"])


@pytest.mark.filterwarnings("ignore::ctebd.ResultWarning")
def test_a_rare_event_behind_a_quick_transient_is_not_missed():
    rates = {"alpha": 1e-8, "beta": 3e-8}
    result = ctebd.run(model="tasep", N=4, **rates, initial="full", times="steady", tolerance=1e-3, budget=1)
    exact = dense.density(dense.steady(dense.tasep(4, *rates.values())), 4)
    assert result.status != "done" or abs(result.density - exact).max() <= 1e-3
