import numpy as np
import pytest
from report_data import fail, made_up

import ctebd
from ctebd.reports import trotter

TASEP = {"model": "tasep", "N": 6, "alpha": 0.3, "beta": 0.6, "chi": 8}


def power_law(order, dt, noise=0.0):
    dataset = made_up({"density": lambda dt, site, **_: 0.3 + 0.01 * site * dt**order}, dt=dt, sites=20)
    dataset["density"] += noise * np.random.default_rng(0).normal(size=dataset.density.shape)
    return dataset


@pytest.mark.parametrize("order", [1, 2, 4])
def test_the_order_is_measured_and_not_assumed(order):
    table = trotter.build(power_law(order, [0.5, 0.2, 0.125, 0.1])).table
    assert table.order.item() == pytest.approx(order, abs=1e-6)


@pytest.mark.parametrize(
    "keys",
    [
        {"dt": [0.2, 0.1, 0.05], "times": 3},
        {"dt": [0.2, 0.1], "times": 3, "method": ["weighted", "exact"]},
        {"dt": [0.2, 0.1, 0.05], "times": 3, "observables": ["l1_error"]},
        {"dt": [0.2, 0.1, 0.05], "times": "steady"},
        {"dt": [0.3, 0.15, 0.07], "times": [1.0]},  # the steps taken are 1/4, 1/7 and 1/15
    ],
)
def test_tebd_is_of_second_order(keys):
    table = trotter.build(ctebd.run(**TASEP, **keys)).table
    assert len(table) and table.order.to_numpy() == pytest.approx(2, abs=0.05)
    assert (table.order_error < 0.05).all()


@pytest.mark.parametrize(
    ("dataset", "reason"),
    [
        (power_law(2, [0.2, 0.1]), "three different steps"),
        (power_law(2, [4.0, 3.0, 2.0]), "three different steps"),  # all shrink to the one measuring time
        (power_law(2, [1e-6, 1e-7, 1e-8]), "round-off"),
        (power_law(2, [0.01, 0.005, 0.002, 0.001], noise=1e-4), "not a power"),
        (fail(power_law(2, [0.2, 0.1, 0.05]), dt=0.1), "three different steps"),
        (fail(power_law(2, [0.2, 0.1, 0.05]), dt=slice(None)), "no finished run"),
    ],
)
def test_no_order_without_support(dataset, reason):
    row = trotter.build(dataset).table.iloc[0]
    assert np.isnan(row.order) and np.isnan(row.order_error) and reason in row.note


def test_noise_at_the_smallest_step_does_not_spoil_the_rest():
    table = trotter.build(power_law(2, [0.2, 0.1, 0.05, 1e-4, 1e-5], noise=1e-8)).table
    assert table.order.item() == pytest.approx(2, abs=0.005)


def test_an_error_that_is_all_truncation_gives_no_order():
    keys = TASEP | {"chi": 1, "dt": [0.02, 0.01, 0.005], "times": 3, "observables": ["l1_error"]}
    assert trotter.build(ctebd.run(**keys)).table.order.isna().all()
