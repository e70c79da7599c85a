"""The answer of the convergence and Trotter reports: the cheapest chi and dt for each decade, and what limits the best.

A setting's error is its largest over the observables, sites, times and the sweep's other axes. Without an exact result
it is estimated: the distance from the best run carried to dt = 0, plus what that run's own chi is likely to miss.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np
import xarray as xr

from ctebd.algorithms.cost import kernel_gate
from ctebd.reports.grid import COMPARED, DISTANCES, Runs, depends_on, finished, grid_axes, runs_along, steps_taken

DECADES = range(1, 13)  # beyond them lies round-off
LEAST_LEVER = 1.1  # a step closer than this ratio to the finest would magnify truncation's noise over five times


class Errors(NamedTuple):
    """NaN is unknown."""

    by_setting: np.ndarray  # (chi, dt), both ascending
    of_chi: float  # the parts of the best run's error
    of_dt: float
    exact: bool


def answer(dataset: xr.Dataset) -> str:
    names = [name for name in COMPARED if name in dataset.data_vars]
    names = names or [name for name in DISTANCES if name in dataset.data_vars][:1]
    found: dict[str | None, list[Errors]] = defaultdict(list)
    chis, dts = _finished_values(dataset, "chi"), _finished_values(dataset, "dt")
    if chis.size and dts.size:
        axes = {axis: values for axis, values in (("chi", chis), ("dt", dts)) if axis in grid_axes(dataset)}
        for name in names:
            for runs, values in _planes(dataset.sel(axes), name):
                exact = np.zeros(values.shape[2:]) if name in DISTANCES else runs.exact
                if np.isfinite(values[-1, 0]).any():
                    found[runs.place.get("method")].append(_errors(values, exact, chis, dts, dataset["time"].values))
    sentences = [
        (f"With {method}, the" if len(found) > 1 else "The") + _sentence(errors, _listed(names), chis, dts)
        for method, errors in found.items()
    ]
    return " ".join(sentences) or "No two finished runs can be compared."


def _listed(names: list[str]) -> str:
    return " and ".join(filter(None, (", ".join(names[:-1]), names[-1])))


def _finished_values(dataset: xr.Dataset, axis: str) -> np.ndarray:
    """Ascending. NaN stands for a setting that the sweep leaves to a tolerance."""
    if axis not in grid_axes(dataset):
        return np.array([dataset[axis].item() if axis in dataset.coords else math.nan])
    done = finished(dataset)
    if "method" in done.dims:  # an exact point is done at every chi and dt
        done = done.isel(method=[depends_on(method, axis) for method in done["method"].values.tolist()])
    return np.sort(done[axis].values[done.any(grid_axes(dataset, axis)).values])


def _planes(dataset: xr.Dataset, name: str) -> Iterator[tuple[Runs, np.ndarray]]:
    """At each place on the other axes, the values by (chi, dt, time, entry). NaN for a run that is not done."""
    axes = [axis for axis in ("chi", "dt") if axis in grid_axes(dataset)]
    rows = runs_along(dataset.assign(status=dataset["status"].transpose(..., *axes)), name, axes[-1])
    for _, group in groupby(rows, lambda runs: [value for axis, value in runs.place.items() if axis != "chi"]):
        plane = list(group)
        values = np.array([np.where(runs.done[:, None, None], runs.values, np.nan) for runs in plane])
        yield plane[0], values if axes[-1] == "dt" else values.swapaxes(0, 1)


def _errors(
    values: np.ndarray, exact: np.ndarray | None, chis: np.ndarray, dts: np.ndarray, times: np.ndarray
) -> Errors:
    best = values[-1, 0]
    known = np.isfinite(best)

    def size(difference: np.ndarray) -> np.ndarray:
        return np.abs(difference[..., known]).max(axis=-1)

    of_dt = _error_of_step(values[-1], dts, times, known.any(axis=1))
    of_chi = _error_of_chi(size(values[:-1, 0] - best), chis)
    limit = best - np.nan_to_num(of_dt)
    if exact is None:
        return Errors(size(values - limit) + np.nan_to_num(of_chi), of_chi, float(size(of_dt)), False)
    if np.isnan(size(of_dt)):  # what chi does not explain is the step's
        of_chi = np.minimum(of_chi, size(best - exact))
        return Errors(size(values - exact), of_chi, float(size(best - exact) - of_chi), True)
    return Errors(size(values - exact), float(size(limit - exact)), float(size(of_dt)), True)


def _error_of_chi(changes: np.ndarray, chis: np.ndarray) -> float:
    """Of the largest chi, from the others' distances to it. It errs high: errors fall faster than the power it fits."""
    known = np.flatnonzero(np.isfinite(changes))
    if not known.size:
        return math.nan
    before, last = known[-2:][[0, -1]]
    if not changes[before] > changes[last] > 0:
        return float(changes[last])
    power = math.log(changes[before] / changes[last]) / math.log(chis[last] / chis[before])
    return float(changes[last] * (chis[last] / chis[-1]) ** power)


def _error_of_step(values: np.ndarray, dts: np.ndarray, times: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """Of the finest step, by (time, entry), from the next step and an error of second order."""
    finite = times[measured & np.isfinite(times) & (times > 0)]
    steps = steps_taken(dts, finite) if finite.size and len(dts) > 1 else dts
    for at in np.flatnonzero(steps > LEAST_LEVER * steps[0]):
        if np.isfinite(values[at]).any():
            lever = np.where(np.isfinite(times), steps[at] / steps[0], dts[at] / dts[0])
            return (values[at] - values[0]) / (lever[:, None] ** 2 - 1)
    return np.full(values.shape[1:], np.nan)


def _sentence(found: list[Errors], names: str, chis: np.ndarray, dts: np.ndarray) -> str:
    errors = np.max([each.by_setting for each in found], axis=0)
    of_chi, of_dt = np.max([(each.of_chi, each.of_dt) for each in found], axis=0)
    exact = all(each.exact for each in found)
    if not exact and np.isnan(of_chi) and np.isnan(of_dt):
        return " finished runs are too few to tell the error: add a value of χ or δt."

    def setting(row: int, column: int) -> str:
        given = {"χ": chis[row], "δt": dts[column]}
        return ", ".join(f"{symbol} = {value:g}" for symbol, value in given.items() if not np.isnan(value))

    work = np.outer([kernel_gate(2, chi, 0.0) for chi in np.nan_to_num(chis, nan=1)], 1 / np.nan_to_num(dts, nan=1))
    reached = {}  # the last decade of each setting
    for decade in DECADES:
        if (enough := errors <= 10.0**-decade).any():
            reached[setting(*divmod(int(np.argmin(np.where(enough, work, np.inf))), len(dts)))] = decade
    ways = "; ".join(f"1e-{decade} at {where}" for where, decade in reached.items())
    opening = f"cheapest runs that reach {'an' if exact else 'an estimated'} error in {names} are: {ways}"
    opening = opening if reached else f"error in {names} is above 0.1 in every run"
    return f" {opening}. The best run ({setting(-1, 0)}) {_limit(of_chi, of_dt, exact)}."


def _limit(of_chi: float, of_dt: float, exact: bool) -> str:
    if np.isnan(of_chi) or np.isnan(of_dt):
        unknown = "δt" if np.isnan(of_dt) else "χ"
        return f"may be limited by {unknown}{', whose error is left out' * (not exact)}: add a second {unknown} to tell"
    if max(of_chi, of_dt) <= 10.0 ** -DECADES[-1]:
        return "is limited by neither χ nor δt"
    if of_chi > of_dt and not exact:
        return f"may be limited by χ, with up to {of_chi:.1e} from χ and about {of_dt:.1e} from δt"
    from_chi, from_dt = (f"{error:.1e}" if error else "0" for error in (of_chi, of_dt))
    return f"is limited by {'χ' if of_chi > of_dt else 'δt'}, with about {from_chi} from χ and {from_dt} from δt"
