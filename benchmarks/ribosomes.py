"""Time against accuracy for ribosomes on a gene, by TEBD and by Monte Carlo: python -m benchmarks.ribosomes [RATES]

RATES is a rate file for 198 codons. Without one, the rates are drawn at random. It redraws docs/images/gene_speed.png.
"""

import sys
import time
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

import ctebd
from ctebd.reports.style import look, paper_style

N, FOOTPRINT, ALPHA = 198, 9, 0.15
TOLERANCES = {"damped": (3e-4, 1e-3, 3e-3), "gillespie": (1e-3, 3e-3, 1e-2)}


def measure(keys):
    """For each method, the seconds that it took by the error that it then estimated."""
    seconds, results = {}, []
    for method, tolerances in TOLERANCES.items():
        ctebd.run(model="tasep", N=24, alpha=0.3, beta=0.6, times="steady", method=method, tolerance=0.03)
        seconds[method] = {}
        for tolerance in tolerances:
            began = time.process_time()
            results.append(ctebd.run(**keys, method=method, tolerance=tolerance))
            error = max(results[-1][name].max().item() for name in ("density_error", "current_error"))
            seconds[method][error] = taken = time.process_time() - began
            print(f"{method}, {tolerance:g}: {results[-1].status.item()}, {error:.1e} in {taken:.3g} s", flush=True)
    best = min(results, key=lambda result: result.density_error.max())
    for result in results:
        assert (abs(result.density - best.density) <= result.density_error + best.density_error).all()
    return seconds


def draw(seconds):
    (error, taken), errors = min(seconds["gillespie"].items()), np.array(sorted(seconds["damped"]))
    print(f"Extrapolated to {errors[0]:.1e}, gillespie takes {taken * (error / errors[0]) ** 2:.3g} s")
    fine = np.geomspace(errors[0], errors[-1], 200)
    own = np.exp(np.interp(np.log(fine), np.log(errors), np.log([seconds["damped"][key] for key in errors])))
    ahead = fine[own < taken * (error / fine) ** 2]
    print(f"TEBD is the quicker below {ahead.max():.1e}" if ahead.size else "TEBD is never the quicker")
    with paper_style():
        figure = Figure(figsize=(5, 3.4), layout="constrained")
        axes = figure.add_subplot(xlabel="estimated error", ylabel="seconds", xscale="log", yscale="log")
        for index, (label, points) in enumerate(zip(("TEBD", "gillespie"), seconds.values(), strict=True)):
            axes.plot(list(points), list(points.values()), label=label, **look(index, linestyle="-"))
        beyond, style = np.array([error, errors[0]]), look(1, marker="", linestyle=":")
        axes.plot(beyond, taken * (error / beyond) ** 2, label="gillespie, extrapolated", **style)
        axes.set_xlim(2e-2, 1e-4)
        axes.legend()
        figure.savefig(Path(__file__).parent.parent / "docs" / "images" / "gene_speed.png", dpi=120)


if __name__ == "__main__":
    drawn = {"sites": np.exp(np.random.default_rng(0).normal(2, 0.6, N)).clip(1, 15).tolist()}
    gene = {"model": "tasep", "N": N, "footprint": FOOTPRINT, "alpha": ALPHA, "times": "steady"}
    with threadpool_limits(1):
        draw(measure(gene | {"hop": {"file": sys.argv[1]} if sys.argv[1:] else drawn}))
