"""Single histories in space and time. Along a tilt, a typical one stands beside the rarest on either side."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.ticker import MaxNLocator

from ctebd.reports import style
from ctebd.reports.grid import Place, grid_axes, last_known, place_at
from ctebd.reports.output import Report, tabulate
from ctebd.reports.overview import at_finest

CAPTION = (
    "One random history for each of a few points, from its last time. White is an empty site. The table counts the "
    "changes that the lags show, which misses any that are undone between two of them."
)
COLUMNS = ("time", "last_lag", "changes", "occupied")
MOST_HISTORIES = 3
_STATE_COLOURS = ("white", *style.COLOURS)


def applies(dataset: xr.Dataset) -> bool:
    """Along a tilt, the report on large deviations draws them."""
    return "trajectory" in dataset.data_vars and "tilt" not in grid_axes(dataset)


def build(dataset: xr.Dataset) -> Report:
    dataset = at_finest(dataset)[0]
    places = _with_a_history(dataset)
    rows = [(place, _summary(_plane(dataset, place))) for place in places]
    shown = style.spread(places, MOST_HISTORIES)
    figure, panels = style.panels(len(shown))
    for axes, place in zip(panels, shown, strict=False):
        draw(axes, dataset, place)
    if not shown:
        style.say(panels[0], "No point has a history.")
        return Report("No point has a history.", tabulate([], grid_axes(dataset), COLUMNS), figure)
    changes, occupied = (style.span([row[name] for _, row in rows]) for name in ("changes", "occupied"))
    answer = (
        f"Along a history, the lags show {changes} changes of a site, and a share of {occupied} of the sites occupied."
    )
    return Report(answer, tabulate(rows, grid_axes(dataset), COLUMNS), figure)


def typical_and_rare(dataset: xr.Dataset) -> list[Place]:
    """The least tilt, that nearest to 0 and the largest, at one place on the other axes. Only the middle is rare."""
    if "trajectory" not in dataset.data_vars:
        return []
    places = _with_a_history(dataset)
    in_the_middle = "ensemble" in dataset.coords and not dataset["ensemble"].ndim and dataset["ensemble"] == "middle"
    places = [place for place in places if in_the_middle or place.get("ensemble") == "middle"] or places
    if not places:
        return []
    chosen = places[len(places) // 2]
    along = {place["tilt"]: place for place in places if place | {"tilt": chosen["tilt"]} == chosen}
    return [along[tilt] for tilt in sorted({min(along), min(along, key=abs), max(along)})]


def draw(axes: Axes, dataset: xr.Dataset, place: Place) -> None:
    plane = _plane(dataset, place)
    states = max(2, int(plane.max()) + 1)
    # Few states are kinds, each with a colour. Many are numbers.
    colours = ListedColormap(_STATE_COLOURS[:states]) if states <= len(_STATE_COLOURS) else "Greys"
    lags, sites = plane["lag"].values, np.append(plane["site"].values - 0.5, plane["site"].values[-1] + 0.5)
    ends = np.append(lags, 2 * lags[-1] - lags[-2] if len(lags) > 1 else lags[0] + 1)
    mesh = axes.pcolormesh(ends, sites, plane.values.T, cmap=colours, vmin=-0.5, vmax=states - 0.5, rasterized=True)
    if states > 2:
        axes.figure.colorbar(mesh, ax=axes, label="state", ticks=MaxNLocator(integer=True))
    axes.yaxis.set_major_locator(MaxNLocator(nbins=6, integer=True))
    axes.set(xlabel="lag", ylabel="site", title=style.wrapped(style.describe(place | {"time": plane["time"].item()})))


def _with_a_history(dataset: xr.Dataset) -> list[Place]:
    axes = grid_axes(dataset)
    known = dataset["trajectory"].isel(site=0).notnull().any(["time", "lag"]).transpose(*axes).values
    return [place_at(dataset, axes, index) for index in np.argwhere(known)]


def _plane(dataset: xr.Dataset, place: Place) -> xr.DataArray:
    """Shaped (lag, site), at the point's last time."""
    point = dataset["trajectory"].sel(place).transpose("time", "lag", "site").load()
    return point.isel(time=last_known(point.values) or 0).dropna("lag", how="all").dropna("site", how="all")


def _summary(plane: xr.DataArray) -> Place:
    changes, occupied = np.count_nonzero(np.diff(plane.values, axis=0)), float((plane.values > 0).mean())
    return {"time": plane["time"].item(), "last_lag": plane["lag"].values[-1], "changes": changes, "occupied": occupied}
