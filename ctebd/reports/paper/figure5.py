"""Figure 5: the SVD against non-negative factorisation, on ten sites."""

from functools import partial

import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from ctebd.reports import style
from ctebd.reports.paper import layout
from ctebd.reports.paper.claims import ROUND_OFF, Verdict, claim, within
from ctebd.reports.paper.data import Data, final, in_time

METHODS = {"svd": "SVD", "nmf-l1": "NMF"}


def _by_chi(data: Data, method: str, name: str) -> pd.Series:
    return pd.Series({run["chi"].item(): final(run, name) for run in data.runs("5a", method=method)})


def _run(data: Data, panel: str, method: str) -> xr.Dataset:
    return data.run(panel, method=method, merge=data.sites(panel) // 2 if panel == "5b" else 1)


def _bound_per_step(run: xr.Dataset) -> pd.Series:
    bound = in_time(run, layout.WHOLE)
    return (bound.diff() / bound.index.to_series().diff() * run["dt"].item()).dropna()


def _steady(axes: Axes, data: Data) -> str:
    bound = 2 ** (data.sites("5a") / 2) * _by_chi(data, "svd", "l2_error")
    negativity = _by_chi(data, "svd", "negativity")
    layout.curve(axes, _by_chi(data, "svd", "l1_error"), 0, "SVD")
    layout.curve(axes, _by_chi(data, "nmf-l1", "l1_error"), 2, "NMF", marker="D")
    layout.curve(axes, bound, 1, "$2^{N/2} L_2$, SVD", marker="")
    layout.curve(axes, negativity.where(negativity > ROUND_OFF), 3, "negativity, SVD", marker="x", linestyle="none")
    layout.finish(axes, style.CHI, "$L_1$ error", loc="lower left")
    return f"The steady state at {layout.parameters(data.run('5a'), 'N', 'alpha', 'beta')}, cut at the centre only."


def _evolution(axes: Axes, data: Data, panel: str) -> str:
    for number, (method, name) in zip((0, 2), METHODS.items(), strict=True):
        run = _run(data, panel, method)
        layout.curve(axes, in_time(run, "l1_error").iloc[1:], number, f"{name}, true error", linestyle="-")
        dashes = "--" if method == "svd" else ":"
        layout.curve(axes, _bound_per_step(run), number, f"{name}, bound per step", marker="", linestyle=dashes)
    layout.finish(axes, "time t", "$L_1$ error", loc="lower right")
    settings = layout.parameters(run, "alpha", "beta", "chi", "dt")
    at_centre = f"From the uniform distribution at {settings}, cut at the centre."
    return at_centre if panel == "5b" else "The same, cut at every bond."


@claim("5a", "The SVD is exact above chi = 5", paper="machine precision")
def _svd_exact(data: Data) -> Verdict:
    """L1 below 1e-12 for every chi > N/2"""
    errors, half = _by_chi(data, "svd", "l1_error"), data.sites("5a") // 2
    worst = errors.loc[half + 1 :].max()
    return f"at most {worst:.1e} above chi = {half}", worst < ROUND_OFF


@claim("5a", "NMF levels off", paper="above 1e-3")
def _nmf_levels_off(data: Data) -> Verdict:
    """L1 above 1e-3 at every chi"""
    errors = _by_chi(data, "nmf-l1", "l1_error")
    return f"smallest error {errors.min():.1e}, at chi = {errors.idxmin()}", errors.min() > 1e-3


@claim("5a", "The SVD gives negative entries", paper="only at chi = 2")
def _negative_at_two(data: Data) -> Verdict:
    """negativity above 1e-12"""
    negativity = _by_chi(data, "svd", "negativity")
    found = negativity.index[negativity > ROUND_OFF].tolist()
    return f"at chi = {', '.join(map(str, found))}" if found else "at no chi", found == [2]


def _ratio(data: Data, start: float, stop: float) -> float:
    """The median of NMF's bound per step over the SVD's, in a share of the run."""
    ratio = _bound_per_step(_run(data, "5b", "nmf-l1")) / _bound_per_step(_run(data, "5b", "svd"))
    return float(ratio.loc[start * ratio.index[-1] : stop * ratio.index[-1]].median())


@claim("5b", "NMF is far worse early", paper="far worse")
def _far_worse_early(data: Data) -> Verdict:
    """median ratio of the bounds per step above 100, in the first twentieth of the run"""
    ratio = _ratio(data, 0, 0.05)
    return f"{ratio:.3g} times", ratio > 100


@claim("5b", "NMF is worse per step later", paper="about 10 times")
def _ten_times_later(data: Data) -> Verdict:
    """median ratio of the bounds per step within a factor 3 of 10, in the second half"""
    ratio = _ratio(data, 0.5, 1)
    return f"{ratio:.3g} times", within(ratio, 10, 3)


@claim("5c", "Cutting every bond is worse for both", paper="a little")
def _a_little_worse(data: Data) -> Verdict:
    """mean L1 over time 1 to 5 times that of 5b, for both"""
    ratios = {
        name: in_time(_run(data, "5c", method), "l1_error").mean()
        / in_time(_run(data, "5b", method), "l1_error").mean()
        for method, name in METHODS.items()
    }
    measured = ", ".join(f"{name} {ratio:.2f} times" for name, ratio in ratios.items())
    return measured, all(1 < ratio <= 5 for ratio in ratios.values())


@claim("5c", "The SVD gives no negative probability", paper="none")
def _never_negative(data: Data) -> Verdict:
    """negativity at most 1e-12 after every step of 5b and 5c"""
    worst = max(in_time(_run(data, panel, "svd"), "negativity").max() for panel in ("5b", "5c"))
    return f"largest negativity {worst:.1e}", worst <= ROUND_OFF


PANELS = (_steady, partial(_evolution, panel="5b"), partial(_evolution, panel="5c"))
ROW = layout.Row("Figure 5: SVD and non-negative factorisation", PANELS)
