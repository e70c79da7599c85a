"""How the error falls as the bond dimension grows."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from ctebd.reports import cheapest, style
from ctebd.reports.grid import DISTANCES, Place, Runs, grid_axes, runs_along, varies
from ctebd.reports.output import Report, tabulate

CAPTION = (
    "The largest absolute error over all sites and times, against the bond dimension. The reference is the exact "
    "result where the sweep has one, and the error then includes the time step's. Otherwise it is the largest chi "
    "that finished, and the error is an estimate. That of passage_time is relative."
)
COLUMNS = ("observable", "chi", "error", "reference")


def applies(dataset: xr.Dataset) -> bool:
    return varies(dataset, "chi")


def build(dataset: xr.Dataset) -> Report:
    figure, panels = style.comparison_panels(dataset)
    rows: list[tuple[Place, Place]] = []
    for name, axes in panels.items():
        found = list(_curves(dataset, name))
        rows += [
            (curve.place, {"observable": name, "chi": chi, "error": error, "reference": reference})
            for curve, reference in found
            for chi, error in zip(curve.x, curve.y, strict=True)
        ]
        if axes:
            axes.set(xlabel=style.CHI, ylabel=name if name in DISTANCES else f"largest error in {name}")
        if axes and style.draw_errors(axes, [curve for curve, _ in found]):
            references = sorted({reference for _, reference in found} - {"none"})
            axes.set_title(style.wrapped("against " + " or ".join(references).replace("chi=", "χ = "), lines=2))
            style.log_x(axes, np.concatenate([curve.x for curve, _ in found]))
            style.legend(axes)
    return Report(cheapest.answer(dataset), tabulate(rows, grid_axes(dataset, "chi"), COLUMNS), figure)


def _curves(dataset: xr.Dataset, name: str) -> Iterator[tuple[style.Curve, str]]:
    for runs in runs_along(dataset, name, "chi"):
        shown = np.ones(len(runs.axis), dtype=bool)
        if not runs.done.any():
            errors, reference = np.full(len(runs.axis), np.nan), "none"
        elif name in DISTANCES:
            zero = np.where(np.isfinite(runs.values[runs.done]).any(axis=0), 0.0, np.nan)
            errors, reference = _distances(runs, zero), "exact"
        elif runs.exact is not None:
            errors, reference = _distances(runs, runs.exact), "exact"
        else:
            best = np.flatnonzero(runs.done)[-1]
            errors, reference = _distances(runs, runs.values[best]), f"chi={runs.axis[best]}"
            shown[best] = False  # its distance from itself is no error
        yield style.Curve(runs.place, runs.axis[shown], errors[shown]), reference


def _distances(runs: Runs, reference: np.ndarray) -> np.ndarray:
    """NaN for a run that lacks anything that the reference has."""
    known = np.isfinite(reference)
    if not known.any():
        return np.full(len(runs.axis), np.nan)
    return np.where(runs.done, np.abs(runs.values[:, known] - reference[known]).max(axis=1), np.nan)
