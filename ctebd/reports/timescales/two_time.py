"""How a fluctuation at the origin spreads and fades."""

import numpy as np
import xarray as xr

from ctebd.reports import style
from ctebd.reports.grid import Place, finished, grid_axes, last_known, place_at
from ctebd.reports.output import Report, tabulate
from ctebd.reports.overview import at_finest, draw_map

CAPTION = (
    "The covariance of each site at time + lag with the origin at time, for one point at its last time; and for each "
    "of a few points, its largest size over the sites. The map leaves out lag 0, whose variance would swamp the rest."
)
COLUMNS = ("time", "lag", "peak_site", "peak", "sum")
LAGS_FOR_A_MAP = 2


def applies(dataset: xr.Dataset) -> bool:
    return "two_time" in dataset.data_vars


def build(dataset: xr.Dataset) -> Report:
    dataset, _ = at_finest(dataset)
    axes = grid_axes(dataset)
    places = [place_at(dataset, axes, index) for index in np.argwhere(finished(dataset).values)]
    peaks = [(place, _peaks(_plane(dataset, place))) for place in places]
    rows = [(place, row) for place, found in peaks for row in found]
    figure, (left, right) = style.panels(2)
    if not rows:
        for panel in left, right:
            style.say(panel, "No point is done.")
        return Report("The covariance is unknown: no point is done.", tabulate([], axes, COLUMNS), figure)
    place, found = peaks[len(peaks) // 2]
    plane = _plane(dataset, place)
    later = plane.isel(lag=plane["lag"].values > 0)
    if later.sizes["lag"] >= LAGS_FOR_A_MAP:
        draw_map(left, later, "two_time")
        left.set(xlabel="site", ylabel="lag", ylim=later["lag"].values[[0, -1]])
    else:
        style.draw_curves(left, [style.Curve({"lag": r["lag"].item()}, r["site"].values, r.values) for r in plane])
        left.set(xlabel="site", ylabel="two_time")
        style.legend(left)
    where = style.describe(place | {"time": found[0]["time"]})
    left.set_title(style.wrapped(where))
    curves = [
        style.Curve(own, np.array([row["lag"] for row in series]), style.positive([abs(row["peak"]) for row in series]))
        for own, series in style.spread(peaks, style.MOST_CURVES)
    ]
    style.draw_curves(right, curves)
    right.set(xlabel="lag", ylabel="largest covariance")
    style.scale_x(right, plane["lag"].values)
    style.log_y(right)
    style.legend(right)
    ends = [f"{row['peak']:.3g} at lag {row['lag']:g}, on site {row['peak_site']}" for row in style.spread(found, 2)]
    return Report(f"The largest covariance is {', and '.join(ends)} ({where}).", tabulate(rows, axes, COLUMNS), figure)


def _plane(dataset: xr.Dataset, place: Place) -> xr.DataArray:
    """Shaped (lag, site), at the point's last time."""
    point = dataset["two_time"].sel(place).transpose("time", "lag", "site").load()
    return point.isel(time=last_known(point.values) or 0).dropna("lag", how="all").dropna("site", how="all")


def _peaks(plane: xr.DataArray) -> list[Place]:
    sites, time = np.abs(plane.values).argmax(axis=1), plane["time"].item()
    return [
        {"time": time, "lag": lag, "peak_site": int(site) + 1, "peak": row[site], "sum": row.sum()}
        for lag, site, row in zip(plane["lag"].values.tolist(), sites, plane.values, strict=True)
    ]
