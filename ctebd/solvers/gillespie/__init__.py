"""Kinetic Monte Carlo: independent trajectories, each sampled at every time, with standard errors."""

import math

import numpy as np

from ctebd.mps import MPS
from ctebd.mps.marginals import Marginals
from ctebd.mps.observables import MEANS
from ctebd.mps.state import embed_dense
from ctebd.solvers.cost import Cost, duration
from ctebd.solvers.problem import Checkpoints, Problem, Solution
from ctebd.solvers.snapshots import nest, unnest

_MOST_STATES = 256  # a site is one byte
_EVENTS_PER_CALL = 2**22  # about a tenth of a second
_SAMPLE_BYTES = 2**22
_LARGEST_BATCH = 4096


def refusal(problem: Problem) -> str | None:
    """Why this problem cannot be sampled, or None."""
    if problem.chain.time_dependent:
        return "gillespie needs rates that do not depend on time"
    if (
        not problem.chain.lattice.is_open
        or any(e.span > 2 for e in problem.chain.events)
        or problem.chain.footprint > 1
    ):
        return "gillespie needs an open chain with reactions between neighbours"
    if math.inf in problem.times:
        return "gillespie cannot tell when a run has become steady; ask for a long finite time, such as 20N"
    if problem.tilt:
        return "gillespie takes no tilt: a tilted mean is ruled by trajectories too rare to sample"
    if problem.chain.d > _MOST_STATES:
        return f"gillespie takes at most {_MOST_STATES} local states"
    for name in problem.observables:
        if name not in MEANS:
            return f"gillespie cannot sample {name}; it gives {', '.join(MEANS)}"
    return None


def cost(problem: Problem) -> Cost:
    return Cost(1e-8 * problem.trajectories * problem.chain.N * (duration(problem) + len(problem.times)))


def solve(problem: Problem, checkpoints: Checkpoints) -> Solution:
    # Imported here, so that `refusal` does not load numba.
    from ctebd.solvers.gillespie import kernel
    from ctebd.solvers.gillespie.tables import tabulate
    from ctebd.solvers.gillespie.tally import Tally

    if reason := refusal(problem):
        raise ValueError(reason)
    tables, tally, initial = tabulate(problem.chain), Tally(problem), Marginals(_initial_state(problem))
    run = kernel.run_grouped if len(tables.group_rates) <= kernel.MOST_GROUPS else kernel.run_tree
    times = np.array(problem.times, dtype=float)
    size = min(_LARGEST_BATCH, max(1, _SAMPLE_BYTES // (len(times) * initial.N)))

    resumed, start = None, 0
    usable = [snapshot for snapshot in checkpoints.load() if np.array_equal(snapshot["times"], times)]
    if usable:
        snapshot = max(usable, key=lambda stored: int(stored["first"]))
        start, tally.counts = int(snapshot["first"]), {k: v.copy() for k, v in unnest("counts", snapshot).items()}
        resumed = kernel.Batch(**{name: value.copy() for name, value in unnest("batch", snapshot).items()})

    for first in range(start, problem.trajectories, size):
        count, rng = min(size, problem.trajectories - first), np.random.default_rng([problem.seed, first])
        batch = resumed or kernel.Batch(
            sites=np.pad(_draw(initial, count, rng), [(0, 0), (1, 1)]),
            samples=np.zeros((count, len(times), initial.N), dtype=np.uint8),
            done=np.zeros(1, dtype=np.int64),
            clock=np.zeros(1),
            random=rng.integers(1, 2**64, 4, dtype=np.uint64),
        )
        resumed = None
        while batch.done[0] < count * len(times):
            run(tables, times, batch, _EVENTS_PER_CALL)
            if checkpoints.due():
                progress = nest("counts", tally.counts) | nest("batch", batch._asdict())
                checkpoints.save(
                    {"times": times, "first": np.array(first)} | {k: v.copy() for k, v in progress.items()}
                )
        tally.add(batch.samples)

    variables = tally.variables()
    if problem.tilt is not None:
        variables |= {name: np.zeros(len(times)) for name in ("log_norm", "scgf")}
    return Solution(variables)


def _initial_state(problem: Problem) -> MPS:
    if isinstance(problem.initial, MPS):
        return problem.initial
    from ctebd.solvers.exact import steady_vector

    return embed_dense(steady_vector(problem.chain), problem.chain.d)


def _draw(state: Marginals, count: int, rng: np.random.Generator) -> np.ndarray:
    """Configurations shaped (sample, site): each site from its probabilities given those before it."""
    drawn = np.zeros((count, state.N), dtype=np.uint8)
    if all(len(tensor) == 1 for tensor in state.tensors):
        thresholds = _thresholds(state.occupation)
        if ((thresholds == 0) | (thresholds == 1)).all():
            return drawn + (thresholds == 0).sum(axis=1, dtype=np.uint8)
        picks = rng.random(drawn.shape)
        for threshold in thresholds.T:
            drawn += picks >= threshold
        return drawn
    rows = np.ones((count, 1))
    for site, tensor in enumerate(state.tensors):
        weights = rows @ state.open_right[site]
        drawn[:, site] = (rng.random((count, 1)) >= _thresholds(weights)).sum(axis=1)
        chosen = np.arange(count), drawn[:, site]
        rows = (rows @ tensor.reshape(len(tensor), -1)).reshape(count, state.d, -1)[chosen]
        rows /= state.sizes[site] * weights[chosen][:, None]
    return drawn


def _thresholds(probabilities: np.ndarray) -> np.ndarray:
    if not (probabilities > -1e-6).all():
        raise ValueError("the initial MPS gives negative probabilities, so gillespie cannot draw from it")
    sums = np.maximum(probabilities, 0).cumsum(axis=1)
    return sums[:, :-1] / sums[:, -1:]
