"""What a very late time costs, in units of the steady state: python -m benchmarks.late

Times are this process's CPU time, the least of a few turns. The error is against the exact steady state.
"""

import time

import numpy as np
from threadpoolctl import threadpool_limits

import ctebd
from benchmarks.long_chains import truth

N, LATE, TURNS = 50, 1e8, 3


def timed(**keys):
    began = time.process_time()
    return ctebd.run(model="tasep", N=N, **keys), time.process_time() - began


def main():
    timed(alpha=1, beta=1, times=LATE, tolerance=1e-2)  # loads the compiled code
    print(f"| alpha, beta | Tolerance | Status | `steady`, s | t = {LATE:g}, s | Ratio | Error |\n{'|---' * 7}|")
    for tolerance in (1e-4, 1e-6):
        for alpha, beta in ((1, 1), (0.3, 0.6)):
            keys = {"alpha": alpha, "beta": beta, "tolerance": tolerance}
            turns = [[timed(**keys, times=when) for when in ("steady", LATE)] for _ in range(TURNS)]
            steady, late = np.min([[seconds for _, seconds in turn] for turn in turns], axis=0)
            found = turns[0][1][0]
            error = np.abs(found.density.values - truth.tasep(N, alpha, beta)).max()
            figures = f"{steady:.2f} | {late:.2f} | {late / steady:.1f} | {error:.0e}"
            print(f"| {alpha}, {beta} | {tolerance:.0e} | {found.status.item()} | {figures} |", flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
