"""Gaps, two times and first passages on long chains, with a tolerance.

python -m benchmarks.timescales [closed] [gaps] [lifetimes]
"""

import sys
import time

import numpy as np
from scipy.linalg import expm
from scipy.stats import gamma
from threadpoolctl import threadpool_limits

import ctebd

SSEP = {"model": "ssep", "N": 80, "alpha": 1, "beta": 1, "times": "steady"}
LONGEST_EXACT = 16
YEAR = 365.25 * 86400


def timed(**keys):
    began = time.process_time()
    result = ctebd.run(**keys)
    assert result.status == "done", result.status.item()
    return result, time.process_time() - began


def ssep_covariance(N, origin, lags):
    """It starts as the known correlation at equal times, and obeys the heat equation."""
    site, laplacian = np.arange(1, N + 1), np.eye(N, k=1) + np.eye(N, k=-1) - 2 * np.eye(N)
    start = -np.minimum(site, origin) * (N + 1 - np.maximum(site, origin)) / (N * (N + 1) ** 2)
    start[origin - 1] = origin * (N + 1 - origin) / (N + 1) ** 2
    return np.array([expm(laplacian * lag) @ start for lag in lags])


def closed():
    lags, times = [0, 1, 10, 100, 1000], [30, 40, 50, 60, 70, 80, 100, np.inf]
    arrival = {"model": "tasep", "N": 60, "alpha": 1, "beta": 1, "until": {"pattern": "1", "at": "last"}}
    cases = [
        (SSEP, 1e-7, {"gap": 2 - 2 * np.cos(np.pi / 81)}),
        (SSEP | {"origin": 40, "lags": lags}, 1e-6, {"two_time": ssep_covariance(80, 40, lags)}),
        (arrival | {"times": times}, 1e-5, {"survival": gamma(60).sf(times), "passage_time": 60}),
    ]
    print("| Variable | Tolerance | Error | Estimate | Seconds |\n|---|---|---|---|---|")
    for keys, tolerance, truths in cases:
        result, seconds = timed(**keys, observables=list(truths), tolerance=tolerance)
        for name, truth in truths.items():
            unit = truth if name == "passage_time" else 1
            error, estimate = abs(result[name] - truth).max() / unit, result[f"{name}_error"].max() / unit
            print(f"| {name} | {tolerance:.0e} | {error:.0e} | {estimate:.0e} | {seconds:.0f} |", flush=True)


def exact(name, keys):
    return ctebd.run(**keys, method="exact")[name].item() if keys["N"] <= LONGEST_EXACT else np.nan


def gaps():
    print("| N | gap | Estimate | exact | Local exponent | Seconds |\n|---|---|---|---|---|---|")
    before = np.nan, np.nan
    for N in 8, 12, 16, 25, 50, 100:
        keys = {"model": "tasep", "N": N, "alpha": 1, "beta": 1, "times": "steady", "observables": "gap"}
        result, seconds = timed(**keys, tolerance=1e-5, method="damped", accelerate=N > 10)
        gap = result.gap.item()
        exponent, before = -np.log(gap / before[1]) / np.log(N / before[0]), (N, gap)
        numbers = f"{gap:.7f} | {result.gap_error.item():.0e} | {exact('gap', keys):.7f} | {exponent:.3f}"
        print(f"| {N} | {numbers} | {seconds:.0f} |", flush=True)


def lifetimes():
    """Monte Carlo's work is in proportion to N and the lifetime, so one short chain gives its cost on all."""
    keys = {"model": "contact", "infection": 2.5, "initial": "full", "until": "empty", "times": "steady"}
    keys["observables"] = "passage_time"
    ctebd.run(**keys, N=4, method="gillespie", trajectories=10)
    sampled, seconds = timed(**keys, N=8, method="gillespie", tolerance=1e-2)
    per_site_and_time = seconds / (8 * sampled.passage_time.item())
    print("| N | passage_time | Estimate | exact | Seconds | gillespie, extrapolated |\n|---|---|---|---|---|---|")
    for N in 8, 16, 25, 50, 100, 150, 200:
        result, seconds = timed(**keys, N=N, tolerance=1e-2, method="damped", accelerate=N > 10)
        mean = result.passage_time.item()
        sampling = per_site_and_time * N * mean
        sampling = f"{sampling:.1g} s" if sampling < YEAR else f"{sampling / YEAR:.1g} years"
        numbers = (
            f"{mean:.5g} | {result.passage_time_error.item() / mean:.2%} | {exact('passage_time', keys | {'N': N}):.5g}"
        )
        print(f"| {N} | {numbers} | {seconds:.0f} | {sampling} |", flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        ctebd.run(model="tasep", N=24, alpha=0.3, beta=0.6, times=[1, "steady"], tolerance=1e-3)
        for part in closed, gaps, lifetimes:
            if part.__name__ in (sys.argv[1:] or [part.__name__]):
                part()
