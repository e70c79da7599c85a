"""The statistics of the counted events: generating function, first cumulants and rate function."""

import math
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from numpy.polynomial import Polynomial
from scipy.interpolate import CubicSpline

from ctebd.reports import style
from ctebd.reports.grid import Place, Runs, grid_axes, last_known, runs_along
from ctebd.reports.output import Report, tabulate

CAPTION = (
    "The scaled cumulant generating function at the last time, its Legendre transform (the rate function), and its "
    "first derivatives at zero tilt (the cumulants of the count, per unit time). The cumulants' errors are those of "
    "the differentiation alone. What the grid of tilts cannot resolve is left empty."
)
CUMULANTS = ("mean", "variance", "third_cumulant")
COLUMNS = (
    *("time", "tilt", "scgf", "count_rate", "rate_function"),
    *(name + suffix for name in CUMULANTS for suffix in ("", "_error")),
    "note",
)
MOST_NODES = 7  # a polynomial through more would follow the errors of scgf
LARGEST_ERROR = 0.1  # of a cumulant, as a share of itself or of the variance
ROUND_OFF = 1e-9  # by which the slope of a convex function may fall


def applies(dataset: xr.Dataset) -> bool:
    return "scgf" in dataset and "tilt" in grid_axes(dataset)


def build(dataset: xr.Dataset) -> Report:
    found = [(runs.place, _analyse(runs, dataset["time"].values)) for runs in runs_along(dataset, "scgf", "tilt")]
    rows = [
        (place, {name: value[i] if np.ndim(value) else value for name, value in result.items()})
        for place, result in found
        for i in range(len(result["tilt"]))
    ]
    figure, (left, middle, right) = style.panels(3)
    known = [(place, result) for place, result in found if np.isfinite(result["scgf"]).any()]
    shown = style.spread(known, 6)
    left.set(xlabel="tilt s", ylabel="generating function θ(s)")
    middle.set(xlabel="count per unit time j", ylabel="rate function I(j)")
    for axes, x, y in ((left, "tilt", "scgf"), (middle, "count_rate", "rate_function")):
        style.draw_curves(axes, [style.Curve(place, result[x], result[y]) for place, result in shown])
        if not any(np.isfinite(result[y]).any() for _, result in shown):
            style.say(axes, found[0][1]["note"] or "No point has finished.")
    style.legend(left)
    _draw_cumulants(right, shown)
    times = {result["time"] for _, result in shown}
    when = style.describe({"time": times.pop()}) if len(times) == 1 else "at each point's last time"
    figure.suptitle(when + (f" ({len(shown)} of {len(known)} curves)" if len(shown) < len(known) else ""))
    return Report(_answer([result for _, result in known]), tabulate(rows, grid_axes(dataset, "tilt"), COLUMNS), figure)


def cumulants(tilt: np.ndarray, scgf: np.ndarray) -> dict[str, float]:
    """Derivatives at 0 of the polynomial through the nearest tilts. The error is the change on leaving the furthest
    out: one of them, or two, since on a symmetric grid every other derivative ignores the first."""
    if not tilt.size or not tilt.min() < 0 < tilt.max():
        return {}
    if 0 not in tilt:  # probability is conserved
        tilt, scgf = np.append(tilt, 0.0), np.append(scgf, 0.0)
    nearest = np.argsort(np.abs(tilt), kind="stable")[:MOST_NODES]
    tilt, scgf = tilt[nearest], scgf[nearest]
    curves = [Polynomial.fit(tilt[:n], scgf[:n], n - 1) for n in range(len(tilt), max(1, len(tilt) - 3), -1)]
    found: dict[str, float] = {}
    for order, name in enumerate(CUMULANTS, start=1):
        estimates = [float(curve.deriv(order)(0.0)) for curve in curves if curve.degree() >= order]
        if len(estimates) < (3 if order % 2 == 0 else 2):
            continue
        error = max(abs(estimate - estimates[0]) for estimate in estimates)
        if error <= LARGEST_ERROR * max(abs(estimates[0]), abs(curves[0].deriv(2)(0.0))):
            found |= {name: estimates[0], f"{name}_error": error}
    return found


def _answer(results: list[dict[str, Any]]) -> str:
    found = {name: [result[name] for result in results if name in result] for name in CUMULANTS[:2]}
    parts = [f"a {name} of {style.span(values, '.4g')}" for name, values in found.items() if values]
    if not parts:
        return f"The count's statistics are unknown: {results[0]['note'] if results else 'no point has finished'}."
    curves = f", over {len(found['mean'])} of {len(results)} curves" * (len(results) > 1)
    return f"Per unit time, the count has {' and '.join(parts)}{curves}."


def _analyse(runs: Runs, times: np.ndarray) -> dict[str, Any]:
    values = np.where(runs.done[:, None], runs.values[:, :, 0], np.nan)
    at = last_known(values.T) or 0
    tilt, scgf = runs.axis.astype(float), values[:, at]
    known = np.isfinite(scgf)
    result = {"time": float(times[at]), "tilt": tilt, "scgf": scgf, **cumulants(tilt[known], scgf[known])}
    notes = [] if "variance" in result else ["cumulants need two tilts on each side of 0, and close to it"]
    slope, chords = np.full(len(tilt), np.nan), np.diff(scgf[known]) / np.diff(tilt[known])
    if known.sum() < 4:
        notes.append("the rate function needs four tilts")
    elif (np.diff(chords) < -ROUND_OFF).any():
        notes.append("no rate function, as scgf is not convex: raise chi or the time")
    else:
        # The slope of a convex function lies between its chords', which a spline may overshoot at a kink.
        spline = CubicSpline(tilt[known], scgf[known])(tilt[known], 1)
        slope[known] = np.clip(spline, np.append(-math.inf, chords), np.append(chords, math.inf))
    return result | {"count_rate": slope, "rate_function": tilt * slope - scgf, "note": "; ".join(notes)}


def _draw_cumulants(axes: Axes, shown: list[tuple[Place, dict[str, Any]]]) -> None:
    axes.set(xlabel="order of the cumulant", ylabel="cumulant per unit time")
    if not any(name in result for _, result in shown for name in CUMULANTS):
        style.say(axes, "Cumulants need two tilts on each side of 0, and close to it.")
        return
    for number, (_, result) in enumerate(shown):
        values, errors = ([result.get(name + suffix, np.nan) for name in CUMULANTS] for suffix in ("", "_error"))
        orders = np.arange(1, 4) + 0.08 * (number - (len(shown) - 1) / 2)
        axes.errorbar(orders, values, errors, **style.look(number, linestyle="none"))
    axes.axhline(0, color="0.7", linewidth=0.6)
    axes.set_xticks([1, 2, 3], ["1: mean", "2: variance", "3"])
    axes.set_xlim(0.5, 3.5)
