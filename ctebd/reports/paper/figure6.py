"""Figure 6: the errors of a small chain on its way from empty to steady."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ctebd.reports import style
from ctebd.reports.paper import layout
from ctebd.reports.paper.claims import Claim, Verdict, floor_from, late_share, within
from ctebd.reports.paper.data import Data, NotComputed, values
from ctebd.reports.paper.layout import COUNTED, WHOLE


def draw(data: Data) -> Figure:
    closing = "Errors are those of the normalised vector, against the exact one. The grids of times and of χ are ours."
    return layout.row("Figure 6: errors in time", data, {"a": _whole_run, "b": _early, "c": _against_chi}, closing)


def _errors(data: Data, panel: str) -> pd.DataFrame:
    """Of the panel's smallest chi."""
    return layout.errors(data.run(panel, method="l2"), data.run(panel, method="exact"))


def _large_chi(data: Data, panel: str) -> int:
    return data.choose(100, values(data.runs(panel, method="l2"), "chi"))


def _early_errors(data: Data) -> pd.DataFrame:
    large = data.run("6b", method="l2", chi=_large_chi(data, "6b"))
    table = _errors(data, "6b").assign(trotter=large["normalised_l1_error"].to_series())
    return table.loc[: large["N"].item() / 2]


def _by_chi(data: Data) -> pd.DataFrame:
    table = layout.final_errors(data.runs("6c", method="l2"), data.run("6c", method="exact"), "chi")
    if _large_chi(data, "6c") not in table.index:
        raise NotComputed("6c")
    return table


def _sites(data: Data, panel: str) -> int:
    return data.run(panel)["N"].item()


def _whole_run(axes: Axes, data: Data) -> str:
    table = _errors(data, "6a")
    layout.draw_error_table(axes, table, _sites(data, "6a"))
    layout.curve(axes, table["L1 as evolved"], 0, "$L_1$, not normalised", marker="", linestyle=":")
    layout.finish(axes, "time t", "error", headroom=0.3)
    return layout.parameters(data.run("6a", method="l2"), "N", "alpha", "beta", "dt", "chi") + ", from the empty chain."


def _early(axes: Axes, data: Data) -> str:
    table = _early_errors(data)
    layout.draw_error_table(axes, table, _sites(data, "6b"))
    layout.curve(axes, table["trotter"], 6, "Trotter", marker="", linestyle="-", linewidth=3.5, alpha=0.5, zorder=1)
    layout.finish(axes, "time t", "error", headroom=0.3)
    axes.set_ylim(bottom=1e-5 * table["trotter"].max())
    return f"Early times, with the Trotter error: the $L_1$ error of a run at χ = {_large_chi(data, '6b')}."


def _against_chi(axes: Axes, data: Data) -> str:
    table = _by_chi(data)
    layout.draw_error_table(axes, table, _sites(data, "6c"), markevery=1)
    axes.axhline(table["L1"].iloc[-1], color="0.75", linewidth=0.6, zorder=0)
    style.log_x(axes, table.index.to_numpy())
    layout.finish(axes, layout.CHI, "error", headroom=0.25)
    return "At t = N, against χ. The level line is the Trotter error."


def _peak(data: Data) -> Verdict:
    peak = _errors(data, "6a")["L1"].idxmax() / _sites(data, "6a")
    return f"t = {peak:.2f} N", within(peak, 1, 2)


def _close_to_l2(data: Data) -> Verdict:
    table = _errors(data, "6a")
    share = (table["L1"] / table["L2"]).median() / 2 ** (_sites(data, "6a") / 2)
    return f"{share:.2f} of it", within(share, 1, 3)


def _bound_above(data: Data) -> Verdict:
    table = _errors(data, "6a").loc[_sites(data, "6a") / 2 :]
    least = (table[COUNTED] / table[["L1", "L1 as evolved"]].max(axis="columns")).min()
    return f"at least {least:.3g} times L1", least >= 1


def _levels_off(data: Data) -> Verdict:
    bound = _errors(data, "6a")[COUNTED]
    return f"{bound.iloc[-1]:.2e}, {late_share(bound):.1%} of it in the second half", late_share(bound) < 0.1


def _follows_trotter(data: Data) -> Verdict:
    table = _early_errors(data)
    ratio = table["L1"] / table["trotter"]
    following = ratio.index[((ratio - 1).abs() <= 0.1).cummin()]
    if following.empty:
        return f"{ratio.iloc[0]:.3g} times it at the first time", False
    measured = f"follows it to t = {following[-1]:g}, and is {ratio.iloc[-1]:.3g} times it at t = {ratio.index[-1]:g}"
    return measured, ratio.iloc[-1] > 2 and table[WHOLE].iloc[-1] > table["trotter"].iloc[-1]


def _monotonic(data: Data) -> Verdict:
    table = _by_chi(data)[["L1", "L2"]]
    rise, reached = (table / table.shift()).max().max(), floor_from(table["L1"])
    measured = f"largest ratio to the chi before {rise:.3f}; at {table['L1'].iloc[-1]:.1e} from chi = {reached}"
    return measured, rise <= 1.01 and reached < table.index[-1]


CLAIMS = [
    Claim("6a", "The errors peak", "near t = N", "the largest L1 lies between N/2 and 2N", _peak),
    Claim(
        "6a", "L1 is close to 2^(N/2) L2", "close", "the median over the times is at least a third of it", _close_to_l2
    ),
    Claim("6a", "E_tr+ lies above L1", "above", "at every time from N/2 on, normalised or not", _bound_above),
    Claim("6a", "E_tr+ levels off", "after a few N", "the second half of the run adds under 10%", _levels_off),
    Claim(
        "6b",
        "L1 follows the Trotter error until truncation takes over",
        "follows",
        "within 10% of it from the first time; by t = N/2 over twice it, with E_tr+ above it too",
        _follows_trotter,
    ),
    Claim(
        "6c",
        "L1 and L2 fall to the Trotter error",
        "monotonically",
        "neither rises by over 1% with chi, and L1 comes within a factor 2 of the largest chi's before that chi",
        _monotonic,
    ),
]
