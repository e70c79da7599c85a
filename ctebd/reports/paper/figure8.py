"""Figure 8: the steady state of long chains."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ctebd.reports import lambda_fit, style
from ctebd.reports.paper import layout
from ctebd.reports.paper.claims import Verdict, claim
from ctebd.reports.paper.data import Data, NotComputed, final

IN_PAPER = {"a": 1.0770, "b": 11.7797}
TARGETS = (1e-3, 1e-6, 1e-9)  # of Lambda in (c)
FROM_THE_EXIT = 3  # site 197 of 200


def _density_errors(data: Data, method: str = "l2") -> pd.DataFrame:
    """By chi and site."""
    exact = data.run("8a", method="exact")["density"].isel(time=-1)
    runs = data.runs("8a", method=method)
    return pd.DataFrame({run["chi"].item(): abs(run["density"].isel(time=-1) - exact).to_series() for run in runs}).T


def _trotter_error(data: Data, site: int) -> float:
    """Scaled from a run whose step is so coarse, and whose norm so much better, that truncation adds little."""
    fine, coarse = (data.run("8a", method=method)["dt"].item() for method in ("l2", "damped"))
    return float(_density_errors(data, "damped")[site].iloc[-1] * (fine / coarse) ** 2)


def _lambdas(data: Data) -> pd.DataFrame:
    """By N and chi."""
    return pd.Series({(run["N"].item(), run["chi"].item()): final(run, "Lambda") for run in data.runs("8b")}).unstack()


def _fit(data: Data) -> dict[str, Any]:
    fit = lambda_fit.fit(_lambdas(data))
    if "a" not in fit:
        raise NotComputed("8b")
    return fit


def _chi_needed(table: pd.DataFrame, target: float) -> pd.Series:
    """By N, interpolated in log Lambda."""
    logs = {size: -np.log(row[row > 0]) for size, row in table.iterrows()}
    found = {size: np.interp(-np.log(target), row, row.index, left=np.nan, right=np.nan) for size, row in logs.items()}
    return pd.Series(found).dropna()


def _density(axes: Axes, data: Data) -> str:
    errors, runs = _density_errors(data), data.runs("8a", method="l2")
    site = errors.columns[-1] - FROM_THE_EXIT
    layout.curve(axes, errors[site], 0, f"site {site}")
    layout.curve(axes, errors.max(axis="columns"), 1, "the worst site")
    axes.axhline(_trotter_error(data, site), color="0.6", linewidth=0.8, label=f"Trotter error at site {site}")
    layout.finish(axes, style.CHI, "error in the density")
    settings = layout.parameters(runs[0], "N", "alpha", "beta", "dt")
    coarse = layout.parameters(data.run("8a", method="damped"), "dt")
    return f"{settings}. {layout.stopped(runs)} The Trotter error is scaled by δt² from a damped run at {coarse}."


def _lambda(axes: Axes, data: Data) -> str:
    lambda_fit.draw_lambda(axes, _lambdas(data), _fit(data))
    rates = layout.parameters(data.run("8b"), "alpha", "beta")
    return f"Exact steady states at {rates}. The lines are the fit to the filled markers."


def _needed(axes: Axes, data: Data) -> str:
    table, fit = _lambdas(data), _fit(data)
    sizes = table.index.to_numpy()
    for number, target in enumerate(TARGETS):
        needed, look = _chi_needed(table, target), style.look(number, linestyle="none")
        axes.plot(needed.index, needed, label=f"Λ = $10^{{{np.log10(target):.0f}}}$", **look)
        law = (sizes * np.log(fit["a"]) + np.log(fit["prefactor"] / target)) / np.log(fit["b"])
        axes.plot(sizes, law, color=look["color"], linewidth=0.6)
    axes.set(xlabel="N", ylabel="χ needed", ylim=(0, None))
    style.legend(axes, loc="lower right")
    return "The χ at which Λ falls to a given value, interpolated from (b), with the same fit."


def _window(axes: Axes, data: Data, name: str) -> str:
    axes.axhline(IN_PAPER[name], color="0.6", linewidth=0.8, label="the paper")
    lambda_fit.draw_windows(axes, lambda_fit.windows(_lambdas(data)), _fit(data), name)
    return "The fitted a, for windows of two neighbouring N with χ from 2 up." if name == "a" else "The same for b."


@claim("8a", "The density at site 197 is Trotter-limited", paper="from chi = 7")
def _limited_at_seven(data: Data) -> Verdict:
    """for every chi from 7 on, its error is at most twice the Trotter error, scaled by dt^2 from a coarse step"""
    table = _density_errors(data)
    site = table.columns[-1] - FROM_THE_EXIT
    errors, trotter = table[site].loc[7:], _trotter_error(data, site)
    if 7 not in errors.index:
        raise NotComputed("8a")
    found = ", ".join(f"{error:.1e} at chi = {chi}" for chi, error in errors.items())
    worst = table.loc[7].idxmax()
    on_worst = " and ".join(f"{error:.1e}" for error in table[worst].loc[7:])
    beside = f"On the worst site, {worst}: {on_worst}, where it is {_trotter_error(data, worst):.1e}"
    return f"{found}; the Trotter error is {trotter:.1e}. {beside}", bool((errors <= 2 * trotter).all())


@claim("8b", "a in Lambda = a^N b^-chi", paper="1.0770")
def _a(data: Data) -> Verdict:
    """within 0.001, fitted with a prefactor on the two largest N, for chi from 2 to N/8"""
    fit = _fit(data)
    measured = "{a:.5f} on N = {N_min}, {N_max}, chi = {chi_min} to {chi_max}".format(**fit)
    return measured, abs(fit["a"] - IN_PAPER["a"]) <= 1e-3


@claim("8b", "b in Lambda = a^N b^-chi", paper="11.7797")
def _b(data: Data) -> Verdict:
    """within 1%, fitted with a prefactor on the two largest N, for chi from 2 to N/8"""
    fit = _fit(data)
    return "{b:.3f}, with a prefactor of {prefactor:.2f}".format(**fit), abs(fit["b"] / IN_PAPER["b"] - 1) <= 0.01


@claim("8c", "The chi needed for a given Lambda grows with N", paper="linearly")
def _linear(data: Data) -> Verdict:
    """the last slope is within 20% of the first, for Lambda = 1e-3, 1e-6 and 1e-9, where chi is at most N/4"""
    curves = [_chi_needed(_lambdas(data), target) for target in TARGETS]
    curves = [curve[curve <= curve.index / 4] for curve in curves]
    slopes = [np.diff(curve) / np.diff(curve.index) for curve in curves if len(curve) >= 3]
    if not slopes:
        raise NotComputed("8c")
    ratios = [slope[-1] / slope[0] for slope in slopes]
    measured = "last slope over first: " + ", ".join(f"{ratio:.2f}" for ratio in ratios)
    return measured, all(abs(ratio - 1) <= 0.2 for ratio in ratios)


PANELS = (_density, _lambda, _needed, partial(_window, name="a"), partial(_window, name="b"))
ROW = layout.Row("Figure 8: long chains in the steady state", PANELS, "The grids, and (d) and (e), are ours.")
