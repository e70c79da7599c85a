"""Time against accuracy, for a tolerance and for Gillespie's method: python -m benchmarks.against_sampling

It also times the long steady state, and redraws docs/images/against_sampling.png.
"""

import time
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

import ctebd
from ctebd.reports.style import look, paper_style

CASE = {"model": "tasep", "N": 100, "alpha": 0.25, "beta": 0.25, "times": 100, "observables": ["density"]}
TOLERANCES, TRAJECTORIES, TARGET = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6), (1000, 10_000, 100_000), 1e-5


def timed(**keys):
    began = time.process_time()
    result = ctebd.run(**keys)
    assert result.status == "done"
    return result, time.process_time() - began


def profile_in_time():
    reference, _ = timed(**CASE, tolerance=1e-7)
    timed(**CASE, method="gillespie", trajectories=2)
    own, sampled = {}, {}
    for tolerance in TOLERANCES:
        result, own[tolerance] = timed(**CASE, tolerance=tolerance)
        error = abs(result.density - reference.density).max().item()
        print(f"tolerance {tolerance:g}: {own[tolerance]:.2f} s, {error:.1e} from the run with 1e-7")
    for trajectories in TRAJECTORIES:
        result, seconds = timed(**CASE, method="gillespie", trajectories=trajectories)
        error = result.density_error.max().item()
        assert abs(result.density - reference.density).max() < 5 * error
        sampled[error] = seconds
        print(f"gillespie, {trajectories} trajectories: {seconds:.2f} s, standard error {error:.1e}")
    extrapolated = {tolerance: seconds * (error / tolerance) ** 2 for tolerance in (error, TARGET, min(TOLERANCES))}
    print(f"To {TARGET:g}, gillespie would take {extrapolated[TARGET]:.2g} s (extrapolated):", end=" ")
    print(f"{extrapolated[TARGET] / own[TARGET]:,.0f} times as long")
    return own, sampled, extrapolated


def draw(own, sampled, extrapolated):
    with paper_style():
        figure = Figure(figsize=(5, 3.4), layout="constrained")
        axes = figure.add_subplot(xlabel="tolerance, or standard error", ylabel="seconds", xscale="log", yscale="log")
        axes.plot(list(own), list(own.values()), label="tolerance", **look(0))
        axes.plot(list(sampled), list(sampled.values()), label="gillespie", **look(1, linestyle="-"))
        label = "gillespie, extrapolated"
        axes.plot(list(extrapolated), list(extrapolated.values()), label=label, **look(1, marker="", linestyle=":"))
        axes.invert_xaxis()
        axes.legend()
        figure.savefig(Path(__file__).parent.parent / "docs" / "images" / "against_sampling.png", dpi=120)


def long_steady_state():
    keys = {"model": "tasep", "N": 1000, "alpha": 0.3, "beta": 0.6, "times": "steady"}
    result, seconds = timed(**keys, tolerance=1e-8)
    error = np.abs(result.density - ctebd.run(**keys, method="exact").density).max().item()
    print(f"N = 1000, steady: {seconds:.0f} s, error {error:.1e}, estimate {result.density_error.max().item():.1e}")


if __name__ == "__main__":
    with threadpool_limits(1):
        draw(*profile_in_time())
        long_steady_state()
