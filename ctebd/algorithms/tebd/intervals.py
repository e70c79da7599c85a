"""The steps between measuring times, and whether a stored run lies on the way."""

import math
from collections.abc import Iterable
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ctebd.algorithms.status import NotConverged
from ctebd.models.chain import Chain
from ctebd.models.pieces import Unresolved, resolve
from ctebd.operators.terms import Terms

_SAME_STEP = 1e-12  # relative
_SLACK = 1 - 1e-10  # keeps 0.3 / 0.1 at three steps


class Interval(NamedTuple):
    """A span of time in equal steps. A shortened last step would spoil the expansion in dt."""

    start: float
    end: float
    steps: int

    @property
    def dt(self) -> float:
        return (self.end - self.start) / self.steps if self.steps else 0.0


def steps_in(span: float, dt: float) -> int:
    """The fewest steps of at most dt that fill this span of time."""
    return math.ceil(span / dt * _SLACK)


def equal(since: float, times: Iterable[float], dt: float) -> list[Interval]:
    """One interval for each finite time, in steps of at most dt."""
    edges = [since, *(time for time in times if math.isfinite(time))]
    return [Interval(start, end, steps_in(end - start, dt)) for start, end in pairwise(edges)]


def coarsest(chain: Chain, terms: Terms, since: float, times: tuple[float, ...]) -> list[Interval]:
    """The longest steps worth taking. The rates are smooth over each, as extrapolation in dt needs."""
    if not chain.time_dependent or times[-1] == since:
        return equal(since, times, 1 / terms.fastest_rate)
    return _following_the_rates(chain, terms.constant_rate, since, times)


@lru_cache(maxsize=1024)  # every run of a point asks for the same, once for each time that lags begin at
def _following_the_rates(chain: Chain, constant_rate: float, since: float, times: tuple[float, ...]) -> list[Interval]:
    marks, intervals = {since, *times}, list[Interval]()
    try:
        edges, fastest = resolve(chain, tuple(sorted(marks)))
    except Unresolved as error:
        raise NotConverged(str(error)) from None
    for (start, end), rate in zip(pairwise(edges.tolist()), fastest.tolist(), strict=True):
        piece = Interval(start, end, max(1, math.ceil((end - start) * (constant_rate + rate) * _SLACK)))
        if intervals and start not in marks and math.isclose(intervals[-1].dt, piece.dt, rel_tol=_SAME_STEP):
            piece = Interval(intervals[-1].start, end, intervals.pop().steps + piece.steps)
        if end > since:
            intervals.append(piece)
    return intervals


def halved(intervals: list[Interval], times: int) -> list[Interval]:
    return [Interval(start, end, steps * 2**times) for start, end, steps in intervals]


def path(intervals: list[Interval], steps: int) -> np.ndarray:
    """The first `steps` steps as rows of (size, count). Runs with the same path are in the same state."""
    runs: list[list[float]] = []
    for interval in intervals:
        count = min(interval.steps, steps)
        steps -= count
        if count and runs and math.isclose(runs[-1][0], interval.dt, rel_tol=_SAME_STEP):
            runs[-1][1] += count
        elif count:
            runs.append([interval.dt, count])
    return np.reshape(runs, (-1, 2))


def follows(intervals: list[Interval], taken: np.ndarray) -> bool:
    """Whether these intervals begin with the path `taken`."""
    planned = path(intervals, int(taken[:, 1].sum()))
    return planned.shape == taken.shape and np.allclose(planned, taken, rtol=_SAME_STEP, atol=0)
