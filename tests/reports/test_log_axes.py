import numpy as np
import pytest
from report_data import made_up

from ctebd.reports import overview, style

DECADES = np.geomspace(0.01, 1000, 11).tolist()
FILLING = {"density": lambda site, time, **_: -np.expm1(-time / site), "Lambda": lambda time, **_: 1 + np.exp(-time)}


def panel(report, xlabel, ylabel):
    (axes,) = [axes for axes in report.figure.axes if (axes.get_xlabel(), axes.get_ylabel()) == (xlabel, ylabel)]
    return axes


@pytest.mark.parametrize("times", [DECADES, [0, *DECADES, np.inf]])
def test_times_spaced_by_logarithm(times):
    report = overview.build(made_up(FILLING, time=times))
    plane, history = panel(report, "site", "time t"), panel(report, "time t", "density")
    assert plane.get_yscale() == history.get_xscale() == panel(report, "time t", "Lambda").get_xscale() == "log"
    assert plane.get_ylim() == pytest.approx((0.01, 1000))
    edges = np.asarray(plane.collections[0].get_coordinates())[:, 0, 1]
    assert np.sqrt(edges[1:] * edges[:-1]) == pytest.approx(DECADES)
    assert [line.get_label() for line in history.lines] == ["mean", "site 1", "site 3", "site 5"]
    drawn = dict(history.lines[0].get_xydata().tolist())
    means = [np.mean(-np.expm1(-time / np.arange(1, 6))) for time in DECADES]
    assert [drawn[time] for time in DECADES] == pytest.approx(means)


def test_even_times_keep_a_linear_axis_that_ends_with_them():
    plane = panel(overview.build(made_up(FILLING, time=np.arange(101.0))), "site", "time t")
    assert plane.get_yscale() == "linear" and plane.get_ylim() == (0, 100)


def test_rates_spaced_by_logarithm():
    report = overview.build(made_up(FILLING, on=DECADES, off=[1.0, 2.0, 3.0]))
    assert (panel(report, "on", "off").get_xscale(), panel(report, "on", "off").get_yscale()) == ("log", "linear")


@pytest.mark.parametrize(
    ("values", "expected"),
    [([1, 2, 5, 10, 20, 50], True), ([1, 10, 100], False), ([1, 2, 4, 8], False), ([1, 100, 200, 300], False)],
)
def test_what_counts_as_logarithmic(values, expected):
    assert style.is_logarithmic(np.array(values)) == expected
