"""CPU time to a tolerance, beside another checkout's: python -m benchmarks.time_to_tolerance CHECKOUT

Each checkout has a process of its own, and they take turns. Compiling and importing are not counted.
"""

import json
import os
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent
_ASEP = {"model": "asep", "alpha": 0.5, "beta": 0.4, "q": 0.3, "gamma": 0.1, "delta": 0.1}
PROBLEMS = [
    {"model": "tasep", "N": 100, "alpha": 0.25, "beta": 0.25, "times": 100, "tolerance": 1e-5},
    {"model": "tasep", "N": 400, "alpha": 0.3, "beta": 0.6, "times": "steady", "tolerance": 1e-7},
    {"model": "tasep", "N": 60, "alpha": 1, "beta": 1, "times": "steady", "tolerance": 1e-6},
    {"model": "tasep", "N": 40, "alpha": 0.25, "beta": 0.25, "times": "steady", "tolerance": 1e-6},
    {"model": "tasep", "N": 60, "alpha": 0.3, "beta": 0.6, "initial": "step", "times": 20, "tolerance": 1e-4},
    _ASEP | {"N": 50, "initial": "step", "times": 10, "tolerance": 1e-5},
    _ASEP | {"N": 100, "times": "steady", "tolerance": 1e-6},
    {"model": "ssep", "N": 200, "alpha": 1, "beta": 1, "initial": "step", "times": 20, "tolerance": 1e-6},
    {"model": "ssep", "N": 40, "alpha": 1, "beta": 1, "times": "steady", "tolerance": 1e-7},
    {"model": "tasep-langmuir", "N": 200, "alpha": 0.2, "beta": 0.6, "attach": 0.03, "detach": 0.01}
    | {"times": "steady", "tolerance": 1e-6},
    {"model": "contact", "N": 100, "infection": 1.65, "initial": "full", "times": 5, "tolerance": 1e-4},
    {"model": "contact", "N": 100, "infection": 1.5, "spontaneous": 0.1, "times": "steady", "tolerance": 1e-5},
    {"model": "east", "N": 40, "c": 0.2, "times": 100, "tolerance": 1e-5},
    {"model": "fredrickson-andersen", "N": 100, "c": 0.2, "initial": "step", "times": 20, "tolerance": 1e-6},
]
_WARM_UP = {"model": "tasep", "N": 24, "alpha": 0.3, "beta": 0.6, "times": [1, "steady"], "tolerance": 1e-3}
_WORKER = """
import json, sys, time
import ctebd
for line in sys.stdin:
    began = time.process_time()
    result = ctebd.run(**json.loads(line))
    print(json.dumps([time.process_time() - began, result.status.item(), result.density.values.tolist()]), flush=True)
"""


class Worker:
    def __init__(self, checkout, stack):
        environment = os.environ | {"PYTHONPATH": str(checkout), "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self.process = stack.enter_context(subprocess.Popen([sys.executable, "-Pc", _WORKER], env=environment, **pipes))
        self.run(_WARM_UP)

    def run(self, keys):
        print(json.dumps(keys), file=self.process.stdin, flush=True)
        seconds, status, density = json.loads(self.process.stdout.readline())
        return seconds, status, np.array(density)


def main(other):
    print("| Problem | Tolerance | Seconds | The other checkout | Times sooner |\n" + "|---" * 5 + "|")
    ratios = []
    with ExitStack() as stack:
        workers = Worker(HERE.parent, stack), Worker(other, stack)
        for keys in PROBLEMS:
            (now, status, density), (before, other_status, other_density) = (worker.run(keys) for worker in workers)
            assert status == "done", (keys, status)
            assert other_status != "done" or np.abs(density - other_density).max() <= 2 * keys["tolerance"], keys
            ratios.append(before / now)
            words = [f"{key} {value}" for key, value in keys.items() if key not in ("model", "tolerance")]
            theirs = f"{before:.3g}" + ", not done" * (other_status != "done")
            row = f"`{keys['model']}`, {', '.join(words)}", f"{keys['tolerance']:.0e}", f"{now:.2g}", theirs
            print("|", " | ".join(row), f"| {ratios[-1]:.1f} |", flush=True)
    print(f"\nGeometric mean {np.exp(np.mean(np.log(ratios))):.1f}; least {min(ratios):.1f}")


if __name__ == "__main__":
    # Without a package there, the worker would import the installed one and compare it with itself.
    if len(sys.argv) != 2 or not Path(sys.argv[1], "ctebd").is_dir():
        sys.exit("give the folder of another checkout of ctebd")
    main(Path(sys.argv[1]).absolute())
