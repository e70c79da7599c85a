"""Figure 6: the errors of a small chain on its way from empty to steady."""

import pandas as pd
from matplotlib.axes import Axes

from ctebd.reports import style
from ctebd.reports.paper import layout
from ctebd.reports.paper.claims import Verdict, claim, floor_from, late_share, within
from ctebd.reports.paper.data import Data
from ctebd.reports.paper.layout import WHOLE

CONVERGED_CHI = 100  # the paper takes this run's error for the Trotter error


def _errors(data: Data, panel: str) -> pd.DataFrame:
    """Of the panel's smallest chi."""
    return layout.errors(data.run(panel, method="l2"), data.run(panel, method="exact"))


def _early_errors(data: Data) -> pd.DataFrame:
    large = data.run("6b", method="l2", chi=data.largest("6b", "chi", CONVERGED_CHI))
    table = _errors(data, "6b").assign(trotter=large["normalised_l1_error"].to_series())
    return table.loc[: large["N"].item() / 2]


def _by_chi(data: Data) -> pd.DataFrame:
    data.run("6c", method="l2", chi=data.largest("6c", "chi", CONVERGED_CHI))  # without it there is no Trotter error
    return layout.final_errors(data, "6c", "chi")


def _whole_run(axes: Axes, data: Data) -> str:
    table = _errors(data, "6a")
    layout.draw_error_table(axes, table, data.sites("6a"))
    layout.curve(axes, table["L1 as evolved"], 0, "$L_1$, not normalised", marker="", linestyle=":")
    layout.finish(axes, "time t", "error", headroom=0.3)
    return layout.parameters(data.run("6a", method="l2"), "N", "alpha", "beta", "dt", "chi") + ", from the empty chain."


def _early(axes: Axes, data: Data) -> str:
    table, chi = _early_errors(data), data.largest("6b", "chi", CONVERGED_CHI)
    layout.draw_error_table(axes, table, data.sites("6b"))
    layout.curve(axes, table["trotter"], 6, "Trotter", marker="", linestyle="-", linewidth=3.5, alpha=0.5, zorder=1)
    layout.finish(axes, "time t", "error", headroom=0.3)
    axes.set_ylim(bottom=1e-5 * table["trotter"].max())
    return f"Early times, with the Trotter error: the $L_1$ error of a run at χ = {chi}."


def _against_chi(axes: Axes, data: Data) -> str:
    table = _by_chi(data)
    layout.draw_error_table(axes, table, data.sites("6c"), markevery=1)
    axes.axhline(table["L1"].iloc[-1], color="0.75", linewidth=0.6, zorder=0)
    style.log_x(axes, table.index.to_numpy())
    layout.finish(axes, style.CHI, "error", headroom=0.25)
    return "At t = N, against χ. The level line is the Trotter error."


@claim("6a", "The errors peak", paper="near t = N")
def _peak(data: Data) -> Verdict:
    """the largest L1 lies between N/2 and 2N"""
    peak = _errors(data, "6a")["L1"].idxmax() / data.sites("6a")
    return f"t = {peak:.2f} N", within(peak, 1, 2)


@claim("6a", "L1 is close to 2^(N/2) L2", paper="close")
def _close_to_l2(data: Data) -> Verdict:
    """the median over the times is at least a third of it"""
    table = _errors(data, "6a")
    share = (table["L1"] / table["L2"]).median() / 2 ** (data.sites("6a") / 2)
    return f"{share:.2f} of it", within(share, 1, 3)


@claim("6a", "E_tr+ lies above L1", paper="above")
def _bound_above(data: Data) -> Verdict:
    """at every time from N/2 on, normalised or not"""
    table = _errors(data, "6a").loc[data.sites("6a") / 2 :]
    least = (table[WHOLE] / table[["L1", "L1 as evolved"]].max(axis="columns")).min()
    return f"at least {least:.3g} times L1", least >= 1


@claim("6a", "E_tr+ levels off", paper="after a few N")
def _levels_off(data: Data) -> Verdict:
    """the second half of the run adds under 10%"""
    bound = _errors(data, "6a")[WHOLE]
    return f"{bound.iloc[-1]:.2e}, {late_share(bound):.1%} of it in the second half", late_share(bound) < 0.1


@claim("6b", "L1 follows the Trotter error until truncation takes over", paper="follows")
def _follows_trotter(data: Data) -> Verdict:
    """within 10% of it from the first time; by t = N/2 over twice it, with E_tr+ above it too"""
    table = _early_errors(data)
    ratio = table["L1"] / table["trotter"]
    following = ratio.index[((ratio - 1).abs() <= 0.1).cummin()]
    if following.empty:
        return f"{ratio.iloc[0]:.3g} times it at the first time", False
    measured = f"follows it to t = {following[-1]:g}, and is {ratio.iloc[-1]:.3g} times it at t = {ratio.index[-1]:g}"
    return measured, ratio.iloc[-1] > 2 and table[WHOLE].iloc[-1] > table["trotter"].iloc[-1]


@claim("6c", "L1 and L2 fall to the Trotter error", paper="monotonically")
def _monotonic(data: Data) -> Verdict:
    """neither rises by over 1% with chi, and L1 comes within a factor 2 of the largest chi's before that chi"""
    table = _by_chi(data)[["L1", "L2"]]
    rise, reached = (table / table.shift()).max().max(), floor_from(table["L1"])
    measured = f"largest ratio to the chi before {rise:.3f}; at {table['L1'].iloc[-1]:.1e} from chi = {reached}"
    return measured, rise <= 1.01 and reached < table.index[-1]


CLOSING = "Errors are those of the normalised vector, against the exact one. The grids of times and of χ are ours."
ROW = layout.Row("Figure 6: errors in time", (_whole_run, _early, _against_chi), CLOSING)
