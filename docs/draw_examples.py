"""Run the studies in config/examples/ and draw their pictures for the manual.

python docs/draw_examples.py [NAME ...]
"""

import sys
from contextlib import chdir
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import ctebd
from ctebd.reports import graph, histories, lattice
from ctebd.reports.style import log_x, paper_style
from ctebd.study import load_study

DOCS = Path(__file__).resolve().parent
EXAMPLES = DOCS.parent / "config" / "examples"
DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))


def colour_map(axes, values, x, y, label):
    values.plot(ax=axes, x=x, y=y, cbar_kwargs={"label": label})
    axes.set_title("")


def curves(axes, values, along, label):
    (x,) = set(values.dims) - {along}
    for dashes, value in zip(DASHES, values[along].values, strict=False):
        axes.plot(values[x], values.sel({along: value}), linestyle=dashes, label=f"{along} = {value:g}")
    axes.set(xlabel=x, ylabel=label)
    axes.legend()


def phase_diagram(ds, left, right):
    steady = ds.isel(time=-1)
    colour_map(left, steady.density.sel(site=ds.N.item() // 2), "alpha", "beta", "density in the middle")
    colour_map(right, steady.current.mean("bond"), "alpha", "beta", "current")


def slow_bond(ds, left, right):
    steady = ds.isel(time=-1)
    curves(left, steady.density, "slow", "density")
    right.plot(ds.slow, steady.current.mean("bond"), "o-")
    right.set(xlabel="rate of the slow bond", ylabel="current")


def traffic_light(ds, left, right):
    colour_map(left, ds.density, "site", "time", "density")
    right.plot(ds.time, ds.current.sel(bond=ds.N.item() // 2), label="at the light")
    right.plot(ds.time, ds.current.isel(bond=-1), "--", label="at the exit")
    right.set(xlabel="time", ylabel="current", ylim=(0, 1.15))
    right.legend(loc="upper left")


def two_lane_road(ds, left, right):
    share = ds.occupation.isel(time=-1)
    left.plot(ds.site, share.sel(state=["xo", "xx"]).sum("state"), "o-", label="left lane")
    left.plot(ds.site, share.sel(state=["ox", "xx"]).sum("state"), "s--", label="right lane, blocked")
    left.set(xlabel="site", ylabel="density", xticks=ds.site[1::2])
    left.legend()
    right.plot(ds.site, share.sel(state="xx"), "o-")
    right.set(xlabel="site", ylabel="probability of two cars abreast", xticks=ds.site[1::2])


def epidemic(ds, left, right):
    infected = ds.occupation.sel(state="I").isel(r=-1)
    colour_map(left, infected**0.5, "site", "time", f"square root of P(infected), r = {infected.r.item():g}")
    curves(right, ds.particle_number.isel(time=-1, particles=slice(1, None)), "r", "probability")
    right.set(xlabel=f"number ever infected by time {ds.time[-1].item():g}", yscale="log")


def current_fluctuations(ds, left, right):
    scgf = ds.scgf.isel(time=-1)
    left.plot(ds.tilt, scgf, "o-")
    left.set(xlabel="tilt", ylabel="scgf")
    current = np.gradient(scgf, ds.tilt, edge_order=2)
    right.plot(current, ds.tilt * current - scgf, "o-")
    right.set(xlabel="time-averaged current", ylabel="rate function")


def ring_road(ds, left, right):
    colour_map(left, ds.density, "site", "time", "density")
    N, cars = ds.N.item(), ds.density.isel(time=0).sum().item()
    right.plot(ds.time, ds.current.mean("bond"), label="mean over the ring")
    right.axhline(cars * (N - cars) / (N * (N - 1)), color="0.4", linestyle=":", label="steady, in closed form")
    right.set(xlabel="time", ylabel="current")
    right.legend(loc="lower right")


def merging_roads(ds, left, right):
    steady, (edges,) = ds.isel(time=-1), graph.graphs(ds).values()
    graph.draw(left, edges, steady.density.isel(alpha=-1).values, f"density at alpha = {ds.alpha[-1].item():g}")
    right.plot(ds.alpha, steady.density.sel(site=4), "o-", label="density before the junction")
    right.plot(ds.alpha, steady.current.isel(bond=-1), "s--", label="current after it")
    right.set(xlabel="alpha", ylim=(0, None))
    right.legend()


def ising(ds, left, right):
    spin = 2 * ds.density.isel(time=-1) - 1
    for marker, label in zip("os^", ds.lattice.values, strict=False):
        left.plot(ds.coupling, spin.sel(lattice=label).mean("site"), f"{marker}-", label=label)
    left.axvline(np.arcsinh(1) / 2, color="0.4", linestyle=":", label="critical coupling")
    left.set(xlabel="coupling", ylabel="magnetisation")
    left.legend()
    near = spin.isel(lattice=-1).sel(coupling=0.45, method="nearest")
    lattice.draw(right, ds, near, f"mean spin at coupling {near.coupling.item():g}")


def villages(ds, left, right):
    steady = ds.density.isel(time=-1)
    lattice.draw(left, ds, steady.isel(r=-1), f"P(infected) at r = {ds.r[-1].item():g}")
    for marker, (village, own) in zip("os^", steady.groupby(ds.site_name.str[0]), strict=False):
        right.plot(ds.r, own.mean("site"), f"{marker}-", label=f"village {village}")
    right.set(xlabel="r", ylabel="share infected", ylim=(0, None))
    right.legend()


def ribosomes(ds, left, right):
    steady = ds.isel(time=-1)
    curves(left, steady.density, "alpha", "density")
    curves(right, steady.coverage, "alpha", "coverage")


def tasep_relaxation(ds, left, right):
    phases = {(0.2, 1): "low density", (1, 0.2): "high density", (1, 1): "maximal current", (0.2, 0.2): "coexistence"}
    for marker, ((alpha, beta), phase) in zip("ox^s", phases.items(), strict=True):
        gap = ds.gap.sel(alpha=alpha, beta=beta).isel(time=-1)
        left.loglog(ds.N, gap, f"{marker}-", label=phase)
        right.plot(ds.N[1:], -np.log(gap).diff("N") / np.log(ds.N).diff("N"), f"{marker}-")
    left.set(xlabel="N", ylabel="gap")
    log_x(left, ds.N.values)
    left.legend()
    right.set(xlabel="N", ylabel="local exponent", ylim=(0, 2.1))


def epidemic_lifetime(ds, left, right):
    curves(left, ds.survival.isel(infection=0, time=slice(-1)), "N", f"survival, infection = {ds.infection[0]:g}")
    curves(right, ds.passage_time.isel(time=-1), "infection", "mean lifetime")
    right.set(yscale="log", xticks=ds.N)


def east_transition(ds, left, right):
    ds = ds.isel(time=-1).sortby("tilt", ascending=False)
    for marker, N in zip("os", ds.N.values, strict=True):
        scgf, tilt = ds.scgf.sel(N=N).values, ds.tilt.values
        left.loglog(-tilt, -scgf, f"{marker}-", label=f"N = {N}")
        right.semilogx(np.sqrt(tilt[1:] * tilt[:-1]), np.diff(scgf) / np.diff(tilt) / N, f"{marker}-")
    left.set(xlabel="minus the tilt", ylabel="minus scgf")
    left.legend()
    right.set(xlabel="minus the tilt", ylabel="flips for each site and time", ylim=(0, None))


def gene_fit(ds, left, right):
    steady, truth = ds.isel(time=-1), np.genfromtxt(EXAMPLES / "gene_fit_reads.csv", delimiter=",", skip_header=2)[:, 2]
    left.errorbar(ds.site, steady.data_density, steady.data_density_sigma, fmt="s", label="synthetic reads")
    left.plot(ds.site, ds.scale_density * steady.density, color="black", label="fit")
    left.set(xlabel="codon", ylabel="reads", ylim=(0, 330))
    left.legend(ncols=2)
    rates, sigmas = (np.append(ds[f"fitted_hop{end}"], ds[f"fitted_beta{end}"]) for end in ("", "_sigma"))
    factors = np.exp(sigmas / rates)
    right.errorbar(ds.site, rates, [rates - rates / factors, rates * factors - rates], fmt="o", label="fitted")
    right.plot(ds.site, truth, "x", color="black", label="true")
    right.set(xlabel="codon", ylabel="rate", yscale="log", ylim=(0.6, 22))
    right.legend(ncols=2)


def traffic_cycle(ds, left, right):
    steady = ds.isel(time=-1)
    left.semilogx(ds.period, steady.count_rate, "o-")
    left.axhline(1 / 8, color="0.4", linestyle=":", label="half of the open road's current")
    left.set(xlabel="period of the light", ylabel="mean current")
    log_x(left, ds.period.values)
    left.legend()
    curves(right, steady.density.isel(period=slice(None, None, 2)), "period", "mean density")


def rare_histories(ds, *panels):
    for axes, tilt in zip(panels, ds.tilt.values.tolist(), strict=True):
        histories.draw(axes, ds, {"tilt": tilt})
        axes.set_title(f"tilt = {tilt:g}: {ds.count_rate.sel(tilt=tilt).item():.2g} flips per unit time")


def outbreak_duration(ds, left, right):
    curves(left, ds.survival.isel(time=slice(-1)), "r", "probability that it still goes on")
    right.plot(ds.r, ds.passage_time.isel(time=-1), "o-")
    right.set(xlabel="rate of infection r", ylabel="mean duration")


def cascade(ds, left, right):
    curves(left, ds.density.sel(site=ds.site[::4]), "site", "mean number")
    early = ds.occupation.sel(time=50, method="nearest")
    curves(right, early.sel(site=ds.site[:7:3], state=slice(25)), "site", f"probability at time {early.time.item():g}")
    right.set(xlabel="number")


def toggle_switch(ds, left, right):
    steady, d = ds.isel(time=-1), round(ds.sizes["configuration"] ** 0.5)
    joint = steady.probabilities.isel(made=-1).values.reshape(d, d)[:50, :50]
    image = left.imshow(joint.T, origin="lower")
    left.figure.colorbar(image, ax=left, label=f"probability at made = {ds.made[-1].item():g}")
    left.set(xlabel="first protein", ylabel="second protein")
    right.semilogy(ds.made, 1 / steady.gap, "o-")
    right.set(xlabel="made", ylabel="relaxation time, 1 / gap")


DRAWINGS = {
    draw.__name__: draw
    for draw in (
        *(traffic_cycle, rare_histories, outbreak_duration),
        *(phase_diagram, slow_bond, traffic_light, two_lane_road, epidemic, current_fluctuations),
        *(ring_road, merging_roads, ising, villages, ribosomes, tasep_relaxation, epidemic_lifetime),
        east_transition,
        *(cascade, toggle_switch),
        gene_fit,
    )
}


def picture(name, ds, path):
    with paper_style():
        figure = Figure(figsize=(7.6, 2.9), layout="constrained")
        DRAWINGS[name](ds, *figure.subplots(1, 2))
        figure.savefig(path, dpi=110)


if __name__ == "__main__":
    doubtful = []
    for name in sys.argv[1:] or DRAWINGS:
        with chdir(EXAMPLES):  # where its rate files are
            ds = ctebd.run(**load_study(f"{name}.yaml").sweeps[name].given)
        picture(name, ds, DOCS / "images" / f"{name}.png")
        print(f"{name}: {ds.wall_time.sum().item():.1f} s")
        doubtful += [name] * bool(((ds.status != "done") | (ds.warning != "")).any())
    sys.exit(f"Not done, or with a warning: {', '.join(doubtful)}" if doubtful else 0)
