"""What the speed benchmarks share."""

import time
from dataclasses import replace

from ctebd.mps import MPS
from ctebd.solvers.methods import METHODS
from ctebd.solvers.tebd.evolution import Evolution
from ctebd.solvers.tebd.svd import SvdEngine
from ctebd.study import parse_sweep

TASEP = {"model": "tasep", "alpha": 0.3, "beta": 0.6}


def seconds(work):
    """Of this process's own CPU time."""
    began = time.process_time()
    work()
    return time.process_time() - began


def interleaved(works, rounds=3):
    """The fastest time of each piece of work, taken in turns so that all meet the same machine."""
    times = [[seconds(work) for work in works.values()] for _ in range(rounds)]
    return dict(zip(works, map(min, zip(*times, strict=True)), strict=True))


def steps_lasting(evolve, duration):
    """How many steps `evolve(steps)` takes in about that many seconds."""
    steps = 1
    evolve(steps)
    while (taken := seconds(lambda count=steps: evolve(count))) < duration / 4:
        steps *= 4
    return max(1, round(steps * duration / taken))


def full_state(keys, chi):
    """A state that a real evolution reaches, with every bond full and right-canonical, and the bond terms."""
    problem = parse_sweep(keys | {"chi": chi, "dt": 0.5, "times": 1, "initial": "step"}).points()[0].problem()
    evolution = Evolution(METHODS["l2"].stepper, replace(problem, cutoff=0.0))
    evolution.march(0.0, 0.5, 0, 60, lambda: None)
    evolution.march(30.0, 0.005, 60, 70, lambda: None)
    tensors = SvdEngine(evolution.engine.state(), chi, 0.0).tensors
    N, d = len(tensors), problem.chain.d
    assert [len(tensor) for tensor in tensors] == [min(chi, d**bond, d ** (N - bond)) for bond in range(N)]
    return MPS(tensors, -MPS(tensors).log_total()), evolution.gates.terms.constant
