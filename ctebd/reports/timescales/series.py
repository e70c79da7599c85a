"""One number for each point at `steady`, along N or else along a rate."""

import math
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from ctebd.reports import style
from ctebd.reports.grid import Place, finished, grid_axes, place_at


class Series(NamedTuple):
    place: Place  # on the other axes
    x: np.ndarray  # ascending
    values: np.ndarray  # NaN where the point is not done
    errors: np.ndarray  # NaN where there is no estimate


def abscissa(dataset: xr.Dataset) -> str:
    """N is a scalar coordinate if no axis holds numbers."""
    numeric = [axis for axis in grid_axes(dataset) if dataset[axis].dtype.kind in "iuf" and dataset.sizes[axis] > 1]
    return "N" if "N" in numeric or not numeric else numeric[0]


def steady_series(dataset: xr.Dataset, name: str) -> list[Series]:
    along = abscissa(dataset)
    others, x = grid_axes(dataset, along), np.atleast_1d(dataset[along].values)
    values = dataset[name].sel(time=math.inf).where(finished(dataset))
    errors = dataset[f"{name}_error"].sel(time=math.inf) if f"{name}_error" in dataset.data_vars else np.nan * values
    shape, order = (*(dataset.sizes[axis] for axis in others), len(x)), np.argsort(x)
    blocks = [data.transpose(*others, ...).values.reshape(shape)[..., order] for data in (values, errors)]
    return [
        Series(place_at(dataset, others, index), x[order], blocks[0][index], blocks[1][index])
        for index in np.ndindex(shape[:-1])
    ]


def draw(axes: Axes, series: list[Series], along: str, label: str) -> None:
    """On a log scale, which has no place for 0 or infinity."""
    curves = [style.Curve(one.place, one.x, style.positive(one.values)) for one in series]
    curves = [curve for curve in curves if np.isfinite(curve.y).any()]
    style.draw_curves(axes, style.spread(curves, style.MOST_CURVES))
    axes.set(xlabel=style.symbol(along), ylabel=label)
    if len(curves) > style.MOST_CURVES:
        axes.set_title(f"{style.MOST_CURVES} of {len(curves)} curves")
    if not curves:
        style.say(axes, "No point has a value that is finite and above 0.")
    style.log_y(axes)
    style.legend(axes)
