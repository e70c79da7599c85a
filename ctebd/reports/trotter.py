"""The order at which the error falls with the time step.

If a result is O + C dt^p, then its errors, and also its changes from one step to the next, are multiples of the one
vector C. Two of them give p, and the angle between them tells how far that form holds: truncation and round-off
point elsewhere.
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from scipy.optimize import brentq

from ctebd.reports import cheapest, style
from ctebd.reports.grid import DISTANCES, Place, Runs, grid_axes, runs_along, steps_taken, varies
from ctebd.reports.output import Report, tabulate

CAPTION = (
    "The error against the time step, and the fitted power of dt. With no exact reference, or where truncation hides "
    "the time step's error, the change on going to the next smaller step takes its place. An order that the data "
    "cannot support is left empty, with the reason in the table."
)
COLUMNS = ("observable", "order", "order_error", "reference", "time", "note")
DETAILS = ("observable", "dt", "step", "error", "reference", "time")
ROUND_OFF = 1e-12  # a smaller difference, relative to the observable, says nothing about the time step
LEAST_DOUBT, LARGEST_DOUBT = 1e-6, 0.1  # in one pair's order; the least keeps its weight finite
SAME_STEP = 0.01  # steps that differ by a smaller share give no lever for a slope
NUDGE = 1e-3  # in the order, for the slope of the misfit
ORDERS = (0.5, 8.0)  # an error that falls more slowly is not the time step's


class Fit(NamedTuple):
    order: float
    order_error: float
    note: str
    reference: str
    time: float
    dt: np.ndarray
    step: np.ndarray  # as taken: steps shrink to land on the measuring times
    error: np.ndarray


def applies(dataset: xr.Dataset) -> bool:
    return varies(dataset, "dt")


def build(dataset: xr.Dataset) -> Report:
    times = dataset["time"].values
    figure, panels = style.comparison_panels(dataset)
    rows: list[tuple[Place, Place]] = []
    details: list[tuple[Place, Place]] = []
    for name, panel in panels.items():
        fits = [(runs.place, _best(_fits(runs, times, name in DISTANCES))) for runs in runs_along(dataset, name, "dt")]
        for place, fit in fits:
            row = {"observable": name, **fit._asdict()}
            rows.append((place, row))
            details += [
                (place, row | {"dt": dt, "step": step, "error": error})
                for dt, step, error in zip(fit.dt, fit.step, fit.error, strict=True)
            ]
        if panel:
            _draw(panel, name, fits)
    axes = grid_axes(dataset, "dt")
    table = tabulate(rows, axes, COLUMNS)
    return Report(f"{_law(table)} {cheapest.answer(dataset)}", table, figure, tabulate(details, axes, DETAILS))


def _law(table: pd.DataFrame) -> str:
    orders = table["order"].dropna()
    if orders.empty:
        return "The data support no power of δt."
    share = f", in the {len(orders)} of {len(table)} fits that the data support" * (len(orders) < len(table))
    return f"The error falls as δt to the power {style.span(orders, '.2f')}{share}."


def _fits(runs: Runs, times: np.ndarray, is_distance: bool) -> Iterator[Fit]:
    """A fit for each way of measuring the error, at the last finite time and in the steady state."""
    dt, values = runs.axis[runs.done], runs.values[runs.done]
    if not dt.size:
        return
    known = np.isfinite(values).all(axis=0)
    measured = known.any(axis=1) & (times > 0)
    for at in (*np.flatnonzero(measured & np.isfinite(times))[-1:], *np.flatnonzero(measured & np.isinf(times))):
        steps = steps_taken(dt, times[: at + 1][measured[: at + 1]])
        distinct = np.diff(np.log(steps), prepend=-np.inf) > SAME_STEP
        given, steps, results = dt[distinct], steps[distinct], values[distinct, at][:, known[at]]
        floor = ROUND_OFF * max(1.0, float(np.abs(results).max()))
        if is_distance or runs.exact is not None:
            errors = results if is_distance or runs.exact is None else results - runs.exact[at, known[at]]
            order = _order(errors, steps, np.zeros_like(steps), floor)
            yield Fit(*order, "exact", times[at], given, steps, np.abs(errors).max(axis=1))
        if not is_distance:
            changes = np.diff(results, axis=0)
            order = _order(changes, steps[1:], steps[:-1], floor)
            yield Fit(*order, "next dt", times[at], given[1:], steps[1:], np.abs(changes).max(axis=1))


def _best(fits: Iterable[Fit]) -> Fit:
    nothing = Fit(math.nan, math.nan, "no finished run", "none", math.nan, np.empty(0), np.empty(0), np.empty(0))
    return min(fits, key=lambda fit: (math.isnan(fit.order), np.nan_to_num(fit.order_error, nan=1.0)), default=nothing)


def _order(vectors: np.ndarray, coarse: np.ndarray, fine: np.ndarray, floor: float) -> tuple[float, float, str]:
    """Fit vectors[k] = C (coarse[k]^p - fine[k]^p). Returns p, its error and a note."""
    if len(vectors) < 2:
        return math.nan, math.nan, "needs three different steps, or two and an exact reference"
    above = np.abs(vectors).max(axis=1) > floor
    pairs = np.flatnonzero(above[1:] & above[:-1])
    if not pairs.size:
        return math.nan, math.nan, "the differences are round-off"
    local = np.array([_pair_order(vectors[k : k + 2], coarse[k : k + 2], fine[k : k + 2]) for k in pairs])
    orders, doubts = local[local[:, 1] <= LARGEST_DOUBT].T
    if len(orders) > 1:  # a true power gives the same order on the next pair too
        gaps = np.abs(np.diff(orders))
        doubts = np.maximum(doubts, np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps)))
        orders, doubts = orders[doubts <= LARGEST_DOUBT], doubts[doubts <= LARGEST_DOUBT]
    elif len(orders) == 1 and vectors.shape[1] == 1:  # one number has no angle to check
        return math.nan, math.nan, "needs one more step at which the time step's error dominates"
    if not orders.size:
        return math.nan, math.nan, "not a power of dt: chi is too small or dt too large"
    weights = 1 / np.maximum(doubts, LEAST_DOUBT) ** 2
    order = np.average(orders, weights=weights)
    return float(order), math.sqrt(np.average(doubts**2 + (orders - order) ** 2, weights=weights)), ""


def _pair_order(vectors: np.ndarray, coarse: np.ndarray, fine: np.ndarray) -> tuple[float, float]:
    """The order that two vectors give, and how far it would move if their lengths were as wrong as their angle."""
    lengths = np.linalg.norm(vectors, axis=1)
    angle = float(np.linalg.norm(vectors[1] / lengths[1] - vectors[0] / lengths[0]))

    def misfit(power: float) -> float:
        expected = (coarse[1] ** power - fine[1] ** power) / (coarse[0] ** power - fine[0] ** power)
        return math.log(expected * lengths[0] / lengths[1])

    if not misfit(ORDERS[0]) < 0 < misfit(ORDERS[1]):
        return math.nan, math.inf
    order = brentq(misfit, *ORDERS)
    return order, angle * NUDGE / misfit(order + NUDGE)


def _draw(axes: Axes, name: str, fits: list[tuple[Place, Fit]]) -> None:
    references = {fit.reference for _, fit in fits} - {"none"}
    measure = {"exact": "largest error", "next dt": "change to next δt"}.get("+".join(references), "difference")
    axes.set(xlabel="time step δt", ylabel=name if name in DISTANCES else f"{name}: {measure}")
    # Many curves are pooled by their x, which must then be the same for all.
    pooled = len(fits) > style.MOST_CURVES
    curves = [style.Curve(place, fit.dt if pooled else fit.step, fit.error) for place, fit in fits]
    if not style.draw_errors(axes, curves):
        return
    steps = np.unique(np.concatenate([curve.x for curve in curves]))
    anchor = np.nanmedian(np.concatenate([style.positive(curve.y) / curve.x**2 for curve in curves]))
    axes.plot(steps, 0.4 * anchor * steps**2, color="0.6", linewidth=0.8, label="slope 2")
    style.log_x(axes, steps)
    style.legend(axes)
    found = [fit for _, fit in fits if not math.isnan(fit.order)]
    if not found:
        axes.set_title("the data support no order")
    elif len(fits) == 1:
        axes.set_title(f"order {found[0].order:.3f} ± {max(found[0].order_error, 0.001):.3f}")
    else:
        orders = [fit.order for fit in found]
        axes.set_title(f"order {min(orders):.3f} to {max(orders):.3f} ({len(found)} of {len(fits)} fitted)")
