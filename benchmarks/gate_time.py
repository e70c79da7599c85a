"""The time for a gate in each norm, beside another checkout's `weighted`: python -m benchmarks.gate_time CHECKOUT

Each contender has a process of its own. They take the same steps from the same state, in turns and on one core, and the
best CPU time of each counts. The other checkout's dependencies must be installed: da77944 needs filelock.
"""

import os
import pickle
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from scipy.linalg import expm
from threadpoolctl import threadpool_limits

from benchmarks.known_cases import EPIDEMIC
from benchmarks.timing import TASEP, full_state, start_and_terms
from ctebd.algorithms.settings import DEFAULT_DAMPING
from ctebd.algorithms.tebd.gates import distinct
from ctebd.algorithms.tebd.kernel import KernelEngine

HERE = Path(__file__).parent
N, FINE, COARSE = 40, 5e-3, 0.5
ROUNDS, ROUND_SECONDS = 20, 0.02  # many short turns, since a virtual core is slow for seconds at a time
LEAST_STEPS = 4  # a fine step renews the weights about this often
RING = {"model": "asep", "q": 0.3, "lattice": "ring", "N": 30, "initial": "step"}
_HOPS = {"sites": (10 ** np.random.default_rng(0).uniform(-1, 0, 108)).tolist()}
RIBOSOMES = {"model": "tasep", "footprint": 9, "N": 108, "alpha": 0.05, "hop": _HOPS, "initial": "empty"}
# After chi and the cutoff, the arguments of KernelEngine.
CONTENDERS = {
    "other": (True,),
    "weighted": (True,),
    "damped": (True, DEFAULT_DAMPING, False),
    "bounded": (True, DEFAULT_DAMPING, True),
}


class Worker:
    def __init__(self, checkout, stack):
        environment = os.environ | {"PYTHONPATH": str(checkout), "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        command = [sys.executable, "-P", HERE / "gate_worker.py"]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self.process = stack.enter_context(subprocess.Popen(command, env=environment, **pipes))

    def ask(self, request):
        pickle.dump(request, self.process.stdin)
        self.process.stdin.flush()
        return pickle.load(self.process.stdout)


def settled(keys, chi):
    """The state at t = 200, and the bond terms."""
    start, terms = start_and_terms(keys)
    engine = KernelEngine(start, chi, 0.0, True)
    engine.advance(expm(terms), np.arange(len(terms))[None], 100)
    return engine.state(), terms


def cases():
    """A name, a state with its bond terms, dt, and the values of chi."""
    tasep = full_state(TASEP | {"N": N}, 128)
    yield "TASEP", tasep, FINE, (1, 2, 4, 8, 16, 32, 64, 100, 128)
    yield "TASEP", tasep, COARSE, (1, 2, 4, 8, 16, 32)
    epidemic = full_state({"model": EPIDEMIC, "spread": 1.5, "waning": 0.5, "N": N}, 16)
    yield "Three states", epidemic, FINE, (4, 16)
    yield "Three states", epidemic, COARSE, (4, 16)
    yield "Ring, four states", settled(RING, 24), COARSE, (12, 24)
    yield "Ribosomes, ten states", settled(RIBOSOMES, 12), COARSE, (12, 24)


def microseconds(workers, state, terms, dt, chi):
    chosen, index = distinct(terms)
    gates = expm(terms[chosen] * dt / 2)
    for name, worker in workers.items():
        worker.ask((state.tensors, (chi, 0.0, *CONTENDERS[name]), gates, index[None], 2 * LEAST_STEPS))
    steps = LEAST_STEPS * max(1, round(ROUND_SECONDS / workers["weighted"].ask(LEAST_STEPS)))
    times = np.min([[worker.ask(steps) for worker in workers.values()] for _ in range(ROUNDS)], axis=0)
    return 1e6 * times / (2 * len(terms) * steps)


def main(other, chosen_cases):
    print(
        "| Model | dt | chi | `weighted`, µs | The other checkout, µs | Times quicker | `damped` / `weighted` "
        "| With its bound |\n" + "|---" * 8 + "|"
    )
    with ExitStack() as stack:
        workers = {name: Worker(other if name == "other" else HERE.parent, stack) for name in CONTENDERS}
        for name, (state, terms), dt, chis in chosen_cases:
            for chi in chis:
                before, weighted, damped, bounded = microseconds(workers, state, terms, dt, chi)
                times = (f"{float(f'{value:.3g}'):g}" for value in (weighted, before))
                ratios = (f"{value / weighted:.2f}" for value in (before, damped, bounded))
                print("|", " | ".join([name, f"{dt:g}", str(chi), *times, *ratios]), "|", flush=True)


if __name__ == "__main__":
    # Without a package there, the worker would import the installed one and compare it with itself.
    if len(sys.argv) != 2 or not Path(sys.argv[1], "ctebd").is_dir():
        sys.exit("give the folder of another checkout of ctebd")
    # The cores of a virtual machine can differ by a tenth. The workers inherit this one.
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    with threadpool_limits(1):
        main(Path(sys.argv[1]).absolute(), cases())
