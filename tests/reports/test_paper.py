import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import yaml
from report_data import fail, made_up, store

from ctebd.reports.paper import draw_figures
from ctebd.reports.paper.claims import CLAIMS, floor_from, late_share, measure_claims
from ctebd.reports.paper.data import Data, export
from ctebd.study import load_study

ROOT = Path(__file__).parents[2]
COMMITTED = ROOT / "results" / "paper"
PANELS = {f"{figure}{letter}" for figure in range(5, 10) for letter in "abc"}


@pytest.mark.parametrize("kind", ["paper", "quick"])
def test_each_study_feeds_all_fifteen_panels(kind):
    names = load_study(ROOT / "config" / f"{kind}.yaml").sweeps
    assert {part for name in names if name.startswith(f"{kind}_") for part in name.split("_")} >= PANELS


def test_the_committed_data_alone_redraws_the_committed_claims(tmp_path):
    shutil.copytree(COMMITTED / "data", tmp_path / "data")
    subprocess.run([sys.executable, "-m", "ctebd.reports.paper", tmp_path], check=True)
    assert {file.name for file in tmp_path.iterdir()} == {file.name for file in COMMITTED.iterdir()}
    claims = pd.read_csv(tmp_path / "claims.csv")
    pd.testing.assert_frame_equal(claims, pd.read_csv(COMMITTED / "claims.csv"))
    assert set(claims.figure) == PANELS and "not computed" not in set(claims.measured)


def test_the_committed_data_is_the_studys_and_is_small():
    sweeps = yaml.safe_load((ROOT / "config" / "paper.yaml").read_text())["sweeps"]
    assert {file.stem for file in (COMMITTED / "data").iterdir()} == set(sweeps)
    for name, keys in sweeps.items():
        dataset = xr.load_dataset(COMMITTED / "data" / f"{name}.nc")
        assert (dataset.status == "done").all()
        for key in {"N", "chi", "dt", "alpha", "beta"} & {key for key in keys if not isinstance(keys[key], dict)}:
            assert np.array_equal(dataset[key], np.array(keys[key], dtype=float)), (name, key)
    files = [file for file in COMMITTED.rglob("*") if file.is_file()]
    assert len(files) < 300 and sum(file.stat().st_size for file in files) < 10e6


def test_the_manual_has_the_committed_claims():
    manual = (ROOT / "docs" / "paper.md").read_text(encoding="utf-8").replace("**", "")
    for row in pd.read_csv(COMMITTED / "claims.csv", dtype=str).itertuples(index=False):
        assert f"| {' | '.join(row[:5])} |" in manual


def test_9a_has_no_wide_gap_and_knows_a_point_that_is_missing(tmp_path):
    data = Data(COMMITTED / "data")
    assert not data.missing("9a", "chi") and np.diff(data.values("9a", "chi")).max() <= 15
    between = xr.load_dataset(COMMITTED / "data" / "paper_9a_between.nc").drop_encoding()
    between["status"] = between.status.where(between.chi != 45, "missing")
    between.to_netcdf(tmp_path / "paper_9a_between.nc", engine="scipy")
    assert Data(tmp_path).missing("9a", "chi") == [45]


@pytest.mark.parametrize(
    ("sweep", "variable", "change", "paper", "before"),
    [
        ("paper_5a", "l1_error", lambda errors: errors + 1e-9, "machine precision", "yes"),
        ("paper_7b", "normalised_l1_error", lambda errors: errors / errors.dt**0.1, "2", "yes"),
        ("paper_7d", "spectrum", lambda values: values.where(values.mu != 12, 1e-15), "above mu = N/2 + 1", "yes"),
        ("paper_7d", "spectrum", lambda values: values * (values.mu <= 3), "above mu = N/2 + 1", "yes"),
        ("paper_8a_coarse", "density", lambda values: values - 1e-3, "from chi = 7", "no"),
        ("paper_8b_8c", "Lambda", lambda values: values * 1.002**values.N, "1.0770", "yes"),
        ("paper_8b_8c", "Lambda", lambda values: values * 1.02**values.chi, "11.7797", "yes"),
        ("paper_8b_8c", "Lambda", lambda values: values * 1.077 ** (10 * values.N**0.5 - values.N), "linearly", "yes"),
        ("paper_9a_largest", "truncation_bound", lambda bound: bound / 10, "below 1e-4", "no"),
        ("paper_9b", "truncation_bound", lambda bound: bound / 10, "6e-6", "no"),
        ("paper_9b", "truncation_bound_above_roundoff", lambda bound: bound * bound.time, "by t = 5N", "yes"),
    ],
)
def test_a_verdict_follows_the_data(tmp_path, sweep, variable, change, paper, before):
    for file in (COMMITTED / "data").glob(f"{sweep[:8]}*.nc"):
        shutil.copy(file, tmp_path)
    dataset = xr.load_dataset(tmp_path / f"{sweep}.nc").drop_encoding()
    claims, verdicts = [claim for claim in CLAIMS if claim.paper == paper], []
    for version in (dataset, dataset.assign({variable: change(dataset[variable])})):
        version.to_netcdf(tmp_path / f"{sweep}.nc", engine="scipy")
        (row,) = measure_claims(claims, Data(tmp_path)).itertuples()
        assert row.measured != "not computed"
        verdicts.append(row.agrees)
    assert verdicts[0] == before != verdicts[1]


def test_what_was_not_computed_says_so_and_never_agrees(tmp_path):
    dataset = made_up({"Lambda": lambda chi, **_: 0.1**chi}, N=[10, 20], chi=[2, 3])
    dataset["wall_time"] = xr.ones_like(dataset.status, dtype=float)
    store(fail(dataset, N=slice(None)), tmp_path / "quick_8b.zarr")
    (tmp_path / "quick" / "data").mkdir(parents=True)
    shutil.copy(COMMITTED / "data" / "paper_7c.nc", tmp_path / "quick" / "data" / "quick_7c.nc")  # from an older study
    draw_figures(tmp_path, "quick", ["quick_8b"])
    claims = pd.read_csv(tmp_path / "quick" / "claims.csv")
    assert set(zip(claims.measured, claims.agrees, claims.parameters, strict=True)) == {
        ("not computed", "no", "reduced")
    }


def test_export_keeps_every_value(tmp_path):
    dataset = made_up({"density": lambda site, **_: site / 7}, time=[1, np.inf], method=["l2", "exact"])
    export(store(fail(dataset, method="l2"), tmp_path / "a.zarr"), tmp_path / "a.nc")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "a.nc"), dataset)


def test_a_lucky_dip_is_not_the_floor():
    assert floor_from(pd.Series({1: 9.0, 2: 0.1, 3: 5.0, 4: 1.9, 5: 1.0})) == 4


def test_steady_growth_is_not_a_plateau():
    assert late_share(pd.Series({0: 0.0, 1: 1.0, 2: 2.0})) == 0.5
