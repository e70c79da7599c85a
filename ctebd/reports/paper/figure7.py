"""Figure 7: the steady state of a small chain."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ctebd.reports import style
from ctebd.reports.paper import layout
from ctebd.reports.paper.claims import Claim, Verdict, floor_from
from ctebd.reports.paper.data import Data, NotComputed, values

SHOWN = ["L1", "L2", "density", "current"]


def draw(data: Data) -> Figure:
    closing = "The grids of χ and δt, and the rates in (c), are ours."
    return layout.row("Figure 7: the steady state", data, {"a": _against_chi, "b": _against_dt, "c": _spectra}, closing)


def _by_chi(data: Data, dt: float) -> pd.DataFrame:
    return layout.final_errors(data.runs("7a", method="l2", dt=dt), data.run("7a", method="exact"), "chi")[SHOWN]


def _converged_runs(data: Data) -> list[xr.Dataset]:
    return data.runs("7b", method="l2", chi=data.choose(20, values(data.runs("7b"), "chi")))


def _by_dt(data: Data) -> pd.DataFrame:
    return layout.final_errors(_converged_runs(data), data.run("7b", method="exact"), "dt")[SHOWN]


def _central_spectrum(run: xr.Dataset) -> pd.Series:
    spectrum = run["spectrum"].sel(bond=run["N"].item() // 2).isel(time=-1).to_series()
    return spectrum[spectrum > 0]


def _against_chi(axes: Axes, data: Data) -> str:
    runs = data.runs("7a", method="l2")
    steps = values(runs, "dt")
    for dt, filled in ((steps[-1], True), (steps[0], False)):
        table = _by_chi(data, dt)
        for number, name in enumerate(SHOWN):
            label = f"{layout.error_labels(runs[0]['N'].item())[name]}, δt = {dt:g}"
            face = style.COLOURS[number] if filled else "none"
            layout.curve(axes, table[name], number, label, markerfacecolor=face, linestyle="-" if filled else ":")
    layout.finish(axes, layout.CHI, "error", headroom=0.3)
    return f"{layout.parameters(runs[0], 'N', 'alpha', 'beta')}. {layout.stopped(runs)}"


def _against_dt(axes: Axes, data: Data) -> str:
    table, runs = _by_dt(data), _converged_runs(data)
    layout.draw_error_table(axes, table, runs[0]["N"].item())
    steps = table.index.to_numpy()
    guide = 3 * table["L1"].iloc[-1] * (steps / steps[-1]) ** 2
    axes.plot(steps, guide, color="0.6", linewidth=0.8, label="slope 2")
    style.log_x(axes, steps)
    layout.finish(axes, "time step δt", "error", loc="lower right")
    return f"The same at {layout.parameters(runs[0], 'chi')}. {layout.stopped(runs)}"


def _spectra(axes: Axes, data: Data) -> str:
    runs = data.runs("7c")
    for number, run in enumerate(runs):
        layout.curve(axes, _central_spectrum(run), number, layout.parameters(run, "alpha", "beta"))
    style.whole_x(axes)
    layout.finish(axes, "index μ", "singular value", loc="lower left")
    return f"The exact steady state at {layout.parameters(runs[0], 'N')}, cut at the centre. Further values are zero."


def _limited_at_four(data: Data) -> Verdict:
    errors = _by_chi(data, 0.1)["L1"]
    if errors.index[-1] <= 4 or 4 not in errors.index:
        raise NotComputed("7a")
    reached = floor_from(errors)
    return (
        f"from chi = {reached}; L1 at chi = 4 is {errors[4] / errors.iloc[-1]:.2f} times the Trotter error",
        reached <= 4,
    )


def _slope(data: Data) -> Verdict:
    table = _by_dt(data)
    if len(table) < 3:
        raise NotComputed("7b")
    slopes = np.polyfit(np.log(table.index.to_numpy()), np.log(table.to_numpy()), 1)[0]
    measured = ", ".join(f"{name} {slope:.3f}" for name, slope in zip(("L1", "L2", "rho", "J"), slopes, strict=True))
    return measured, bool(np.all(np.abs(slopes - 2) <= 0.05))


def _rank(data: Data) -> Verdict:
    runs = data.runs("7c")
    ranks = {int(_central_spectrum(run).index[-1]) for run in runs}
    measured = f"above mu = {', '.join(map(str, sorted(ranks)))}, for {len(runs)} pairs of rates"
    return measured, ranks == {runs[0]["N"].item() // 2 + 1}


CLAIMS = [
    Claim(
        "7a",
        "Trotter-limited at dt = 0.1",
        "from chi = 4",
        "L1 is at most twice the largest chi's, for every chi from 4 on",
        _limited_at_four,
    ),
    Claim("7b", "The slope of the errors against dt", "2", "least squares gives 2 within 0.05, for all four", _slope),
    Claim("7c", "The singular values are zero", "above mu = 11", "the last value above zero is at mu = N/2 + 1", _rank),
]
