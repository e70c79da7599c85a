import numpy as np
import pytest
from report_data import fail, made_up

import ctebd
from ctebd.reports import convergence


def falling(**axes):
    return made_up({"density": lambda chi, site, time, **_: 0.5 + site * time * 0.1**chi}, time=[1, 2], **axes)


def test_error_is_the_largest_over_sites_and_times_against_the_largest_chi():
    table = convergence.build(falling(chi=[4, 2, 8])).table
    assert table.chi.tolist() == [2, 4]
    assert table.error.tolist() == pytest.approx([10 * (1e-2 - 1e-8), 10 * (1e-4 - 1e-8)])
    assert set(table.reference) == {"chi=8"}


def test_a_failed_largest_chi_hands_the_reference_to_the_next():
    table = convergence.build(fail(falling(alpha=[1, 2], chi=[2, 4, 8]), alpha=2, chi=8)).table
    assert table.groupby("alpha").reference.first().tolist() == ["chi=8", "chi=4"]
    assert np.isnan(table.query("alpha == 2 and chi == 8").error.item())


def test_a_run_that_lacks_a_time_has_no_error():
    dataset = falling(chi=[2, 4, 8])
    dataset.density.loc[{"chi": 2, "time": 2}] = np.nan
    assert np.isnan(convergence.build(dataset).table.error[0])


def test_exact_is_the_reference_where_the_sweep_has_it():
    dataset = ctebd.run(
        model="tasep", N=[4, 6], alpha=0.3, beta=0.6, method=["l2", "exact"], chi=[3, 8], dt=0.1, times="N"
    )
    table = convergence.build(dataset).table.query("observable == 'density'")
    assert set(table.reference) == {"exact"} and set(table.method) == {"l2"}
    expected = abs(dataset.density.sel({"method": "l2"}) - dataset.density.sel({"method": "exact"})).max(
        ["time", "site"]
    )
    assert table.error.tolist() == pytest.approx(expected.transpose("N", "chi").values.ravel())


def test_a_parameter_named_like_a_column_keeps_both():
    table = convergence.build(falling(error=[7.0], chi=[2, 8])).table
    assert table["error (axis)"].item() == 7 and table.error.item() == pytest.approx(0.1, rel=1e-4)
