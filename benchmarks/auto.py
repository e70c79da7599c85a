"""How near `method: auto` comes to the quickest method: python -m benchmarks.auto

A method is stopped once it has taken longer than another did.
"""

import json
import multiprocessing
import signal
import time
import warnings
from contextlib import suppress

import numpy as np
from threadpoolctl import threadpool_limits

import ctebd
from benchmarks.known_cases import EPIDEMIC
from benchmarks.lattices import grid

PATIENCE, ROUNDS, QUICK = 10, 3, 2.0  # runs that take fewer seconds than the last are repeated
_TASEP = {"model": "tasep", "alpha": 0.3, "beta": 0.6}
_GENE = {
    "model": "tasep",
    "alpha": 0.15,
    "hop": {"sites": np.exp(np.random.default_rng(0).normal(2, 0.6, 90)).tolist()},
}
_ASEP = {"model": "asep", "alpha": 0.5, "beta": 0.4, "q": 0.3}
PROBLEMS = {
    "TASEP, N = 10, t = 20": _TASEP | {"N": 10, "times": 20, "tolerance": 1e-8},
    "ASEP, N = 14, steady": _ASEP | {"N": 14, "times": "steady", "tolerance": 1e-6},
    "ASEP, N = 20, t = 10": _ASEP | {"N": 20, "times": 10, "tolerance": 1e-5},
    "TASEP, N = 200, t = 100": _TASEP | {"N": 200, "times": 100, "tolerance": 1e-5},
    "ASEP, N = 60, steady": _ASEP | {"N": 60, "times": "steady", "tolerance": 1e-6},
    "A traffic light, N = 40, t = 40": _TASEP | {"N": 40, "beta": "mod(t, 10) < 5", "times": 40, "tolerance": 1e-2},
    "An epidemic, N = 50, t = 10": {"model": EPIDEMIC, "spread": 1.5, "waning": 0.5, "N": 50}
    | {"times": 10, "tolerance": 1e-3},
    "ASEP, ring of 30, from a step to t = 20": {"model": "asep", "q": 0.3, "lattice": "ring", "N": 30}
    | {"initial": "step", "times": 20, "tolerance": 1e-2},
    "Ribosomes on 90 codons, steady": _GENE | {"N": 90, "footprint": 9, "times": "steady", "tolerance": 3e-3},
    "Contact process, 4 x 10 sites, t = 3": {"model": "contact", "infection": 0.5, "lattice": {"edges": grid(4, 10)}}
    | {"N": 40, "initial": "full", "times": 3, "tolerance": 1e-2},
}


def _timed(keys, limit, answers):
    best, notes = np.inf, ""
    for _ in range(ROUNDS):
        began = time.process_time()
        signal.setitimer(signal.ITIMER_PROF, limit)  # which ends this process
        with suppress(ctebd.StudyError):
            if (result := ctebd.run(**keys)).status == "done":
                best, notes = min(best, time.process_time() - began), result.notes.item()
        answers.send((best, notes))
        if best > QUICK:
            break


def with_method(keys, method):
    return keys | {"method": method} | ({"tolerance": None} if method == "exact" else {})


def timed(keys, limit=0.0):
    """CPU seconds, which are infinite unless it is done within the limit, and the notes."""
    received, sent = multiprocessing.Pipe(duplex=False)
    process = multiprocessing.get_context("fork").Process(target=_timed, args=(keys, limit, sent))
    process.start()
    process.join()
    answer = np.inf, ""
    while received.poll():
        answer = received.recv()
    return answer


def main():
    methods = "exact", "damped", "weighted", "gillespie"
    for method in methods:  # so that all is compiled and loaded
        ctebd.run(**with_method(_ASEP | {"N": 12, "times": [1, "steady"], "tolerance": 0.03}, method))
    print("| Problem | Tolerance | `auto` chose | Seconds | Quickest | Ratio |\n" + "|---" * 6 + "|")
    for name, keys in PROBLEMS.items():
        own, notes = timed(with_method(keys, "auto"))
        chosen, quickest, winner = json.loads(notes)["method"], PATIENCE * own, "none"
        for method in sorted(methods, key=lambda method: method != chosen):
            quickest, winner = min((quickest, winner), (timed(with_method(keys, method), quickest + 0.1)[0], method))
        row = name, f"{keys['tolerance']:.0e}", f"`{chosen}`", f"{own:.2g}"
        print("|", " | ".join(row), f"| `{winner}` | {own / quickest:.1f} |", flush=True)


if __name__ == "__main__":
    with threadpool_limits(1), warnings.catch_warnings(action="ignore", category=ctebd.ResultWarning):
        main()
