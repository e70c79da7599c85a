"""Each way to write a process gives the same numbers."""

import dense
import numpy as np
import pytest

import ctebd

WAYS = pytest.mark.parametrize("way", [{"method": "exact"}, {"chi": 8, "dt": 0.01}], ids=str)
HOP, EXIT = {"from": "1 0", "to": "0 1", "rate": 1}, {"from": "1", "to": "0", "rate": 0.6, "at": "last"}


def run(reactions, **keys):
    return ctebd.run(model={"states": ["0", "1"], "reactions": reactions}, N=4, times=1, **keys)


@WAYS
def test_rates_follow_the_order_of_their_places(way):
    filling = {"from": "0", "to": "1", "at": [3, 2], "rate": {"sites": [5, 0.1]}}
    np.testing.assert_allclose(run([filling], **way).density[0], 1 - np.exp([0, -0.1, -5, 0]), atol=1e-12)


@WAYS
def test_an_entry_counts_as_current_however_it_is_placed(way):
    placed = run([HOP, EXIT, {"from": "0", "to": "1", "rate": 0.3, "at": "first"}], **way)
    masked = run([HOP, EXIT, {"from": "0", "to": "1", "rate": "0.3*(i==1)"}], **way)
    np.testing.assert_allclose(masked.current, placed.current, atol=1e-12)
    assert masked.current[0, 0].item() == pytest.approx(0.3 * (1 - masked.density[0, 0].item()))


def test_hops_from_dwell_times():
    tau = np.array([0.8, 2, 0.08, 8, 0.4])
    keys = {"model": "tasep", "N": 5, "alpha": 0.3, "hop": "1/tau", "tau": {"sites": tau.tolist()}}
    truth = dense.density(dense.steady(dense.tasep(5, 0.3, 1 / tau[-1], 1 / tau[:-1])), 5)
    np.testing.assert_allclose(truth, [0.630327, 0.783517, 0.689861, 0.916518, 0.044361], atol=1e-6)
    np.testing.assert_allclose(ctebd.run(**keys, times="steady", tolerance=1e-8).density[0], truth, atol=1e-8)


@pytest.mark.parametrize("merge", [2, 3])
@pytest.mark.parametrize("tilt", [None, 0.4])
def test_merged_sites_are_measured_one_by_one(merge, tilt):
    keys = {"model": "tasep", "N": 6, "alpha": 0.3, "beta": 0.6, "times": [2, "steady"], "tilt": tilt}
    keys |= {"initial": "step", "observables": ["density", "current", "correlation", "triple"]}
    merged, exact = ctebd.run(**keys, merge=merge, chi=8, dt=0.01), ctebd.run(**keys, method="exact")
    for name in keys["observables"]:
        np.testing.assert_allclose(merged[name], exact[name], atol=2e-5, err_msg=name)
