"""What reading a study and laying out its dataset cost, and what a rate that depends on time costs.

python benchmarks/study.py
"""

import time

import ctebd
from ctebd.accuracy.solve import solve
from ctebd.store.dataset import Outcome, assemble
from ctebd.study import parse_sweep

TINY = {"model": "tasep", "N": 6, "alpha": 0.3, "beta": 0.6, "chi": 4, "dt": 0.1, "times": 1}


def fastest(work, repeats):
    """Seconds of this process's own CPU time."""
    seconds = []
    for _ in range(repeats):
        began = time.process_time()
        work()
        seconds.append(time.process_time() - began)
    return min(seconds)


def tiny_run():
    point = parse_sweep(TINY).points()[0]
    whole, solver = fastest(lambda: ctebd.run(**TINY), 30), fastest(lambda: solve(point.problem()), 30)
    print(f"A tiny run: {1e3 * whole:.1f} ms, of which {1e3 * (whole - solver):.1f} ms outside the solver")


def large_grid():
    axis = {"start": 0.01, "stop": 1, "count": 100}
    keys = TINY | {"alpha": axis, "beta": axis}
    sweep = parse_sweep(keys)
    points = sweep.points()
    outcomes = dict.fromkeys((point.key for point in points), Outcome(solve(points[0].problem()), 0.0))
    for name, work in ("Reading", lambda: parse_sweep(keys)), ("Assembling", lambda: assemble(sweep, outcomes)):
        print(f"{name} {len(points):,} points: {1e3 * fastest(work, 2) / len(points):.3f} ms each")


def driven_rates():
    keys = TINY | {"N": 40, "chi": 16, "cutoff": 0, "dt": 0.02, "times": 20, "initial": "uniform"}
    constant = fastest(lambda: ctebd.run(**keys), 3)
    for name, rate in [
        ("alpha", "0.5 + 0.4*sin(2*pi*t/20)"),
        ("hop", "1 + 0.4*sin(2*pi*t/20)"),
        ("hop", "1 + 0.4*sin(2*pi*(t/20 - i/N))"),
    ]:
        driven = fastest(lambda changed={name: rate}: ctebd.run(**keys | changed), 3)
        print(f"{name}: {rate} at N = 40, chi = 16: {driven / constant:.2f} times a constant rate")


if __name__ == "__main__":
    tiny_run()
    large_grid()
    driven_rates()
