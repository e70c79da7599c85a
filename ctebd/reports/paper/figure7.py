"""Figure 7: the steady state of a small chain."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from ctebd.reports import style
from ctebd.reports.paper import layout
from ctebd.reports.paper.claims import Verdict, claim, floor_from
from ctebd.reports.paper.data import Data, NotComputed

SHOWN = ["L1", "L2", "density", "current"]
CONVERGED_CHI = 20  # the paper's, in (b)
NOISE = 1e-14  # of the largest singular value: some fifty machine epsilons, which a whole vector cannot resolve


def _central_spectrum(run: xr.Dataset) -> pd.Series:
    spectrum = run["spectrum"].sel(bond=run["N"].item() // 2).isel(time=-1).to_series()
    return spectrum[spectrum > 0]


def _relative_spectrum(run: xr.Dataset) -> pd.Series:
    spectrum = _central_spectrum(run)
    return spectrum / spectrum.iloc[0]


def _against_chi(axes: Axes, data: Data) -> str:
    runs, steps = data.runs("7a", method="l2"), data.values("7a", "dt", method="l2")
    for dt, filled in ((steps[-1], True), (steps[0], False)):
        table = layout.final_errors(data, "7a", "chi", dt=dt)
        for number, name in enumerate(SHOWN):
            label = f"{layout.error_labels(data.sites('7a'))[name]}, δt = {dt:g}"
            face = style.COLOURS[number] if filled else "none"
            layout.curve(axes, table[name], number, label, markerfacecolor=face, linestyle="-" if filled else ":")
    layout.finish(axes, style.CHI, "error", headroom=0.3)
    return f"{layout.parameters(runs[0], 'N', 'alpha', 'beta')}. {layout.stopped(runs)}"


def _against_dt(axes: Axes, data: Data) -> str:
    chi = data.largest("7b", "chi", CONVERGED_CHI)
    table, runs = layout.final_errors(data, "7b", "dt", chi=chi)[SHOWN], data.runs("7b", method="l2", chi=chi)
    layout.draw_error_table(axes, table, data.sites("7b"))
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


def _whole_spectra(axes: Axes, data: Data) -> str:
    sizes = data.values("7d", "N")
    for row, size in enumerate(sizes[::-1]):
        for number, run in enumerate(data.runs("7d", N=size)):
            label = None if row else layout.parameters(run, "alpha", "beta")
            spectrum = _relative_spectrum(run).loc[: 0.8 * sizes[-1]]
            layout.curve(axes, spectrum, number, label, linestyle=":" if row else "-")
    axes.axhline(NOISE, color="0.6", linewidth=0.8, label="limit of resolution")
    style.whole_x(axes)
    layout.finish(axes, "index μ", "singular value over the largest", loc="upper right")
    dotted = "".join(f", and at N = {size} (dotted)" for size in sizes[:-1])
    return f"The same from the whole vector, solved from the master equation alone, at N = {sizes[-1]}{dotted}."


@claim("7a", "Trotter-limited at dt = 0.1", paper="from chi = 4")
def _limited_at_four(data: Data) -> Verdict:
    """L1 is at most twice the largest chi's, for every chi from 4 on"""
    errors = layout.final_errors(data, "7a", "chi", dt=0.1)["L1"]
    reached = floor_from(errors, claimed=4)
    measured = f"from chi = {reached}; L1 at chi = 4 is {errors[4] / errors.iloc[-1]:.2f} times the Trotter error"
    return measured, reached <= 4


@claim("7b", "The slope of the errors against dt", paper="2")
def _slope(data: Data) -> Verdict:
    """least squares gives 2 within 0.05, for all four"""
    table = layout.final_errors(data, "7b", "dt", chi=data.largest("7b", "chi", CONVERGED_CHI))[SHOWN]
    if len(table) < 3:
        raise NotComputed("7b")
    slopes = np.polyfit(np.log(table.index.to_numpy()), np.log(table.to_numpy()), 1)[0]
    measured = ", ".join(f"{name} {slope:.3f}" for name, slope in zip(("L1", "L2", "rho", "J"), slopes, strict=True))
    return measured, bool(np.all(np.abs(slopes - 2) <= 0.05))


@claim("7c", "The singular values are zero", paper="above mu = 11")
def _rank(data: Data) -> Verdict:
    """the last value above zero is at mu = N/2 + 1"""
    runs = data.runs("7c")
    ranks = {int(_central_spectrum(run).index[-1]) for run in runs}
    measured = f"above mu = {', '.join(map(str, sorted(ranks)))}, for {len(runs)} pairs of rates"
    return measured, ranks == {runs[0]["N"].item() // 2 + 1}


@claim("7c", "The same holds for the whole vector", paper="above mu = N/2 + 1")
def _rank_of_whole_vector(data: Data) -> Verdict:
    """no later value is over 1e-14 of the largest; on the shortest chain, where decay cannot hide it, that one is"""
    last, later = {}, {}
    for size in data.values("7d", "N"):
        spectra = [_relative_spectrum(run) for run in data.runs("7d", N=size)]
        last[size] = min(spectrum.get(size // 2 + 1, 0.0) for spectrum in spectra)
        later[size] = max(spectrum.get(size // 2 + 2, 0.0) for spectrum in spectra)
    measured = "; ".join(f"N = {size}: falls from {last[size]:.0e} or more to {later[size]:.0e}" for size in last)
    return measured, max(later.values()) <= NOISE < last[min(last)]


CLOSING = "The grids of χ and δt, the rates in (c), and (d) are ours."
ROW = layout.Row("Figure 7: the steady state", (_against_chi, _against_dt, _spectra, _whole_spectra), CLOSING)
