"""Stores for other readers than xarray, and on other disks."""

import json
import math

import pytest
from workspace import TINY

import ctebd
from ctebd.store.folder import ResultsFolder
from ctebd.store.zarr_store import _write_zarr, check_names
from ctebd.study import parse_sweep

IGNORE_CASE = """
    import os

    def stat(path, stat=os.stat, **options):
        if "results" in str(path):
            folder, name = os.path.split(path)
            alike = [other for other in os.listdir(folder) if other.lower() == name.lower()]
            path = os.path.join(folder, min(alike, default=name))
        return stat(path, **options)

    os.stat = stat
"""


def with_rates(*names):
    model = {"states": ["0", "1"], "reactions": [{"from": "0", "to": "1", "rate": " + ".join(names)}]}
    return {"model": model, "N": 3, "method": "exact", "times": 1} | dict.fromkeys(names, 0.5)


@pytest.mark.parametrize(("rates", "both"), [(["n"], "N and n"), (["k", "K"], "K and k"), (["Time"], "Time and time")])
def test_names_that_differ_in_case_are_refused_at_the_start_only_where_the_disk_ignores_it(workspace, rates, both):
    workspace.write_study(cased=with_rates(*rates))
    if (workspace.folder / "STUDY.yaml").exists():
        pytest.skip("this disk ignores case")
    check_names(ResultsFolder(workspace.results), parse_sweep(with_rates(*rates)))
    workspace.stand_in(IGNORE_CASE)
    assert f"cannot hold both {both}" in workspace.sweeps(succeeds=False)
    assert not workspace.point_files()


def test_no_value_is_left_to_a_fill_that_zarr_does_not_define(tmp_path):
    dataset = ctebd.run(**TINY | {"accelerate": False, "chi": [4, 8]})
    _write_zarr(dataset, tmp_path / "a.zarr")
    without_fill = set()
    for path in tmp_path.glob("a.zarr/*/.zarray"):
        array = json.loads(path.read_text())
        if array["fill_value"] is None:
            without_fill.add(path.parent.name)
            chunks = math.prod(
                math.ceil(size / chunk) for size, chunk in zip(array["shape"], array["chunks"], strict=True)
            )
            assert len(list(path.parent.glob("[0-9]*"))) == chunks, path
    assert without_fill >= {"warning", "notes", "accelerate"}
    assert (dataset.warning == "").all()
