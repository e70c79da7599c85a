"""A results folder from before the numerics changed: one sweep has its store, and the other was killed half-way."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import yaml
from workspace import assert_same_numbers, points_computed

import ctebd
from ctebd.cli import queries
from ctebd.store.records import read_record

EARLIER = Path(__file__).parent / "numerics1"


@pytest.fixture
def earlier(workspace):
    shutil.copytree(EARLIER, workspace.folder, dirs_exist_ok=True)
    return workspace


def assert_opens_whole(workspace):
    stored = xr.open_zarr(EARLIER / "results/stored.zarr").load()
    found = ctebd.open_sweep(workspace.study, "stored", workspace.results)
    assert (found.status == "done").all()
    for name in stored.data_vars.keys() - {"notes"}:
        np.testing.assert_array_equal(found[name], stored[name], err_msg=name)
    assert all("earlier" in notes for notes in found.notes.values.flat)

    half = ctebd.open_sweep(workspace.study, "unfinished", workspace.results)
    assert half.status.values.tolist() == ["done", "not computed"]
    records = map(read_record, EARLIER.glob("results/points/*/*.point"))
    (density,) = (arrays["density"] for header, arrays in records if header["parameters"]["model"] == "tasep")
    np.testing.assert_array_equal(half.density.sel(beta=0.6), density)
    assert half.density.sel(beta=0.7).isnull().all()


def files(folder, *kinds):
    return {path.relative_to(folder) for kind in kinds for path in folder.glob(f"results/{kind}/*/*")}


@pytest.mark.parametrize("has_store", [True, False])
def test_it_opens_whole_and_nothing_is_pruned(earlier, has_store, capsys):
    if not has_store:
        shutil.rmtree(earlier.results / "stored.zarr")
    queries.prune([earlier.study], earlier.results, delete=True)
    assert files(earlier.folder, "points") == files(EARLIER, "points")
    assert_opens_whole(earlier)
    capsys.readouterr()
    queries.status(earlier.results)
    rows = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert rows[1:3] == [["stored", "3", "0", "0", "0"], ["unfinished", "1", "0", "1", "0"]]


def test_a_run_that_gets_nowhere_leaves_the_points_readable_and_the_checkpoints_to_prune(earlier):
    earlier.environment["PATH"] = str(earlier.folder)
    assert "no sbatch" in earlier.sweeps(succeeds=False, cluster="slurm")
    queries.prune([earlier.study], earlier.results, delete=True)
    assert files(earlier.folder, "points", "checkpoints") == files(EARLIER, "points")
    assert_opens_whole(earlier)


def test_a_run_computes_all_again_without_the_checkpoints_and_then_the_old_files_are_pruned(earlier):
    assert points_computed(earlier.sweeps()) == 5
    sweep = yaml.safe_load(earlier.study.read_text())["sweeps"]["unfinished"]
    assert_same_numbers(earlier.open("unfinished"), ctebd.run(**sweep))
    new = files(earlier.folder, "points") - files(EARLIER, "points")
    queries.prune([earlier.study], earlier.results, delete=True)
    assert files(earlier.folder, "points") == new
    assert not files(earlier.folder, "checkpoints") & files(EARLIER, "checkpoints")
    assert "earlier" not in str(ctebd.open_sweep(earlier.study, "stored", earlier.results).notes.values)


def test_a_folder_of_the_second_release_opens_whole_and_its_checkpoint_begins_again_with_a_line(workspace):
    second = EARLIER.with_name("numerics2")
    shutil.copytree(second, workspace.folder, dirs_exist_ok=True)
    stored = xr.open_zarr(second / "results/stored.zarr").load()
    shutil.rmtree(workspace.results / "stored.zarr")
    found = ctebd.open_sweep(workspace.study, "stored", workspace.results)
    assert stored.numerics_version == 2 and found.status == "done"
    for name in stored.data_vars.keys() - {"notes"}:
        np.testing.assert_array_equal(found[name], stored[name], err_msg=name)
    half = ctebd.open_sweep(workspace.study, "unfinished", workspace.results)
    assert half.status.values.tolist() == ["done", "not computed"]

    output = workspace.sweeps()
    assert points_computed(output) == 3 and "left at a checkpoint begin again, with today's numerics: 1." in output
    again = workspace.open("unfinished").sel(beta=0.6)
    for name in "density", "survival":  # with chi and dt, at finite times, nothing has changed
        np.testing.assert_allclose(again[name], half[name].sel(beta=0.6), rtol=1e-12)
