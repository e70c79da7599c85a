"""Figure 9: long chains away from the steady state."""

import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ctebd.reports import style
from ctebd.reports.paper import layout
from ctebd.reports.paper.claims import Claim, Verdict, late_share, within
from ctebd.reports.paper.data import Data, NotComputed, final, in_time, values
from ctebd.reports.paper.layout import BOUND, COUNTED, WHOLE


def draw(data: Data) -> Figure:
    closing = "All start from the empty chain. The grids are ours, and so is δt in (b), which the paper does not give."
    return layout.row("Figure 9: long chains in time", data, {"a": _bounds, "b": _current, "c": _triple}, closing)


def longest(data: Data, panel: str) -> int:
    return data.choose(100 if panel == "9c" else 50, values(data.runs(panel), "N"))


def chi_against_n(data: Data) -> int:
    """The largest chi that was run on the shortest chain, and so on all."""
    return values(data.runs("9a", N=data.run("9a")["N"].item()), "chi")[-1]


def bounds(data: Data, method: str, key: str) -> pd.DataFrame:
    """The final bounds of 9a by chi on the longest chain, or by N at one chi."""
    fixed = {"N": longest(data, "9a")} if key == "chi" else {"chi": chi_against_n(data)}
    runs = data.runs("9a", method=method, **fixed)
    return pd.DataFrame({run[key].item(): {name: final(run, name) for name in (COUNTED, WHOLE)} for run in runs}).T


def reference_chi(data: Data) -> int:
    return data.choose(100, values(data.runs("9c"), "chi"))


def triple_errors(data: Data, method: str, sites: int) -> pd.Series:
    """By chi: the largest difference over the sites at t = N, from the paper's reference run."""
    chi = reference_chi(data)
    reference = data.run("9c", method="l2", N=sites, chi=chi)["triple"].sel(time=sites)
    runs = [run for run in data.runs("9c", method=method, N=sites) if run["chi"] < chi]
    return pd.Series({run["chi"].item(): abs(run["triple"].sel(time=sites) - reference).max().item() for run in runs})


def _profile_run(data: Data) -> xr.Dataset:
    return data.run("9b", method="l2", N=longest(data, "9b"), chi=data.choose(100, values(data.runs("9b"), "chi")))


def _bounds(axes: Axes, data: Data) -> str:
    by_chi, by_n = bounds(data, "l2", "chi"), bounds(data, "l2", "N")
    upper = axes.twiny()
    layout.curve(axes, by_chi[COUNTED], 0, f"against χ, N = {longest(data, '9a')}")
    layout.curve(axes, by_chi[WHOLE], 0, "with round-off", marker="+", linestyle=":", linewidth=0.7)
    layout.curve(upper, by_n[COUNTED], 1, f"against N, χ = {chi_against_n(data)}")
    layout.curve(upper, by_n[WHOLE], 1, "with round-off", marker="x", linestyle=":", linewidth=0.7)
    upper.set_xlabel("N")
    style.whole_x(upper)
    layout.finish(axes, layout.CHI, BOUND)
    upper.autoscale_view()
    axes.legend(handles=[*axes.lines, *upper.lines], loc="lower right")
    return (
        f"The bound on the truncation error at t = 10N, for {layout.parameters(data.run('9a'), 'alpha', 'beta', 'dt')}."
    )


def _current(axes: Axes, data: Data) -> str:
    run = _profile_run(data)
    current = run["current"].dropna("time", how="all").dropna("bond", how="all").transpose("time", "bond")
    mesh = axes.pcolormesh(current["bond"], current["time"], current, cmap=style.COLOUR_MAP, rasterized=True)
    axes.figure.colorbar(mesh, ax=axes, label="current")
    axes.set(xlabel="bond", ylabel="time t")
    return (
        f"The current at {layout.parameters(run, 'N', 'alpha', 'beta', 'chi', 'dt')}. The bound ends at "
        f"{final(run, COUNTED):.1e}, or {final(run, WHOLE):.1e} with round-off."
    )


def _triple(axes: Axes, data: Data) -> str:
    for number, sites in enumerate(values(data.runs("9c", method="l2", chi=reference_chi(data)), "N")[::-1]):
        layout.curve(axes, triple_errors(data, "l2", sites), number, f"N = {sites}")
    layout.finish(axes, layout.CHI, r"largest error in $\langle\rho_l\,\rho_{l+1}\,\rho_{l+2}\rangle$")
    settings = layout.parameters(data.run("9c"), "alpha", "beta", "dt")
    return f"The largest difference over the sites from the run at χ = {reference_chi(data)}, at t = N, for {settings}."


def _small_bound(data: Data) -> Verdict:
    sites, chi = longest(data, "9a"), data.choose(75, values(data.runs("9a"), "chi"))
    run = data.run("9a", method="l2", N=sites, chi=chi)
    measured = f"{final(run, COUNTED):.1e} ({final(run, WHOLE):.1e} with round-off) at N = {sites}, chi = {chi}"
    return measured, final(run, COUNTED) < 1e-4


def _levels_off(data: Data) -> Verdict:
    share = late_share(in_time(_profile_run(data), COUNTED))
    return f"{share:.1%} of it in the second half", share < 0.1


def _level(data: Data) -> Verdict:
    run = _profile_run(data)
    return f"{final(run, COUNTED):.1e} ({final(run, WHOLE):.1e} with round-off)", within(final(run, COUNTED), 6e-6, 2)


def _converged(data: Data) -> Verdict:
    sites = longest(data, "9c")
    errors = triple_errors(data, "l2", sites)
    chi = data.choose(50, errors.index)
    if chi not in errors.index:
        raise NotComputed("9c")
    return f"{errors[chi]:.1e} at N = {sites}, chi = {chi}", errors[chi] < 1e-5


CLAIMS = [
    Claim("9a", "E_tr+ at N = 50, chi = 75", "below 1e-4", "its part above round-off is below 1e-4", _small_bound),
    Claim("9b", "E_tr+ levels off", "by t = 5N", "the second half of the run adds under 10%", _levels_off),
    Claim("9b", "The level of E_tr+", "6e-6", "its part above round-off is within a factor 2 of 6e-6", _level),
    Claim(
        "9c",
        "The error of the triple density at N = 100, chi = 50",
        "within 1e-5",
        "at every site, against chi = 100",
        _converged,
    ),
]
