import numpy as np

import ctebd
from ctebd.reports import histories, large_deviations, overview

EAST = {"model": "east", "N": 6, "c": 0.3, "method": "exact", "times": "steady"}
LAGS = {"start": 0, "stop": 50, "count": 101}


def test_large_deviations_takes_the_sweeps_own_cumulants_across_a_kink():
    """No polynomial through such coarse tilts gives this mean, 2 c (1 - c) (2 (N - 1) c + 2)."""
    keys = EAST | {"model": "fredrickson-andersen", "c": 0.5, "N": 8, "tilt": [0.3, 0, -0.3]}
    dataset = ctebd.run(**keys, observables="cumulants count_rate")
    table = large_deviations.build(dataset).table
    np.testing.assert_allclose(table["mean"], 4.5)
    np.testing.assert_array_equal(table.variance, dataset.cumulants.sel(tilt=0, order=2).item())
    np.testing.assert_array_equal(table.count_rate, dataset.count_rate.values[::-1, 0])
    assert table.rate_function[1] == 0 and (table.rate_function[[0, 2]] > 0).all() and (table.note == "").all()
    assert "count_rate is" in overview.build(dataset).answer


def test_a_typical_history_stands_beside_rare_ones():
    tilts, both = [-0.5, -0.2, 0, 0.2, 0.5], ["end", "middle"]
    dataset = ctebd.run(**EAST, tilt=tilts, ensemble=both, observables="trajectory", lags=LAGS)
    assert histories.typical_and_rare(dataset) == [{"tilt": tilt, "ensemble": "middle"} for tilt in (-0.5, 0, 0.5)]
    panels = large_deviations.build(dataset).figure.axes[3:]
    drawn = [axes.collections[0].get_array().reshape(6, -1).T for axes in panels]
    np.testing.assert_array_equal(drawn, dataset.trajectory.sel(ensemble="middle", tilt=[-0.5, 0, 0.5])[:, 0])
    assert not histories.applies(dataset)


def test_histories_of_several_states_that_end():
    reactions = [{"from": "I", "to": "R", "rate": 1}]
    keys = {"model": {"states": "S I R", "reactions": reactions}, "N": 4, "initial": {"configuration": "SIIR"}}
    keys |= {"until": {"absent": "I"}, "times": 0, "method": "exact"}
    dataset = ctebd.run(**keys, observables="trajectory", lags=LAGS)
    table = histories.build(dataset).table
    assert histories.applies(dataset) and table.occupied[0] == 0.75 and table.changes[0] <= 1 and table.last_lag[0] < 50
