"""Survival curves, and the mean time before `until` happens."""

import math

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from ctebd.reports import style
from ctebd.reports.grid import finished, grid_axes, place_at
from ctebd.reports.output import Report, tabulate
from ctebd.reports.overview import at_finest
from ctebd.reports.overview_table import MOST_ROWS
from ctebd.reports.timescales.series import abscissa, draw, steady_series

CAPTION = (
    "The probability that until has not happened yet, and its mean time, at the finest settings that finished. "
    "At steady, survival is the probability that it never happens, and the mean time is infinite if that is not 0."
)
COLUMNS = ("time", "survival", "survival_error", "passage_time", "passage_time_error")


def applies(dataset: xr.Dataset) -> bool:
    return "survival" in dataset.data_vars


def build(dataset: xr.Dataset) -> Report:
    dataset, _ = at_finest(dataset)
    axes, times, timed = grid_axes(dataset), dataset["time"].values, "passage_time" in dataset.data_vars
    names = [name for name in COLUMNS if name in dataset.data_vars]
    values = {name: dataset[name].where(finished(dataset)).transpose(*axes, "time").values for name in names}
    places = {index: place_at(dataset, axes, index) for index in np.ndindex(values["survival"].shape[:-1])}
    listed = style.spread(range(len(times)), max(2, MOST_ROWS // len(places)))
    rows = [
        (place, {"time": times[at]} | {name: values[name][index][at] for name in names})
        for index, place in places.items()
        for at in listed
        if not np.isnan(values["survival"][index][at])
    ]
    curves = [_finite(style.Curve(place, times, values["survival"][index])) for index, place in places.items()]
    curves = [curve for curve in curves if curve.x.size]
    figure, panels = style.panels(bool(curves or not timed) + timed)
    if curves or not timed:
        _draw_survival(panels[0], curves)
    if timed:
        draw(panels[-1], steady_series(dataset, "passage_time"), abscissa(dataset), "mean time")
    return Report(_answer(values, times), tabulate(rows, axes, COLUMNS), figure)


def _finite(curve: style.Curve) -> style.Curve:
    known = np.isfinite(curve.x) & np.isfinite(curve.y)
    return style.Curve(curve.place, curve.x[known], curve.y[known])


def _draw_survival(axes: Axes, curves: list[style.Curve]) -> None:
    style.draw_curves(axes, style.spread(curves, style.MOST_CURVES))
    axes.set(xlabel="time t", ylabel="survival")
    if curves:
        style.scale_x(axes, curves[0].x)
    if len(curves) > style.MOST_CURVES:
        axes.set_title(f"{style.MOST_CURVES} of {len(curves)} points")
    if not curves:
        style.say(axes, "No finite time has a result.")
    style.legend(axes)


def _answer(values: dict[str, np.ndarray], times: np.ndarray) -> str:
    means = values.get("passage_time", np.empty(0))
    never = int(np.isinf(means).sum())
    parts = [f"At {never} of {int((~np.isnan(means)).sum())} points it may never happen."] * bool(never)
    if np.isfinite(means).any():
        parts.append(
            f"{'At the others, the' if never else 'The'} mean time is {style.span(means[np.isfinite(means)])}."
        )
    last = [(time, own[~np.isnan(own)]) for time, own in zip(times, values["survival"].T, strict=True)]
    last = [(time, own) for time, own in last if own.size and (time < math.inf or own.any() or not parts)]
    parts += [f"Survival is {style.span(own)} at {style.describe({'time': time})}." for time, own in last[-1:]]
    return " ".join(parts) or "The survival is unknown: no point is done."
