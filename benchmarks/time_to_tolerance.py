"""CPU time to a tolerance, beside another checkout's: python -m benchmarks.time_to_tolerance CHECKOUT [slow]

Each checkout has a process of its own, and they take turns. Compiling and importing are not counted. With
`slow`, the problems are gaps, tilts, lifetimes and steady states with slow modes.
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
_EPIDEMIC = {"model": "contact", "infection": 2.5, "initial": "full", "until": "empty"}
_ARRIVAL = {"model": "tasep", "alpha": 1, "beta": 1, "until": {"pattern": "1", "at": "last"}}
_DEFECT = {"model": "tasep", "lattice": "ring", "hop": "0.5 if i == 1 else 1"}
SLOW = [
    own | {"times": "steady", "budget": 100}
    for own in [
        {"model": "tasep", "N": 100, "alpha": 1, "beta": 1, "observables": "gap", "tolerance": 1e-5},
        {"model": "ssep", "N": 60, "alpha": 1, "beta": 1, "observables": "gap", "tolerance": 1e-7},
        {"model": "contact", "N": 40, "infection": 1.5, "spontaneous": 0.1, "observables": "gap", "tolerance": 1e-4},
        {"model": "tasep", "N": 60, "alpha": 0.3, "beta": 0.6, "tilt": 1, "tolerance": 1e-5},
        {"model": "tasep", "N": 50, "alpha": 1, "beta": 1, "tilt": -0.1, "tolerance": 1e-5},
        {"model": "ssep", "N": 50, "alpha": 1, "beta": 1, "tilt": -1, "tolerance": 1e-6},
        {"model": "east", "N": 200, "c": 0.2, "tilt": 0.1, "tolerance": 1e-5},
        _EPIDEMIC | {"N": 100, "observables": "passage_time", "tolerance": 1e-2},
        _EPIDEMIC | {"N": 40, "infection": 2, "observables": ["passage_time", "density"], "tolerance": 1e-3},
        _ARRIVAL | {"N": 60, "observables": "passage_time", "tolerance": 1e-5},
        {"model": "tasep", "N": 50, "alpha": 0.25, "beta": 0.25, "tolerance": 1e-6},
        _DEFECT | {"N": 30, "initial": {"particles": 15}, "tolerance": 1e-4},
    ]
]
_WARM_UP = {"model": "tasep", "N": 24, "alpha": 0.3, "beta": 0.6, "times": [1, "steady"], "tolerance": 1e-3}
_WORKER = """
import json, math, sys, time
import ctebd
for line in sys.stdin:
    began = time.process_time()
    result = ctebd.run(**json.loads(line))
    seconds, names = time.process_time() - began, [name for name in ("density", "scgf", "gap") if name in result]
    values = [value for name in names for value in result[name].values.ravel().tolist()]
    values += [math.log(result.passage_time.item())] if "passage_time" in result else []
    print(json.dumps([seconds, result.status.item(), values]), flush=True)
"""


class Worker:
    def __init__(self, checkout, stack):
        environment = os.environ | {"PYTHONPATH": str(checkout), "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self.process = stack.enter_context(subprocess.Popen([sys.executable, "-Pc", _WORKER], env=environment, **pipes))
        self.run(_WARM_UP)
        self.run(_WARM_UP | {"times": "steady", "tilt": 0.1})

    def run(self, keys):
        print(json.dumps(keys), file=self.process.stdin, flush=True)
        seconds, status, values = json.loads(self.process.stdout.readline())
        return seconds, status, np.array(values)


def main(other, problems):
    print("| Problem | Tolerance | Seconds | The other checkout | Times sooner |\n" + "|---" * 5 + "|")
    ratios = []
    with ExitStack() as stack:
        workers = Worker(HERE.parent, stack), Worker(other, stack)
        for keys in problems:
            (now, status, values), (before, other_status, other_values) = (worker.run(keys) for worker in workers)
            agree = np.abs(values - other_values).max() <= 2 * keys["tolerance"]
            assert agree or not status == other_status == "done", keys
            ratios.append(before / now)
            words = [f"{key} {value}" for key, value in keys.items() if key not in ("model", "tolerance", "budget")]
            theirs = f"{before:.3g}" + ", not done" * (other_status != "done")
            ours = f"{now:.2g}" + ", NOT DONE" * (status != "done")
            row = f"`{keys['model']}`, {', '.join(words)}", f"{keys['tolerance']:.0e}", ours, theirs
            print("|", " | ".join(row), f"| {ratios[-1]:.1f} |", flush=True)
    print(f"\nGeometric mean {np.exp(np.mean(np.log(ratios))):.1f}; least {min(ratios):.1f}")


if __name__ == "__main__":
    # Without a package there, the worker would import the installed one and compare it with itself.
    if len(sys.argv) < 2 or sys.argv[2:] not in ([], ["slow"]) or not Path(sys.argv[1], "ctebd").is_dir():
        sys.exit("give the folder of another checkout of ctebd")
    main(Path(sys.argv[1]).absolute(), SLOW if sys.argv[2:] else PROBLEMS)
