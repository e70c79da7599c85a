"""How long `MPS.sample` takes for 10,000 configurations of 100 sites, in CPU seconds on one core."""

from time import process_time

import numpy as np

import ctebd
from ctebd.cluster.blas import one_blas_thread

COUNT = 10_000
ROAD = {"model": "tasep", "N": 100, "alpha": 0.3, "beta": 0.6, "observables": "density"}
RING = {"model": "tasep", "N": 100, "lattice": "ring", "initial": {"density": "i / N"}, "observables": "density"}
CASES = {
    "TASEP, steady, tolerance 1e-6": ROAD | {"times": "steady", "tolerance": 1e-6},
    "TASEP, t = 20, tolerance 1e-5": ROAD | {"times": 20, "tolerance": 1e-5},
    "TASEP, steady, exact": ROAD | {"times": "steady", "method": "exact"},
    "Ring, t = 1, chi = 32": RING | {"times": 1, "chi": 32, "dt": 0.1},
}


def main() -> None:
    print("| State | Largest bond | Seconds | Worst density, in standard errors |\n|---|---|---|---|")
    for name, keys in CASES.items():
        state = ctebd.state(**keys)
        with one_blas_thread():
            began = process_time()
            drawn = state.sample(COUNT, seed=0)
            seconds = process_time() - began
        density = np.array([state.marginal([site])[1] for site in range(1, state.N + 1)])
        errors = np.abs(drawn.mean(axis=0) - density) / np.sqrt(np.maximum(density * (1 - density), 1 / COUNT) / COUNT)
        print(f"| {name} | {state.bond_dimension} | {seconds:.2f} | {errors.max():.1f} |", flush=True)


if __name__ == "__main__":
    main()
