"""`method: auto`, and Monte Carlo with a tolerance."""

import json

import pytest

import ctebd
from benchmarks.lattices import diffusion, grid

TASEP = {"model": "tasep", "alpha": 0.3, "beta": 0.6}


@pytest.mark.parametrize(
    ("width", "length", "tolerance", "method"),
    [(2, 3, 1e-8, "exact"), (1, 60, 1e-6, "damped"), (9, 9, 2e-2, "gillespie")],
)
def test_auto_takes_what_suits_the_lattice(width, length, tolerance, method):
    edges = grid(width, length)
    keys, _, truth = diffusion(edges, {"edges": edges}, times=[2])
    result = ctebd.run(**keys, method="auto", tolerance=tolerance)
    assert result.status == "done"
    assert json.loads(result.notes.item())["method"] == method
    error = abs(result.density - truth)
    assert (error <= result.density_error).all() and result.density_error.max(skipna=False) <= tolerance


def test_auto_needs_a_tolerance():
    with pytest.raises(ctebd.StudyError, match="tolerance"):
        ctebd.run(**TASEP, N=6, times=1, method="auto")


def test_auto_says_why_no_method_can():
    keys = {"model": "tasep", "alpha": 1, "beta": 1, "N": 900, "footprint": 70, "times": 1}
    with pytest.raises(ctebd.StudyError, match=r"too wide.*tilt"):
        ctebd.run(**keys, tilt=0.5, method="auto", tolerance=1e-2)


def test_sampling_reaches_a_tolerance_in_time_and_at_steady():
    keys = TASEP | {"N": 10, "times": [3, "steady"]}
    result, exact = ctebd.run(**keys, method="gillespie", tolerance=1e-2), ctebd.run(**keys, method="exact")
    assert result.status == "done"
    for name in "density", "current":
        assert (abs(result[name] - exact[name]) <= result[f"{name}_error"]).all()
        assert result[f"{name}_error"].max(skipna=False) <= 1e-2


def test_or_says_how_far_it_came():
    keys = TASEP | {"N": 10, "times": 3}
    with pytest.warns(ctebd.ResultWarning, match="budget"):
        result = ctebd.run(**keys, method="gillespie", tolerance=1e-7, budget=0.3)
    assert (abs(result.density - ctebd.run(**keys, method="exact").density) <= result.density_error).all()
