"""A row of lettered panels over their caption, and the error curves that Figures 6 and 7 share."""

from collections.abc import Callable, Iterable, Sequence
from string import ascii_lowercase
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ctebd.reports import style
from ctebd.reports.paper.data import Data, NotComputed, final

Panel = Callable[[Axes, Data], str]  # draws, and returns its part of the caption
CAPTION_PITCH = 16.8  # characters of 8 pt to the inch
BOUND = r"$\mathcal{E}^+_\mathrm{tr}$"
PART = "its part above round-off"  # which is no bound
COUNTED, WHOLE = "truncation_bound_above_roundoff", "truncation_bound"


class Row(NamedTuple):
    title: str
    panels: Sequence[Panel]
    closing: str = ""  # the end of the caption

    def draw(self, data: Data) -> Figure:
        figure, all_axes = style.panels(len(self.panels), height=4.3 if len(self.panels) <= style.MOST_COLUMNS else 3.5)
        caption = []
        for letter, draw, axes in zip(ascii_lowercase, self.panels, all_axes, strict=False):
            axes.set_title(f"({letter})", loc="left", fontweight="bold")
            try:
                caption.append(f"({letter}) {draw(axes, data)}")
            except NotComputed:
                style.say(axes, "not computed")
        figure.suptitle(self.title + " (REDUCED PARAMETERS, not the paper's)" * data.reduced, fontweight="bold")
        text = style.wrapped(" ".join([*caption, self.closing]), int(CAPTION_PITCH * figure.get_figwidth()), lines=12)
        figure.supxlabel(text, x=0.008, ha="left", fontsize=8)
        return figure


def parameters(run: xr.Dataset, *keys: str) -> str:
    return style.describe({key: run[key].item() for key in keys})


def stopped(runs: Iterable[xr.Dataset]) -> str:
    reached = [final(run, "time_reached") for run in runs]
    span = " to ".join(f"{time:.0f}" for time in sorted({round(min(reached)), round(max(reached))}))
    return f"Each run stopped once stationary, at t = {span}, in place of t = 100N."


def curve(axes: Axes, series: pd.Series, number: int, label: str | None, **changes: Any) -> None:
    """One curve for a log axis."""
    axes.plot(series.index, style.positive(series), label=label, **style.look(number, len(series), **changes))


def finish(axes: Axes, xlabel: str, ylabel: str, headroom: float = 0.0, **legend: Any) -> None:
    """A log axis, stretched upwards by the share `headroom` so that the legend covers no data."""
    axes.set(xlabel=xlabel, ylabel=ylabel)
    style.log_y(axes)
    if headroom and axes.get_yscale() == "log":
        low, high = axes.get_ylim()
        axes.set_ylim(low, high * (high / low) ** headroom)
        legend = {"loc": "upper right", "ncols": 2, "columnspacing": 1.0} | legend
    if xlabel in (style.CHI, "N") and axes.get_xscale() == "linear":
        style.whole_x(axes)
    style.legend(axes, **legend)


def errors(run: xr.Dataset, exact: xr.Dataset) -> pd.DataFrame:
    """Each measure of a small chain's error, by time. The density and the current are the middle site's."""
    middle = (run["N"].item() + 1) // 2
    found = {name: run[name] for name in ("random_error", COUNTED, WHOLE) if name in run}
    found |= {"L1": run["normalised_l1_error"], "L2": run["normalised_l2_error"], "L1 as evolved": run["l1_error"]}
    found["density"] = abs(run["density"] - exact["density"]).sel(site=middle)
    found["current"] = abs(run["current"] - exact["current"]).sel(bond=middle)
    return pd.DataFrame({name: variable.to_series() for name, variable in found.items()}).dropna(subset="L1")


def final_errors(data: Data, panel: str, key: str, **wanted: Any) -> pd.DataFrame:
    """The same at the last time, by the parameter `key`."""
    runs, exact = data.runs(panel, method="l2", **wanted), data.run(panel, method="exact")
    return pd.DataFrame({run[key].item(): errors(run, exact).iloc[-1] for run in runs}).T


def error_labels(sites: int) -> dict[str, str]:
    middle = (sites + 1) // 2
    return {
        "L1": "$L_1$",
        "L2": "$L_2$",
        "density": rf"$\rho_{{{middle}}}$",
        "current": f"$J_{{{middle}}}$",
        "random_error": "random",
        WHOLE: BOUND,
    }


def draw_error_table(axes: Axes, table: pd.DataFrame, sites: int, **changes: Any) -> None:
    for number, (name, label) in enumerate(error_labels(sites).items()):
        if name in table:
            curve(axes, table[name], number, label, **changes)
    if COUNTED in table:
        curve(axes, table[COUNTED], 7, PART, marker="", linestyle="-", linewidth=0.6)
