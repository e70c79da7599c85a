"""How the kernel's cost depends on everything but its peers: python -m benchmarks.scaling"""

import subprocess
import sys
import time
import warnings
from functools import partial

from threadpoolctl import threadpool_limits

import ctebd
from benchmarks.known_cases import EPIDEMIC
from benchmarks.peers import numpy_loop
from benchmarks.timing import TASEP, full_state, interleaved, steps_lasting

TINY = TASEP | {"N": 6, "chi": 4, "dt": 0.1, "times": 1}


def generous_chi():
    keys = TASEP | {"N": 50, "dt": 0.05, "times": 50, "cutoff": 1e-8}
    for method in "weighted", "l2":
        reached = int(ctebd.run(**keys | {"times": list(range(1, 51))}, chi=100, method=method).bond_dimension.max())
        runs = {"generous": (100, method), "tight": (reached, method), "svd": (100, "svd")}
        times = interleaved({k: partial(ctebd.run, **keys, chi=chi, method=m) for k, (chi, m) in runs.items()}, 2)
        tight, plain = times["generous"] / times["tight"], times["svd"] / times["generous"]
        print(f"{method}, chi = 100: {tight:.2f} times chi = {reached}, and {plain:.1f} times faster than svd")


def per_gate(cases):
    """Microseconds for each name: (keys, chi, whether to use the NumPy loop)."""
    codes = {}
    for name, (keys, chi, plain) in cases.items():
        state, terms = full_state(keys, chi)
        own = partial(ctebd.run, **keys, initial=state, chi=chi, dt=5e-3, cutoff=0)
        codes[name] = (
            partial(numpy_loop, state.tensors, terms, chi, 5e-3) if plain else lambda n, own=own: own(times=n * 5e-3)
        )
    steps = {name: steps_lasting(code, 0.7) for name, code in codes.items()}
    times = interleaved({name: partial(code, steps[name]) for name, code in codes.items()})
    return {name: 1e6 * times[name] / (2 * (cases[name][0]["N"] - 1) * steps[name]) for name in cases}


def odd_sizes():
    times = per_gate({chi: (TASEP | {"N": 40}, chi, False) for chi in (6, 7, 8, 12, 13, 16, 48, 50, 56)})
    print("Microseconds a gate:", ", ".join(f"chi = {chi}: {value:.3g}" for chi, value in times.items()))


def three_states():
    keys = {"model": EPIDEMIC, "spread": 1.5, "waning": 0.5, "N": 40}
    times = per_gate({"own": (keys, 16, False), "loop": (keys, 16, True)})
    print(f"Three states, chi = 16: {times['loop'] / times['own']:.1f} times faster than the NumPy loop")


def fresh_process(keys):
    """Its wall time, and its peak memory in MB."""
    code = f"import ctebd; ctebd.run(**{keys!r}); print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    began = time.perf_counter()
    output = subprocess.run([sys.executable, "-W", "ignore", "-c", code], capture_output=True, check=True).stdout
    return time.perf_counter() - began, int(output) / 1000


def chain_length():
    keys = {"model": "east", "c": 0.3, "initial": 0.6, "chi": 16, "dt": 0.02, "cutoff": 0, "observables": ["density"]}
    _, base = fresh_process(TINY)
    for N in 100, 1000, 10_000:
        steps = 400_000 // N
        times = interleaved({n: partial(ctebd.run, **keys, N=N, times=0.02 * (20 + n)) for n in (0, steps)}, 2)
        gate = 1e6 * (times[steps] - times[0]) / (2 * N * steps)
        memory = fresh_process(keys | {"N": N, "times": 0.4})[1] - base
        print(f"N = {N}: {gate:.2f} microseconds a gate, {memory:.0f} MB more than a tiny run")
    for steps in 1000, 100_000:
        print(f"{steps} steps: {fresh_process(keys | {'N': 20, 'times': 0.02 * steps})[1]:.0f} MB")
    print(f"N = 200, chi = 100: {fresh_process(keys | {'N': 200, 'chi': 100, 'times': 0.4})[1]:.0f} MB")


def starting():
    first = min(fresh_process(TINY)[0] for _ in range(3))
    further = interleaved({"run": partial(ctebd.run, **TINY)}, 20)["run"]
    print(f"Import and a tiny run: {first:.1f} s. Each further one: {1e3 * further:.1f} ms")


if __name__ == "__main__":
    warnings.simplefilter("ignore", ctebd.ResultWarning)
    with threadpool_limits(1):
        for part in generous_chi, odd_sizes, three_states, chain_length, starting:
            if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
                part()
