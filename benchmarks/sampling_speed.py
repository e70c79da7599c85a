"""Nanoseconds an event of `gillespie`, against N and against codes for the TASEP alone.

python -m benchmarks.sampling_speed            the table, in under a minute
python -m benchmarks.sampling_speed RATES      seconds to each accuracy for ribosomes on the gene with these rates
"""

import math
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path

import numba
import numpy as np

from benchmarks.timing import interleaved
from ctebd.accuracy.solve import solve
from ctebd.sampling.solve import compile as compile_sampling
from ctebd.sampling.widths import half_widths
from ctebd.study import parse_sweep

SIZES, EVENTS = (100, 1000, 10_000, 100_000), 4 * 10**6
TRAJECTORIES = (10**3, 10**4, 10**5, 10**6)


@numba.njit
def listed_tasep(N, end):
    """Gillespie's method on a ring: a list of the particles that can hop. Returns the number of hops."""
    full, movable, count, hops, clock = np.random.random(N) < 0.5, np.zeros(N, np.int32), 0, 0, 0.0
    for site in range(N):
        if full[site] and not full[(site + 1) % N]:
            movable[count], count = site, count + 1
    while True:
        clock -= math.log(np.random.random()) / count
        if clock > end:
            return hops
        chosen = int(np.random.random() * count)
        site = movable[chosen]
        behind, ahead = site - 1 if site else N - 1, site + 1 if site + 1 < N else 0
        full[site], full[ahead], count, hops = False, True, count - 1, hops + 1
        movable[chosen] = movable[count]
        if full[behind]:
            movable[count], count = behind, count + 1
        if not full[ahead + 1 if ahead + 1 < N else 0]:
            movable[count], count = ahead, count + 1


@numba.njit
def sequential_tasep(N, end):
    """Random sequential updates on a ring, which need no clock because all rates are equal."""
    full, hops = np.random.random(N) < 0.5, 0
    for _ in range(np.random.poisson(N * end)):
        site = int(np.random.random() * N)
        ahead = site + 1 if site + 1 < N else 0
        if full[site] and not full[ahead]:
            full[site], full[ahead], hops = False, True, hops + 1
    return hops


def problem_of(**keys):
    return parse_sweep({"model": "tasep", "method": "gillespie"} | keys).points()[0].problem()


def per_event(N):
    """Whole runs, less one that ends at once. On a half-filled ring a bond carries a quarter of its rate."""
    end, tiny = 2 * EVENTS / N, 1e-9 * np.arange(N)
    ring = {"N": N, "lattice": "ring", "initial": {"particles": N // 2}, "times": end, "trajectories": 2}
    hops = {"one rate": 1, "by site": {"sites": list(1 + tiny)}, "in time": f"1 + 0.5*sin(20*pi*t/{end})"}
    found = {}
    for name, hop in hops.items():
        whole = problem_of(**ring, hop=hop, observables="density")
        problems = {"whole": whole, "set-up": replace(whole, times=(1e-9,))}
        taken = interleaved({key: partial(solve, each) for key, each in problems.items()})
        found[name] = (taken["whole"] - taken["set-up"]) / EVENTS
    for code in (listed_tasep, sequential_tasep):
        counts = [code(N, 1.0)]
        taken = interleaved({"": lambda code=code, counts=counts: counts.append(code(N, 2 * end))})[""]
        found[code.__name__] = taken / np.mean(counts[1:])
    return found


def gene(path):
    """Each line of the file ends with the rate at which a ribosome leaves that codon."""
    rates = [float(line.split()[-1]) for line in Path(path).read_text().strip().splitlines()]
    problem = problem_of(
        N=len(rates), footprint=9, alpha=0.15, hop={"sites": rates[:-1]}, beta=rates[-1], times="steady"
    )
    for count in TRAJECTORIES:
        solution = solve(problem.using(trajectories=count))
        error, width = solution.variables["density_error"].max(), half_widths(solution)["density"].max()
        print(f"{count:>9,} samples: {solution.notes['seconds']:.2f} s, {solution.status}, largest", end=" ")
        print(f"standard error of a density {error:.1e}, half-width {width:.1e}", flush=True)


def main():
    compile_sampling()
    if len(sys.argv) > 1:
        return gene(sys.argv[1])
    columns = ["N", "One rate", "Rates by site", "Rate in time", "TASEP only, with a list"]
    columns += ["TASEP only, random sequential", "One rate / with a list"]
    print("| " + " | ".join(columns) + " |\n" + "|---" * len(columns) + "|")
    for N in SIZES:
        found = per_event(N)
        cells = [f"{1e9 * taken:.0f}" for taken in found.values()]
        print(f"| {N:,} | {' | '.join(cells)} | {found['one rate'] / found['listed_tasep']:.2f} |", flush=True)


if __name__ == "__main__":
    main()
