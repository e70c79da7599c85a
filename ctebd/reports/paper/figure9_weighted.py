"""Figures 9a and 9c again, with the weighted norm beside the paper's."""

from functools import partial

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ctebd.reports import style
from ctebd.reports.paper import figure9, layout
from ctebd.reports.paper.claims import Claim
from ctebd.reports.paper.data import Data, values

CLAIMS: list[Claim] = []  # the figure is ours, and the paper says nothing of it
NORMS = {"l2": "paper's norm", "weighted": "weighted"}


def draw(data: Data) -> Figure:
    panels: dict[str, layout.Panel] = {"a": partial(_bounds, key="chi"), "b": partial(_bounds, key="N"), "c": _triple}
    return layout.row("Our addition: Figures 9a and 9c with the weighted norm", data, panels)


def _bounds(axes: Axes, data: Data, key: str) -> str:
    for number, (method, label) in enumerate(NORMS.items()):
        table = figure9.bounds(data, method, key)
        layout.curve(axes, table[layout.COUNTED], number, label)
        layout.curve(axes, table[layout.WHOLE], number, "with round-off", marker="+x"[number], linestyle=":", lw=0.7)
    layout.finish(axes, layout.CHI if key == "chi" else "N", "bound on the $L_1$ truncation error")
    if key == "N":
        return f"The same against N, at χ = {figure9.chi_against_n(data)}."
    settings = layout.parameters(data.run("9a"), "alpha", "beta", "dt")
    return f"The bound at t = 10N, for N = {figure9.longest(data, '9a')}, {settings}."


def _triple(axes: Axes, data: Data) -> str:
    chi = figure9.reference_chi(data)
    for number, sites in enumerate(values(data.runs("9c", method="l2", chi=chi), "N")[::-1]):
        for method, label in NORMS.items():
            ours = {"linestyle": "-", "markerfacecolor": style.COLOURS[number]}
            errors = figure9.triple_errors(data, method, sites)
            layout.curve(
                axes, errors, number, f"{label}, N = {sites}", **(ours if method != "l2" else {"linestyle": ":"})
            )
    layout.finish(axes, layout.CHI, r"largest error in $\langle\rho_l\,\rho_{l+1}\,\rho_{l+2}\rangle$", 0.3, ncols=1)
    settings = layout.parameters(data.run("9c"), "alpha", "beta", "dt")
    return (
        f"At t = N, for {settings}. Both norms are measured against the run at χ = {chi} in the paper's norm, "
        "so neither curve can fall below that run's own error."
    )
