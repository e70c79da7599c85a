"""Times that no steps could reach."""

import dense
import numpy as np
import pytest

import ctebd
from benchmarks.long_chains import truth


def test_a_very_late_time_has_the_steady_state():
    found = ctebd.run(model="tasep", N=40, alpha=0.3, beta=0.6, times=1e7, tolerance=1e-4, budget=20)
    assert found.status.item() == "done" and "occupation" not in found
    error = np.abs(found.density.values - truth.tasep(40, 0.3, 0.6)).max()
    assert error <= found.density_error.values.max() <= 1e-4


def test_earlier_times_keep_their_own_values():
    times = [1, 10, 60, 300, 1e6]
    found = ctebd.run(model="tasep", N=8, alpha=0.1, beta=0.1, times=times, tolerance=1e-4, method="weighted")
    expected = [dense.density(dense.evolve(dense.tasep(8, 0.1, 0.1), np.eye(256)[0], time), 8) for time in times]
    assert found.status.item() == "done"
    assert (np.abs(found.density.values - expected) <= found.density_error.values + 1e-9).all()
    assert found.density_error.values.max() <= 1e-4


def test_a_process_that_only_seems_to_have_arrived_is_not_done():
    """Nothing moves between the early times, but the sites behind the weak link fill only long after the last."""
    link = "1e-12 if i == 3 else 1"
    keys = {"model": "asep", "N": 6, "p": link, "q": link, "alpha": 1, "beta": 0, "method": "weighted"}
    with pytest.warns(ctebd.ResultWarning, match="budget"):
        found = ctebd.run(**keys, times=1e9, tolerance=1e-3, budget=1)
    assert np.isnan(found.density.values).all()


def test_a_small_part_of_the_start_in_a_trap_keeps_the_rough_runs_apart():
    """The last site is cut off but for a very slow exit, and is occupied in 1 of 1000 starts."""
    keys = {"model": "tasep", "N": 20, "alpha": 0.3, "beta": 1e-12, "hop": "0 if i == 19 else 1"}
    with pytest.warns(ctebd.ResultWarning):
        found = ctebd.run(**keys, initial={"density": "0.001 * (i == 20)"}, times=1e8, tolerance=1e-4, budget=1)
    assert found.status.item() != "done"


def test_a_long_lived_phase_is_not_taken_to_last():
    """The epidemic dies out in an event of all sites, which the runs at every chi may have dropped."""
    keys = {"model": "contact", "N": 12, "infection": 30, "initial": "full", "method": "variational"}
    with pytest.warns(ctebd.ResultWarning, match="another long-lived state.*gillespie"):
        found = ctebd.run(**keys, times=200, tolerance=1e-2)
    assert np.isinf(found.density_error).all()
