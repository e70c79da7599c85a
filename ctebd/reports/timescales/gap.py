"""The gap against N, and the dynamic exponent z of gap ~ N^-z."""

import numpy as np
import xarray as xr

from ctebd.reports import style
from ctebd.reports.grid import grid_axes
from ctebd.reports.output import Report, tabulate
from ctebd.reports.overview import at_finest
from ctebd.reports.timescales.series import Series, abscissa, draw, steady_series

CAPTION = (
    "The slowest rate of relaxation, at the finest settings that finished. The local exponent is minus the slope of "
    "log(gap) against log(N) from one size to the next. The dynamic exponent z is its limit, fitted through the three "
    "largest sizes with a correction in 1/N. A gap that stays open has z = 0."
)
COLUMNS = ("gap", "gap_error", "local_exponent", "exponent", "exponent_error", "note")
LARGEST_ERROR = 0.5  # of an exponent: beyond it, the sizes show no power law
MOST_IN_ANSWER = 4
_NO_SIZES = "an exponent needs an axis of N"


def applies(dataset: xr.Dataset) -> bool:
    return "gap" in dataset.data_vars


def build(dataset: xr.Dataset) -> Report:
    dataset, _ = at_finest(dataset)
    along, series = abscissa(dataset), steady_series(dataset, "gap")
    scales = along == "N" and len(series[0].x) > 1
    local = [local_exponents(one) if scales else np.nan * one.values for one in series]
    fits: list[dict[str, object]] = [exponent(one) if scales else {"note": _NO_SIZES} for one in series]
    rows = [
        (one.place | {along: x}, {"gap": gap, "gap_error": error, "local_exponent": slope} | fit)
        for one, slopes, fit in zip(series, local, fits, strict=True)
        for x, gap, error, slope in zip(one.x, one.values, one.errors, slopes, strict=True)
    ]
    figure, panels = style.panels(1 + scales)
    draw(panels[0], series, along, "gap")
    if scales:
        curves = [
            style.Curve(one.place, one.x, z) for one, z in zip(series, local, strict=True) if np.isfinite(z).any()
        ]
        style.draw_curves(panels[1], style.spread(curves, style.MOST_CURVES))
        panels[1].set(xlabel="N", ylabel="local exponent")
        for axes in panels:
            style.log_x(axes, series[0].x)
        style.legend(panels[1])
    return Report(_answer(series, fits), tabulate(rows, [*grid_axes(dataset, along), along], COLUMNS), figure)


def local_exponents(series: Series) -> np.ndarray:
    """At each size, from the last known one before it."""
    known, result = np.flatnonzero(np.isfinite(style.positive(series.values))), np.full(len(series.x), np.nan)
    result[known[1:]] = -np.diff(np.log(series.values[known])) / np.diff(np.log(series.x[known]))
    return result


def exponent(series: Series) -> dict[str, object]:
    """Its error is the size of the correction, plus what the errors of the gaps can do."""
    known = np.flatnonzero(np.isfinite(style.positive(series.values)))[-3:]
    if len(known) < 3:
        return {"note": "an exponent needs three sizes with a gap above 0"}
    N, gaps = series.x[known].astype(float), series.values[known]
    weights = np.linalg.inv(np.column_stack([-np.log(N), np.ones(3), 1 / N]))[0]
    z = float(weights @ np.log(gaps))
    error = abs(z - local_exponents(series)[known[-1]]) + np.abs(weights) @ np.nan_to_num(series.errors[known] / gaps)
    if error > LARGEST_ERROR:
        return {"note": "these sizes show no power law"}
    return {"exponent": z, "exponent_error": float(error), "note": ""}


def _answer(series: list[Series], fits: list[dict[str, object]]) -> str:
    gaps = np.concatenate([one.values[~np.isnan(one.values)] for one in series])
    if not gaps.size:
        return "The gap is unknown: no point is done."
    fitted = [(one.place, fit) for one, fit in zip(series, fits, strict=True) if "exponent" in fit]
    if not fitted:
        return f"The gap is {style.span(gaps)}; {fits[0]['note']}."
    parts = [
        f"{fit['exponent']:.3f} ± {fit['exponent_error']:.2g}" + f" at {style.describe(place)}" * bool(place)
        for place, fit in fitted
    ]
    listed = "; ".join(parts) if len(parts) <= MOST_IN_ANSWER else style.span([fit["exponent"] for _, fit in fitted])
    return f"The gap is {style.span(gaps)}. Its dynamic exponent is {listed}."
