"""Seconds taken by the exact solver and the non-negative MPS, on one thread: python -m benchmarks.other_solvers"""

import time

from threadpoolctl import threadpool_limits

import ctebd

TASEP = {"model": "tasep", "alpha": 0.3, "beta": 0.6}
ASEP = TASEP | {"model": "asep", "p": 1, "q": 0.3}
EXACT = {
    "TASEP, N = 15, t = 300": TASEP | {"N": 15, "times": 300},
    "TASEP, N = 15, t = 1e9": TASEP | {"N": 15, "times": 1e9},
    "TASEP, N = 20, t = 20": TASEP | {"N": 20, "times": 20},
    "ASEP, N = 15, steady": ASEP | {"N": 15, "times": "steady"},
    "ASEP, N = 20, steady": ASEP | {"N": 20, "times": "steady"},
    "TASEP, N = 15, steady, tilt 0.5": TASEP | {"N": 15, "times": "steady", "tilt": 0.5},
    "TASEP, N = 10,000, steady": TASEP | {"N": 10_000, "times": "steady"},
    "TASEP, N = 100, steady, Lambda": TASEP | {"N": 100, "times": "steady", "chi": 4, "observables": ["Lambda"]},
}


def seconds(**keys) -> float:
    start = time.process_time()
    assert ctebd.run(**keys).status == "done"
    return time.process_time() - start


def main() -> None:
    seconds(**ASEP, N=12, times="steady", method="exact")  # compiles
    for name, keys in EXACT.items():
        print(f"exact, {name}: {seconds(**keys, method='exact'):.2g} s")

    figure_5c = {"model": "tasep", "N": 10, "alpha": 0.25, "beta": 0.75, "initial": "uniform", "chi": 3, "dt": 0.01}
    seconds(**figure_5c, method="nmf-l1", times=0.02)
    print(f"nmf-l1, N = 10, chi = 3: {seconds(**figure_5c, method='nmf-l1', times=1) / 1800 * 1e3:.2g} ms a gate")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
