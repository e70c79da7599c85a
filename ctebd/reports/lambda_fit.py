"""Fit Lambda = prefactor * a^N * b^-chi.

The law holds for long chains, well below chi = N/2, so the result depends on the window. The rule for it: the two
largest N, and chi from 2 to an eighth of the smaller of them, but at least two values of chi.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from ctebd.reports import style
from ctebd.reports.grid import Place, finished, grid_axes, place_at
from ctebd.reports.output import Report, tabulate

CAPTION = (
    "Lambda against the bond dimension, fitted by prefactor * a^N * b^-chi on the two largest N, with chi from 2 to an "
    "eighth of the smaller N (filled markers). The errors are those of least squares. The other panels show how far a "
    "and b move with the window, which is usually further."
)
COLUMNS = (
    *("a", "a_error", "b", "b_error", "prefactor", "prefactor_error"),
    *("N_min", "N_max", "chi_min", "chi_max", "points", "time", "note"),
)
SMALLEST_CHI, SHARE_OF_N = 2, 1 / 8  # the window's rule, above
LARGEST_RESIDUAL = 0.5  # root mean square, in log Lambda


def applies(dataset: xr.Dataset) -> bool:
    return "Lambda" in dataset and {"N", "chi"} <= set(grid_axes(dataset))


def build(dataset: xr.Dataset) -> Report:
    found = [(place, time, values, fit(values)) for place, time, values in _tables(dataset)]
    figure, (left, middle, right) = style.panels(3)
    place, time, values, chosen = next((entry for entry in found if "a" in entry[3]), found[0])
    tried = windows(values)
    draw_lambda(left, values, chosen)
    draw_windows(middle, tried, chosen, "a")
    draw_windows(right, tried, chosen, "b")
    where = style.describe(place | ({} if np.isnan(time) else {"time": time}))
    figure.suptitle(style.wrapped(where + (f" (one of {len(found)} fits)" if len(found) > 1 else ""), 140))
    axes = grid_axes(dataset, "N", "chi")
    return Report(
        _answer(chosen, len(found)),
        tabulate([(place, result | {"time": time}) for place, time, _, result in found], axes, COLUMNS),
        figure,
        tabulate([(place, window | {"time": time}) for window in tried], axes, COLUMNS),
    )


def fit(values: pd.DataFrame) -> dict[str, Any]:
    """The fit in the rule's window. `values` has a row for each N and a column for each chi, both ascending."""
    usable = _usable(values)
    if len(usable) < 2:
        return {"note": "needs two N, each with Lambda above zero at two chi of 2 or more"}
    pair = usable.iloc[-2:].dropna(axis="columns")
    inside = pair.columns <= SHARE_OF_N * pair.index[0]
    result = _fit_window(pair.iloc[:, : max(2, int(inside.sum()))])
    if inside.sum() < 2 and "a" in result:
        result["note"] = "the window reaches past chi = N/8, where Lambda falls faster than on long chains"
    return result


def windows(values: pd.DataFrame) -> list[dict[str, Any]]:
    """The fit for every two neighbouring N, and every upper end of chi."""
    usable = _usable(values)
    pairs = [usable.loc[list(sizes)].dropna(axis="columns") for sizes in pairwise(usable.index)]
    return [_fit_window(pair.iloc[:, :end]) for pair in pairs for end in range(2, pair.shape[1] + 1)]


def draw_lambda(axes: Axes, values: pd.DataFrame, chosen: dict[str, Any]) -> None:
    axes.set(xlabel=style.CHI, ylabel="Λ")
    values = values.where(values > 0).dropna(how="all")
    if values.empty:
        style.say(axes, "Lambda is zero or unknown at every point.")
        return
    for number, size in enumerate(style.spread(values.index, style.MOST_CURVES)[::-1]):
        row, look = values.loc[size].dropna(), style.look(number, linestyle="none")
        axes.plot(row.index, row, label=f"N = {size}", **look)
        if "a" in chosen:
            law = np.log(chosen["prefactor"]) + size * np.log(chosen["a"]) - row.index * np.log(chosen["b"])
            axes.plot(row.index, np.exp(law), color=look["color"], linewidth=0.6)
            if size >= chosen["N_min"]:
                inside = row.loc[chosen["chi_min"] : chosen["chi_max"]]
                axes.plot(inside.index, inside, markerfacecolor=look["color"], **look)
    law = "Λ = {prefactor:.2g} × {a:.4f}$^N$ × {b:.3f}$^{{-χ}}$"  # noqa: RUF001
    axes.set_title(law.format(**chosen) if "a" in chosen else style.wrapped("no fit: " + chosen["note"]))
    style.log_y(axes)
    style.whole_x(axes)
    style.legend(axes, ncols=2, columnspacing=0.5, handlelength=1.2)


def draw_windows(axes: Axes, tried: list[dict[str, Any]], chosen: dict[str, Any], name: str) -> None:
    axes.set(xlabel="largest χ in the window", ylabel=f"fitted {name}")
    table = pd.DataFrame([window for window in tried if name in window])
    if table.empty:
        style.say(axes, "No window supports a fit.")
        return
    for number, ((low, high), rows) in enumerate(list(table.groupby(["N_min", "N_max"]))[::-1][:5]):
        axes.plot(rows["chi_max"], rows[name], label=f"N = {low}, {high}", **style.look(number, len(rows)))
    if name in chosen:
        axes.plot(chosen["chi_max"], chosen[name], "ko", markersize=10, label="the rule's window")
    style.whole_x(axes)
    style.legend(axes)


def _answer(chosen: dict[str, Any], fits: int) -> str:
    if "a" not in chosen:
        return f"There is no fit: {chosen['note']}."
    sites = np.log(chosen["b"]) / np.log(chosen["a"]) if chosen["a"] > 1 else None
    law = "Λ grows {a:.4f} times with each site and falls {b:.3g} times with each unit of χ".format(**chosen)
    need = f", so χ must grow by one for every {sites:.3g} sites" if sites and sites > 0 else ""
    remarks = [chosen["note"], f"one of {fits} fits" * (fits > 1)]
    return law + need + "".join(f" ({remark})" for remark in remarks if remark) + "."


def _usable(values: pd.DataFrame) -> pd.DataFrame:
    values = values.loc[:, values.columns >= SMALLEST_CHI]
    return values.where(np.isfinite(values) & (values > 0)).dropna(thresh=2)


def _fit_window(window: pd.DataFrame) -> dict[str, Any]:
    if window.shape[1] < 2:
        return {"note": "the two largest N have fewer than two chi in common"}
    size, chi = (grid.ravel() for grid in np.meshgrid(window.index, window.columns, indexing="ij"))
    result = {"N_min": size.min(), "N_max": size.max(), "chi_min": chi.min(), "chi_max": chi.max(), "points": chi.size}
    design, logs = np.column_stack([size, -chi, np.ones(chi.size)]), np.log(window.to_numpy().ravel())
    best = np.linalg.lstsq(design, logs, rcond=None)[0]
    squares = float(np.sum((design @ best - logs) ** 2))
    if squares / chi.size > LARGEST_RESIDUAL**2:
        return result | {"note": "Lambda is not exponential in N and chi in this window"}
    errors = np.sqrt(np.diag(np.linalg.inv(design.T @ design)) * squares / (chi.size - 3))
    for name, value, error in zip(("a", "b", "prefactor"), np.exp(best), errors, strict=True):
        result |= {name: value, f"{name}_error": value * error}
    return result | {"note": ""}


def _tables(dataset: xr.Dataset) -> Iterator[tuple[Place, float, pd.DataFrame]]:
    """Lambda by N and chi at the last time that all N share, else (time NaN) at each one's own last time."""
    others = grid_axes(dataset, "N", "chi")
    data = dataset["Lambda"].where(finished(dataset)).sortby(["N", "chi"]).transpose(*others, "N", "time", "chi")
    for index in np.ndindex(data.shape[:-3]):
        block = data.values[index]
        known = np.isfinite(block).any(axis=2)
        shared = np.flatnonzero(known[known.any(axis=1)].all(axis=0))
        last = shared[-1] if shared.size else known.shape[1] - 1 - np.argmax(known[:, ::-1], axis=1)
        table = pd.DataFrame(block[np.arange(len(block)), last], index=data["N"].values, columns=data["chi"].values)
        yield place_at(dataset, others, index), float(data["time"].values[last]) if shared.size else np.nan, table
