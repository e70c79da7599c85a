"""The data behind the figures: a NetCDF file for each sweep. A sweep feeds the panels in its name: `paper_5b_5c`."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ctebd.reports.grid import finished, grid_axes, open_store

_IDENTITY = ("N", "chi", "dt", "alpha", "beta", "method", "merge")


class NotComputed(LookupError):
    """A run that a panel or a claim needs is absent, or did not finish."""


def export(store: Path, target: Path) -> None:
    """NetCDF 3 is one file, and xarray reads it through SciPy with nothing more installed."""
    dataset = open_store(store).load().drop_encoding()
    dataset.attrs |= {key: json.dumps(value) for key, value in dataset.attrs.items() if not isinstance(value, str)}
    for name, variable in list(dataset.variables.items()):
        if variable.dtype.kind in "OT":
            dataset[name] = (variable.dims, np.array(variable.values.tolist(), dtype=str), variable.attrs)
    partial = target.with_suffix(".partial")
    dataset.to_netcdf(partial, engine="scipy")
    partial.replace(target)


class Data:
    def __init__(self, folder: Path) -> None:
        self.sweeps = {
            file.stem: xr.load_dataset(file, engine="scipy", decode_times=False, decode_timedelta=False)
            for file in sorted(folder.glob("*.nc"))
        }
        self.reduced = not all(name.startswith("paper_") for name in self.sweeps)
        self._points = {name: _finished_points(dataset) for name, dataset in self.sweeps.items()}

    def runs(self, panel: str, **wanted: Any) -> list[xr.Dataset]:
        """The finished points of a panel that have the wanted values, ascending in N, chi and dt."""
        found = {
            tuple(keys.values()): point
            for name, points in self._points.items()
            if panel in name.split("_")
            for keys, point in points
            if all(keys[key] == value for key, value in wanted.items())
        }
        if not found:
            raise NotComputed(panel)
        return [found[keys] for keys in sorted(found)]

    def missing(self, panel: str, key: str) -> list[Any]:
        """The values of a parameter at which the panel's study has a point that the data lacks, ascending."""
        return sorted(
            {
                dataset.isel(dict(zip(grid_axes(dataset), at, strict=True)))[key].item()
                for name, dataset in self.sweeps.items()
                if panel in name.split("_")
                for at in np.argwhere(~finished(dataset).values)
            }
        )

    def run(self, panel: str, **wanted: Any) -> xr.Dataset:
        return self.runs(panel, **wanted)[0]

    def values(self, panel: str, key: str, **wanted: Any) -> list[Any]:
        """The distinct values of a parameter, ascending."""
        return sorted({run[key].item() for run in self.runs(panel, **wanted)})

    def sites(self, panel: str) -> int:
        return self.run(panel)["N"].item()

    def largest(self, panel: str, key: str, in_paper: int) -> int:
        """The paper's own value of a parameter. A reduced study puts the largest that it has in its place."""
        return self.values(panel, key)[-1] if self.reduced else in_paper

    def costs(self) -> pd.DataFrame:
        """Seconds of computing. Entries of a grid that share a point show the very same wall_time, and count once."""
        rows, counted = [], set[float]()
        for name, dataset in self.sweeps.items():
            seconds = set(dataset["wall_time"].values[np.isfinite(dataset["wall_time"].values)].tolist()) - counted
            counted |= seconds
            figure = name.split("_")[1][:1]
            rows.append((figure, name, dataset["status"].size, len(self._points[name]), round(sum(seconds), 1)))
        return pd.DataFrame(rows, columns=["figure", "sweep", "cells", "done", "wall_time"])


def in_time(run: xr.Dataset, name: str) -> pd.Series:
    return run[name].to_series().dropna()


def final(run: xr.Dataset, name: str) -> float:
    return float(in_time(run, name).iloc[-1])


def _finished_points(dataset: xr.Dataset) -> list[tuple[dict[str, Any], xr.Dataset]]:
    axes = grid_axes(dataset)
    points = [dataset.isel(dict(zip(axes, at, strict=True))) for at in np.argwhere(finished(dataset).values)]
    return [({key: point[key].item() if key in point.coords else 1 for key in _IDENTITY}, point) for point in points]
