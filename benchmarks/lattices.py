"""Long rings, ladders and spins against closed forms, by TEBD with a tolerance: python -m benchmarks.lattices"""

import time

import numpy as np
from scipy.linalg import expm
from threadpoolctl import threadpool_limits

import ctebd

WALKERS = {"states": ["0", "1"], "reactions": [{"from": a, "to": a[::-1], "rate": 1} for a in ("1 0", "0 1")]}


def asep_ring(N=30, particles=9, q=0.3):
    keys = {"model": "asep", "lattice": "ring", "N": N, "q": q, "initial": {"particles": particles}, "times": "steady"}
    current = (1 - q) * particles * (N - particles) / (N * (N - 1))
    return keys, "current", np.array([np.nan, *[current] * N])


def diffusion(edges, lattice, times=(2, 10)):
    """The densities of symmetric exclusion obey the heat equation, on any graph."""
    N = np.max(edges)
    links = np.zeros((N, N))
    links[tuple(np.array(edges).T - 1)] = 1
    laplacian = links + links.T - np.diag((links + links.T).sum(axis=0))
    keys = {"model": WALKERS, "lattice": lattice, "N": N, "initial": "step", "times": list(times)}
    return keys, "density", np.array([expm(laplacian * t) @ (np.arange(1, N + 1) <= N / 2) for t in times])


def ring(N):
    return [[site, site % N + 1] for site in range(1, N + 1)]


def grid(width, length):
    sites = np.arange(1, width * length + 1).reshape(length, width)
    pairs = [(sites[:-1], sites[1:]), (sites[:, :-1], sites[:, 1:])]
    return [[int(a), int(b)] for ones, others in pairs for a, b in zip(ones.flat, others.flat, strict=True)]


def glauber(N=100, gamma=0.8, times=(2, 10)):
    """A spin flips at the rate (1 - gamma s (left + right) / 2) / 2, so mean spins obey a closed equation.

    The two end spins stay as they start.
    """
    reactions = []
    for left, own, right in np.ndindex(2, 2, 2):
        rate = (1 - gamma * (2 * own - 1) * (left + right - 1)) / 2
        reactions.append({"from": f"{left} {own} {right}", "to": f"{left} {1 - own} {right}", "rate": rate})
    keys = {"model": {"states": ["0", "1"], "reactions": reactions}, "N": N, "initial": "step", "times": list(times)}
    matrix = gamma / 2 * (np.eye(N, k=1) + np.eye(N, k=-1)) - np.eye(N)
    matrix[[0, -1]] = 0
    spins = np.array([expm(matrix * t) @ np.where(np.arange(N) < N / 2, 1, -1) for t in times])
    return keys, "density", (1 + spins) / 2


CASES = {
    "The ASEP's steady current, 9 particles on a ring of 30": (asep_ring(), 1e-6),
    "Diffusion from a step to t = 10, on a ring of 40": (diffusion(ring(40), "ring"), 1e-4),
    "The same on a ladder of 2 x 20": (diffusion(grid(2, 20), {"edges": grid(2, 20)}), 1e-4),
    # A mean spin is twice a density, less one.
    "Glauber's spins from a domain wall to t = 10, N = 100": (glauber(), 5e-6),
}


def main():
    ctebd.run(model="tasep", N=24, alpha=0.3, beta=0.6, times=[1, "steady"], tolerance=1e-3)
    print("| Case | Tolerance | Error | Seconds |\n|---|---|---|---|")
    for name, ((keys, variable, truth), tolerance) in CASES.items():
        began = time.process_time()
        result = ctebd.run(**keys, observables=[variable], tolerance=tolerance)
        seconds, errors = time.process_time() - began, abs(result[variable] - truth)
        assert result.status == "done" and not (errors > result[f"{variable}_error"]).any()
        print(f"| {name} | {tolerance:.0e} | {errors.max().item():.0e} | {seconds:.2g} |", flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
