"""Figure 9: long chains away from the steady state. A second row repeats (a) and (c) with the weighted norm."""

from functools import partial

import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from ctebd.reports import style
from ctebd.reports.paper import layout
from ctebd.reports.paper.claims import Verdict, claim, late_share, within
from ctebd.reports.paper.data import Data, NotComputed, final, in_time
from ctebd.reports.paper.layout import BOUND, COUNTED, PART, WHOLE

LONGEST, REFERENCE_CHI = 50, 100  # the paper's N in (a) and (b), and its chi in (b) and (c)
PLATEAU = 6e-6  # of the bound in (b), in the paper
NORMS = {"l2": "paper's norm", "weighted": "weighted"}
TRIPLE = r"largest error in $\langle\rho_l\,\rho_{l+1}\,\rho_{l+2}\rangle$"


def _draw_bounds(axes: Axes, data: Data, method: str, key: str, number: int, label: str) -> None:
    """The final bounds of 9a by chi on the longest chain, or by N at one chi."""
    runs = data.runs("9a", method=method, **_fixed(data, key))
    table = pd.DataFrame({run[key].item(): {name: final(run, name) for name in (COUNTED, WHOLE)} for run in runs}).T
    if key == "chi":  # no line crosses a point that is missing
        table = table.reindex(table.index.union(data.missing("9a", "chi")))
    layout.curve(axes, table[WHOLE], number, label)
    layout.curve(axes, table[COUNTED], number, PART, marker="+x"[number], linestyle=":", linewidth=0.7)


def _gaps(data: Data) -> str:
    missing = data.missing("9a", "chi")
    return f" Not computed: χ = {', '.join(map(str, missing))}." if missing else ""


def _fixed(data: Data, key: str) -> dict[str, int]:
    """Against N, chi is the largest that was run on the shortest chain, and so on all."""
    chi = data.values("9a", "chi", N=data.sites("9a"))[-1]
    return {"N": data.largest("9a", "N", LONGEST)} if key == "chi" else {"chi": chi}


def _triple_errors(data: Data, method: str, sites: int) -> pd.Series:
    """By chi: the largest difference over the sites at t = N, from the paper's reference run."""
    chi = data.largest("9c", "chi", REFERENCE_CHI)
    reference = data.run("9c", method="l2", N=sites, chi=chi)["triple"].sel(time=sites)
    runs = [run for run in data.runs("9c", method=method, N=sites) if run["chi"] < chi]
    return pd.Series({run["chi"].item(): abs(run["triple"].sel(time=sites) - reference).max().item() for run in runs})


def _profile_run(data: Data) -> xr.Dataset:
    return data.run("9b", method="l2", N=data.largest("9b", "N", LONGEST), chi=data.largest("9b", "chi", REFERENCE_CHI))


def _bounds(axes: Axes, data: Data) -> str:
    _draw_bounds(axes, data, "l2", "chi", 0, f"against χ, {style.describe(_fixed(data, 'chi'))}")
    upper = axes.twiny()
    _draw_bounds(upper, data, "l2", "N", 1, f"against N, {style.describe(_fixed(data, 'N'))}")
    upper.set_xlabel("N")
    style.whole_x(upper)
    layout.finish(axes, style.CHI, BOUND)
    upper.autoscale_view()
    axes.legend(handles=[*axes.lines, *upper.lines], loc="lower right")
    settings = layout.parameters(data.run("9a"), "alpha", "beta", "dt")
    return f"The bound on the truncation error at t = 10N, for {settings}.{_gaps(data)}"


def _current(axes: Axes, data: Data) -> str:
    run = _profile_run(data)
    current = run["current"].dropna("time", how="all").dropna("bond", how="all").transpose("time", "bond")
    mesh = axes.pcolormesh(current["bond"], current["time"], current, cmap=style.COLOUR_MAP, rasterized=True)
    axes.figure.colorbar(mesh, ax=axes, label="current")
    axes.set(xlabel="bond", ylabel="time t")
    return f"The current at {layout.parameters(run, 'N', 'alpha', 'beta', 'chi', 'dt')}."


def _bound_in_time(axes: Axes, data: Data) -> str:
    run = _profile_run(data)
    layout.curve(axes, in_time(run, WHOLE), 0, BOUND)
    layout.curve(axes, in_time(run, COUNTED), 0, PART, marker="+", linestyle=":", linewidth=0.7)
    if not data.reduced:
        axes.axhline(PLATEAU, color="0.6", linewidth=0.8, label="the paper")
    layout.finish(axes, "time t", BOUND, loc="lower right")
    return f"The bound of the run in (b), which ends at {_with_part(run)}."


def _with_part(run: xr.Dataset) -> str:
    return f"{final(run, WHOLE):.1e} ({final(run, COUNTED):.1e} above round-off)"


def _triple(axes: Axes, data: Data) -> str:
    chi = data.largest("9c", "chi", REFERENCE_CHI)
    for number, sites in enumerate(data.values("9c", "N", method="l2", chi=chi)[::-1]):
        layout.curve(axes, _triple_errors(data, "l2", sites), number, f"N = {sites}")
    layout.finish(axes, style.CHI, TRIPLE)
    settings = layout.parameters(data.run("9c"), "alpha", "beta", "dt")
    return f"The largest difference over the sites from the run at χ = {chi}, at t = N, for {settings}."


def _weighted_bounds(axes: Axes, data: Data, key: str) -> str:
    for number, (method, label) in enumerate(NORMS.items()):
        _draw_bounds(axes, data, method, key, number, label)
    layout.finish(axes, style.CHI if key == "chi" else "N", "bound on the $L_1$ truncation error")
    fixed, settings = style.describe(_fixed(data, key)), layout.parameters(data.run("9a"), "alpha", "beta", "dt")
    if key == "N":
        return f"The same against N, at {fixed}."
    return f"The bound at t = 10N, for {fixed}, {settings}.{_gaps(data)}"


def _weighted_triple(axes: Axes, data: Data) -> str:
    chi = data.largest("9c", "chi", REFERENCE_CHI)
    for number, sites in enumerate(data.values("9c", "N", method="l2", chi=chi)[::-1]):
        for method, label in NORMS.items():
            dashes, face = (":", "none") if method == "l2" else ("-", style.COLOURS[number])
            errors = _triple_errors(data, method, sites)
            layout.curve(axes, errors, number, f"{label}, N = {sites}", linestyle=dashes, mfc=face)
    layout.finish(axes, style.CHI, TRIPLE, 0.3, ncols=1)
    settings = layout.parameters(data.run("9c"), "alpha", "beta", "dt")
    return (
        f"At t = N, for {settings}. Both norms are measured against the run at χ = {chi} in the paper's norm, "
        "so neither curve can fall below that run's own error."
    )


@claim("9a", "E_tr+ at N = 50, chi = 75", paper="below 1e-4")
def _small_bound(data: Data) -> Verdict:
    """the whole bound is below 1e-4"""
    sites, chi = data.largest("9a", "N", LONGEST), data.largest("9a", "chi", 75)
    run = data.run("9a", method="l2", N=sites, chi=chi)
    return f"{_with_part(run)} at N = {sites}, chi = {chi}", final(run, WHOLE) < 1e-4


@claim("9b", "E_tr+ levels off", paper="by t = 5N")
def _levels_off(data: Data) -> Verdict:
    """the second half of the run adds under 10%, also to the part whose growth early round-off would hide"""
    whole, part = (late_share(in_time(_profile_run(data), name)) for name in (WHOLE, COUNTED))
    return f"{whole:.1%} of it in the second half ({part:.1%} above round-off)", max(whole, part) < 0.1


@claim("9b", "The level of E_tr+", paper="6e-6")
def _level(data: Data) -> Verdict:
    """the whole bound is within a factor 2 of 6e-6"""
    run = _profile_run(data)
    return _with_part(run), within(final(run, WHOLE), PLATEAU, 2)


@claim("9c", "The error of the triple density at N = 100, chi = 50", paper="within 1e-5")
def _converged(data: Data) -> Verdict:
    """at every site, against chi = 100"""
    sites = data.largest("9c", "N", 100)
    errors = _triple_errors(data, "l2", sites)
    chi = max(errors.index, default=0) if data.reduced else 50
    if chi not in errors.index:
        raise NotComputed("9c")
    return f"{errors[chi]:.1e} at N = {sites}, chi = {chi}", errors[chi] < 1e-5


CLOSING = "All start from the empty chain. The grids and (d) are ours, as is δt in (b), which the paper omits."
ROW = layout.Row("Figure 9: long chains in time", (_bounds, _current, _triple, _bound_in_time), CLOSING)
WEIGHTED_PANELS = (partial(_weighted_bounds, key="chi"), partial(_weighted_bounds, key="N"), _weighted_triple)
WEIGHTED_ROW = layout.Row("Our addition: Figures 9a and 9c with the weighted norm", WEIGHTED_PANELS)
