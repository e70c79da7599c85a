"""`ctebd.run` and the dataset that it returns."""

import json
import subprocess
import sys
import warnings

import numpy as np
import pytest
import xarray as xr
from threadpoolctl import threadpool_info, threadpool_limits

import ctebd
from ctebd.questions.problem import Solution
from ctebd.store.dataset import Outcome, assemble
from ctebd.store.zarr_store import _write_zarr
from ctebd.study import parse_sweep, points

BASE = {"model": "tasep", "N": 4, "alpha": 0.3, "beta": 0.6, "chi": 8, "dt": 0.1, "times": 1}


def run(**changes):
    return ctebd.run(**BASE | changes)


def test_each_cell_holds_its_own_point_and_nan_elsewhere():
    ds = run(N=[5, 3], beta={"start": 0.2, "stop": 1, "count": 3}, times=["N", 1])
    assert ds.density.dims == ("N", "beta", "time", "site")
    assert ds.time.values.tolist() == [1, 3, 5]
    assert ds.bond.values.tolist() == [0, 1, 2, 3, 4, 5]
    assert (ds.alpha, ds.model, ds.method, ds.hop) == (0.3, "tasep", "weighted", 1)
    cell, alone = ds.sel(N=3, beta=0.6), run(N=3, times=[1, 3])
    np.testing.assert_array_equal(cell.current.sel(time=[1, 3], bond=slice(0, 3)), alone.current)
    assert cell.density.sel(time=5).isnull().all()
    assert cell.density.sel(site=[4, 5]).isnull().all()
    assert json.loads(ds.attrs["sweep"])["times"] == ["N", 1]


def test_lambda_for_every_chi_comes_from_one_exact_state():
    ds = run(N=6, method="exact", chi=[1, 2, 3, 50], dt=None, times="steady", observables=["Lambda", "probabilities"])
    p = ds.probabilities.values[0, 0]
    spectra = [np.linalg.svd(p.reshape(2**bond, -1), compute_uv=False) for bond in range(1, 6)]
    expected = [8 * np.sqrt(2 * sum(s[chi:] @ s[chi:] for s in spectra)) for chi in ds.chi.values]
    np.testing.assert_allclose(ds.Lambda[:, 0], expected, atol=1e-12)
    assert len(set(ds.wall_time.values)) == 1


def test_python_values_and_axes_of_any_kind():
    ds = run(
        model=["tasep", "ssep"],
        alpha=np.array([0.25, 0.5]),
        hop=[1, "1 + 0*i", {"sites": np.ones(3)}],
        chi=range(4, 6),
        initial=("full", ctebd.MPS([np.array([0, 1]).reshape(1, 2, 1)] * 4)),
    )
    assert ds.hop.values.tolist() == ["1", "1 + 0*i", "[1, 1, 1]"]
    assert ds.initial.values.tolist() == ["full", "MPS"]
    assert ds.density.std(["hop", "chi", "initial"]).max() < 1e-12
    assert abs(ds.density.diff("model")).max() > 0.01


def test_missing_and_failed_points_are_nan_and_say_so():
    sweep = parse_sweep(BASE | {"chi": [1, 2], "observables": ["spectrum", "Lambda", "occupation"], "tilt": 0})
    ds = assemble(sweep, {sweep.points()[0].key: Outcome(Solution({}, status="failed: no memory"), np.nan)})
    assert ds.status.values.tolist() == ["failed: no memory", "not computed"]
    for name in "spectrum", "Lambda", "occupation", "scgf", "norm", "bond_dimension", "wall_time":
        assert ds[name].isnull().all()


@pytest.mark.parametrize("axes", [{}, {"method": ["l2", "exact", "gillespie"], "accelerate": [True, False]}])
def test_the_dataset_survives_zarr(axes, tmp_path):
    ds = run(**axes, observables=["occupation", "correlation", "probabilities", "particle_number"], patterns="01")
    _write_zarr(ds, tmp_path / "a.zarr")
    with warnings.catch_warnings(action="error"):
        xr.testing.assert_identical(xr.open_zarr(tmp_path / "a.zarr").load(), ds)


def test_a_run_that_is_not_to_be_trusted_warns():
    with pytest.warns(ctebd.ResultWarning, match="chi=1: norm") as caught:
        ds = run(N=8, chi=[1, 16], method="l2", times=20)
    assert [warning.filename for warning in caught] == [__file__]
    assert ds.warning.sel(chi=16) == ""


def test_a_rate_that_turns_negative_between_the_checked_times_is_an_error():
    with pytest.raises(ctebd.StudyError, match=r"alpha: the rate is -1 at t = 0\.55"):
        run(alpha="where(abs(t - 0.55) < 1e-9, -1, 1)")


def test_one_failure_spares_the_other_points_and_blas_has_one_thread(monkeypatch):
    solve, threads = points.solve, []

    def fragile(problem, checkpoints):
        threads.extend(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")
        if problem.settings.chi == 5:
            raise MemoryError("too large")
        return solve(problem)

    run()
    monkeypatch.setattr(points, "solve", fragile)
    with threadpool_limits(2), pytest.warns(ctebd.ResultWarning, match="chi=5: failed: MemoryError"):
        assert run(chi=[4, 5]).status.values.tolist() == ["done", "failed: MemoryError: too large"]
    assert set(threads) == {1}


def test_a_dask_client_gives_the_same_dataset():
    from distributed import Client

    keys = {"method": "svd", "alpha": ["0.5 + t", 0.3], "chi": [4, 5]}
    with Client(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as client:
        remote = run(**keys, client=client)
    xr.testing.assert_identical(remote.drop_vars("wall_time"), run(**keys).drop_vars("wall_time"))


def test_importing_is_light():
    script = "import sys, ctebd; assert issubclass(ctebd.StudyError, ValueError); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert {"numpy", "xarray", "numba"}.isdisjoint(loaded)
