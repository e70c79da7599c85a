"""What the speed benchmarks share."""

import time

import numpy as np
from scipy.linalg import expm

from ctebd.algorithms.tebd.kernel import KernelEngine
from ctebd.algorithms.tebd.svd import SvdEngine
from ctebd.operators.terms import Terms
from ctebd.states.grouping import on_cells
from ctebd.states.mps import MPS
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


def start_and_terms(keys):
    """The initial state and the bond terms, on cells."""
    problem = parse_sweep(keys | {"chi": 1, "dt": 1, "times": 1}).points()[0].problem()
    terms = Terms(problem.operator)
    return on_cells(problem.initial, terms.cells), terms.constant


def full_state(keys, chi):
    """A state that a real evolution reaches, with every bond full and right-canonical, and the bond terms."""
    start, terms = start_and_terms(keys | {"initial": "step"})
    engine = KernelEngine(start, chi, 0.0, weighted=False)
    for dt, steps in (0.5, 60), (0.005, 10):
        engine.advance(expm(terms * dt / 2), np.arange(len(terms))[None], steps)
    tensors, N, d = SvdEngine(engine.state(), chi, 0.0).tensors, start.N, start.d
    assert [len(tensor) for tensor in tensors] == [min(chi, d**bond, d ** (N - bond)) for bond in range(N)]
    return MPS(tensors, -MPS(tensors).log_total()), terms
