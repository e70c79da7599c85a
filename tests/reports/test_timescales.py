import numpy as np
import pandas as pd
import pytest
from report_data import fail, made_up, store

import ctebd
from ctebd.reports import write_sweep_reports
from ctebd.reports.timescales import gap

STEADY, SIZES = {"time": [np.inf]}, [10, 20, 40, 80]


def written(dataset, folder):
    names = write_sweep_reports(store(dataset, folder / "sweep.zarr"), folder)
    return {name: ((folder / f"{name}.txt").read_text(), pd.read_csv(folder / f"{name}.csv")) for name in names}


@pytest.mark.parametrize(
    ("formula", "z"),
    [(lambda N, **_: 2 - 2 * np.cos(np.pi / (N + 1)), 2), (lambda N, **_: 0.3 + 5 / N**2, 0)],
)
def test_the_exponent_is_within_its_error(formula, z):
    row = gap.build(made_up({"gap": formula}, N=SIZES, **STEADY)).table.iloc[-1]
    assert abs(row.exponent - z) < row.exponent_error < 0.1


def test_an_exponential_gap_has_no_exponent_and_a_failed_point_no_part_in_one():
    report = gap.build(made_up({"gap": lambda N, **_: np.exp(-N / 3)}, N=SIZES, **STEADY))
    assert "no power law" in report.answer and report.table.exponent.isna().all()
    dataset = fail(made_up({"gap": lambda N, **_: N**-1.5}, N=SIZES, **STEADY), N=40)
    np.testing.assert_allclose(gap.build(dataset).table.local_exponent, [np.nan, 1.5, np.nan, 1.5])


def test_the_gap_of_a_single_point_or_along_a_rate(tmp_path):
    keys = {"model": "tasep", "N": 4, "beta": 1, "times": "steady", "observables": "gap", "method": "exact"}
    for alpha in 1, [0.5, 1]:
        reports = written(ctebd.run(**keys, alpha=alpha), tmp_path)
        assert list(reports) == ["gap"] and "needs an axis of N" in reports["gap"][0]


def test_passage_gives_the_mean_times_and_what_never_happens(tmp_path):
    keys = {"model": "tasep", "N": [3, 5], "alpha": [0, 1], "beta": 1, "until": {"pattern": "1", "at": "last"}}
    dataset = ctebd.run(**keys, times=[1, 2, "steady"], observables="passage_time", method="exact")
    answer, table = written(dataset, tmp_path)["passage"]
    assert answer.startswith("At 2 of 4 points it may never happen. At the others, the mean time is 3 to 5.")
    assert table.query("N == 3 and alpha == 1 and time == 1").survival.item() == pytest.approx(2.5 / np.e)


@pytest.mark.parametrize("lags", [[0], [0, 1, 2]])
def test_two_time_follows_the_peak(lags, tmp_path):
    keys = {"model": "tasep", "N": 6, "alpha": 0.25, "beta": 0.75, "times": "steady", "method": "exact"}
    answer, table = written(ctebd.run(**keys, origin=2, lags=lags), tmp_path)["two_time"]
    assert answer.startswith("The largest covariance is 0.18") and "at lag 0, on site 2" in answer
    assert table.lag.tolist() == lags and table.peak_site[0] == 2


def test_a_parameter_called_gap_is_no_observable(tmp_path):
    keys = {"model": "tasep", "N": 4, "alpha": "gap", "gap": 0.5, "beta": "survival", "survival": 1, "times": 1}
    assert list(written(ctebd.run(**keys, chi=[2, 4], dt=0.1), tmp_path)) == ["overview", "convergence"]
