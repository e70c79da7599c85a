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


def test_no_cumulant_is_taken_across_a_kink():
    """The values are those of fredrickson-andersen at c = 0.5 and N = 20, whose mean is 10.5 and variance 38.29."""
    dataset = poisson([-0.3, -0.2, -0.1, 0, 0.1, 0.2, 0.3])
    dataset["scgf"][:, 0] = [-0.547308, -0.453527, -0.330086, 0, 1.186013, 2.588800, 4.193811]
    answer, table, *_ = large_deviations.build(dataset)
    assert table[list(large_deviations.CUMULANTS)].isna().all(axis=None) and np.isnan(table.count_rate[3])
    assert "kink" in answer and "kink" in table.note[0]


def test_small_tilts_resolve_what_large_ones_cannot():
    """Each of the 2 N pairs of a site and a side flips at 1/2 while that side is excited: always, if it is a wall."""
    keys = {"model": "fredrickson-andersen", "c": 0.5, "N": 8, "method": "exact", "times": "steady"}
    coarse, fine = [k / 10 for k in range(-3, 4)], [-0.003, -0.002, -0.001, 0.001, 0.002, 0.003]
    dataset = ctebd.run(**keys, tilt=coarse + fine)
    assert large_deviations.build(dataset.sel(tilt=coarse)).table["mean"].isna().all()
    assert large_deviations.build(dataset).table["mean"][0] == pytest.approx((14 / 2 + 2) / 2, rel=1e-6)


@pytest.mark.parametrize("count", [5, 7, 10])
def test_errors_cover_the_truth_for_a_source_that_switches_between_two_rates(count):
    """The slower it switches, the sharper is the kink."""
    rng, tilt, given = np.random.default_rng(count), 0.1 * (np.arange(count) - (count - 1) / 2), 0
    for _ in range(150):
        slow, fast, (up, down) = rng.uniform(0, 2), rng.uniform(2, 20), 10 ** rng.uniform(-2, 1.5, 2)
        x, y = slow * np.expm1(tilt) - up, fast * np.expm1(tilt) - down
        found = large_deviations.cumulants(tilt, (x + y) / 2 + np.sqrt((x - y) ** 2 / 4 + up * down))
        mean = (slow * down + fast * up) / (up + down)
        variance = mean + 2 * up * down * (fast - slow) ** 2 / (up + down) ** 3
        given += "mean" in found
        for name, truth in ("mean", mean), ("variance", variance):
            assert name not in found or abs(found[name] - truth) <= found[f"{name}_error"]
    assert given > 50
