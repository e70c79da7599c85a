"""Cheap evidence on whether a process forgets its start.

Rough runs are far from the truth, but two that have the same settings have the same fault. Once they have forgotten
their starts they therefore agree far better than either is right. Whatever one start leaves in a trap keeps them apart.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ctebd.algorithms.algorithm import Algorithm, Start
from ctebd.algorithms.snapshots import Resumable
from ctebd.algorithms.status import NotConverged
from ctebd.algorithms.variational.stationary.mean_field import MeanField
from ctebd.models.cells import single_sites
from ctebd.operators.mpo import products_of
from ctebd.operators.operator import Operator
from ctebd.questions.answer import ProblemStart
from ctebd.questions.problem import Problem
from ctebd.states.mps import MPS
from ctebd.states.observables import Views

Variables = dict[str, np.ndarray]

ELSEWHERE = 0.1  # in a probability: another phase
_LOOKS = 1.25  # the ratio of one time at which the runs are compared to the last
_PATIENCE = 8  # the factor in time within which their distance must halve
_MOVING = 10  # times the distance that is allowed: so much they may still change between two looks


@lru_cache(maxsize=1)
def only_phase(operator: Operator) -> np.ndarray | None:
    """Where independent sites come to rest, shaped (site, state). None if that depends on the state that fills them.

    The way from one such phase to another is a rare event of many sites at once, which truncation can drop altogether.
    """
    chain, cells = operator.chain, operator.row()
    if len(cells) < chain.N:
        cells = single_sites(chain.N, chain.d)
    field = MeanField(products_of(operator, cells), cells, chain.rate_range[1])
    rests = np.array([field.path(np.tile(state, (chain.N, 1))).points[-1] for state in np.eye(chain.d)])
    return None if np.ptp(rests, axis=0).max() > ELSEWHERE else rests[0, cells.position]


class Merged(NamedTuple):
    time: float
    variables: Variables  # of the run from the problem's own start, without an axis of time
    distances: dict[str, float]


class _Looks(Resumable):
    kept = ("time", "last", "halved_at", "to_halve")

    def __init__(self, time: float) -> None:
        self.time, self.halved_at, self.to_halve = time, time, math.inf
        self.last: Variables | None = None


def merged(
    problem: Problem, rough: Algorithm, other: np.ndarray, allowed: dict[str, float], latest: float, seconds: float
) -> Merged | None:
    """When the problem's start and the independent sites `other` have come to the same values. None if not in time.

    They must agree within `allowed` in each of the observables that it names.
    """
    journal, operator, start = rough.journal, problem.operator, ProblemStart(problem, rough)
    times = list(_times(math.isqrt(problem.chain.N) / problem.chain.rate_range[1], latest))
    starts = start, Start(problem.classes, lambda: MPS.product(other))

    def apart(one: Variables, two: Variables) -> dict[str, float]:
        return {name: float(np.fmax.reduce(np.abs(one[name] - two[name]), None, initial=0)) for name in allowed}

    def excess(distances: dict[str, float]) -> float:
        return max(distances[name] / most for name, most in allowed.items())

    def run() -> Merged | None:
        looks = journal.keep(_Looks(times[0]))
        runs = [journal.keep(rough.evolution(operator, own, 0.0, times)) for own in starts]
        try:
            for time in (time for time in times if time >= looks.time):
                looks.time, states = time, [own.advance(time, journal.pause).state for own in runs]
                if not all(state and math.isfinite(state.log_total()) for state in states):
                    return None
                one, two = (Views(own, operator, time, problem.patterns).measure(allowed) for own in states if own)
                distance = excess(distances := apart(one, two))
                if distance <= 1 and looks.last and excess(apart(one, looks.last)) <= _MOVING:
                    return Merged(time, one, distances)
                if distance < looks.to_halve or time < problem.chain.N * times[0]:
                    looks.halved_at, looks.to_halve = time, distance / 2
                if time > _PATIENCE * looks.halved_at or sum(own.seconds() for own in runs) > seconds:
                    return None
                looks.last = one
            return None
        finally:
            journal.charge(sum(own.seconds() for own in runs))

    try:
        start.vector  # noqa: B018  Finding it may take entries of its own.
        return journal.entry(run)
    except NotConverged:
        return None


def _times(first: float, latest: float) -> Iterator[float]:
    """Whole multiples of the first, so that all steps between them can have one length."""
    count = 1
    yield first
    while (count := math.ceil(_LOOKS * count)) * first <= latest:
        yield count * first
