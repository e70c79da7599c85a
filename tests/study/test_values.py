import numpy as np
import pytest

import ctebd
from ctebd.study.reading.values import expand, plain, read_times


@pytest.mark.parametrize(
    ("start", "stop", "step", "values"),
    [
        (0, 1, 0.1, [k / 10 for k in range(11)]),
        (0, 1, 0.3, [0, 0.3, 0.6, 0.9]),
        (0, 1, "1/3", [0, 1 / 3, 2 / 3, 1]),
        (0.3, -0.3, -0.3, [0.3, 0, -0.3]),
        (2, 2, 1, [2]),
    ],
)
def test_a_range_with_a_step(start, stop, step, values):
    assert expand({"start": start, "stop": stop, "step": step}) == values


def test_times_may_step_by_a_multiple_of_n():
    assert read_times([{"start": 0, "stop": "2N", "step": "0.5N"}, "steady"], 6) == (0, 3, 6, 9, 12, np.inf)


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        ({}, "either a count or a step"),
        ({"step": 1, "count": 2}, "either a count or a step"),
        ({"step": 0}, "do not lead"),
        ({"step": -1}, "do not lead"),
        ({"step": 1e-320}, "limit"),
        ({"step": 2, "spacing": "log"}, "takes a count"),
    ],
)
def test_a_step_that_makes_no_range_is_refused(more, cause):
    with pytest.raises(ctebd.StudyError, match=cause):
        expand({"start": 1, "stop": 2} | more)


def test_a_numpy_range_can_be_selected_by_its_decimals():
    ds = ctebd.run(model="tasep", N=2, alpha=0.3, beta=np.arange(0.1, 1, 0.1), method="exact", times="steady")
    assert ds.sel(beta=0.3).beta == 0.3


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        (np.arange(-1, 1, 0.1), [k / 10 for k in range(-10, 10)]),
        (np.arange(5, 6, 0.001), [k / 1000 for k in range(5000, 6000)]),
        (np.linspace(0, 1, 11), [k / 10 for k in range(11)]),
        ([*np.arange(0.1, 0.35, 0.1), "steady"], [0.1, 0.2, 0.3, "steady"]),
    ],
)
def test_round_off_is_removed(given, meant):
    assert plain(given) == meant


@pytest.mark.parametrize(
    "given",
    [
        np.linspace(0, 1, 4),
        np.linspace(1e-20, 1, 3),
        np.linspace(1, 1e-20, 3),
        np.array([0.1, 0.2, 0.30000000000001]),
        np.array([0.3, 0.1 + 0.2]),
        1 + np.arange(3) * 1e-13,
        np.random.default_rng(0).random(1000),
        [0.1 + 0.2],
    ],
)
def test_real_digits_and_typed_numbers_stay(given):
    assert plain(given) == list(given)


def test_values_by_site_stay():
    assert plain({"sites": np.array([0.1 + 0.2, 1])}) == {"sites": [0.1 + 0.2, 1]}
