import numpy as np
import pytest
from report_data import fail, made_up

import ctebd
from ctebd.reports import large_deviations


def poisson(tilts):
    """Every cumulant is 2, and the rate function is j log(j/2) - j + 2."""
    return made_up({"scgf": lambda tilt, **_: 2 * np.expm1(tilt)}, tilt=list(tilts))


@pytest.mark.parametrize("tilts", [np.linspace(-1, 1, 21), np.linspace(-0.5, 0.5, 10)])
def test_a_poisson_count(tilts):
    answer, table, *_ = large_deviations.build(poisson(tilts))
    assert answer == "Per unit time, the count has a mean of 2 and a variance of 2."
    for name in large_deviations.CUMULANTS:
        assert abs(table[name][0] - 2) <= table[f"{name}_error"][0] < 0.02
    j = table.count_rate
    assert table.rate_function.to_numpy() == pytest.approx(j * np.log(j / 2) - j + 2, abs=1e-5)


def test_a_failed_tilt_leaves_a_gap():
    table = large_deviations.build(fail(poisson([-0.2, -0.1, 0, 0.1, 0.2, 0.3]), tilt=0.3)).table
    assert table.rate_function.isna().tolist() == [False] * 5 + [True]
    assert table.variance[0] == pytest.approx(2, rel=1e-4)


@pytest.mark.parametrize("tilts", [[0.1, 0.2, 0.3, 0.4], [-0.1, 0, 0.1], [-6, -3, 0, 3, 6]])
def test_no_variance_from_a_grid_that_cannot_resolve_it(tilts):
    table = large_deviations.build(poisson(tilts)).table
    assert table.variance.isna().all() and "cumulants need" in table.note[0]


def test_no_rate_function_unless_convex():
    table = large_deviations.build(made_up({"scgf": lambda tilt, **_: np.sin(tilt)}, tilt=[-1, 0, 1, 2])).table
    assert table.rate_function.isna().all() and "not convex" in table.note[0]


def test_the_taseps_current_and_its_variance():
    keys = {"N": 6, "alpha": 1, "beta": 1, "method": "exact", "times": "steady"}
    table = large_deviations.build(ctebd.run(model="tasep", tilt=[-0.2, -0.1, 0, 0.1, 0.2], **keys)).table
    assert [table["mean"][0], table.variance[0]] == pytest.approx([8 / 26, 0.062101546771], rel=1e-4)
