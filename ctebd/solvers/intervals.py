"""The steps between measuring times, and whether a stored run lies on the way."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np


class Interval(NamedTuple):
    """From one measuring time to the next in equal steps. A shortened last step would spoil the expansion in dt."""

    start: float
    end: float
    steps: int

    @property
    def dt(self) -> float:
        return (self.end - self.start) / self.steps if self.steps else 0.0


def plan_intervals(times: Iterable[float], dt: float) -> list[Interval]:
    """One interval for each finite time, in steps of at most dt."""
    ends = [time for time in times if math.isfinite(time)]
    # The factor keeps 0.3 / 0.1 at three steps.
    return [
        Interval(start, end, math.ceil((end - start) / dt * (1 - 1e-10)))
        for start, end in zip([0.0, *ends], ends, strict=False)
    ]


def path(intervals: list[Interval], steps: int) -> np.ndarray:
    """The first `steps` steps as rows of (size, count). Runs with the same path are in the same state."""
    runs: list[list[float]] = []
    for interval in intervals:
        count = min(interval.steps, steps)
        steps -= count
        if count and runs and math.isclose(runs[-1][0], interval.dt, rel_tol=1e-12):
            runs[-1][1] += count
        elif count:
            runs.append([interval.dt, count])
    return np.reshape(runs, (-1, 2))


def follows(intervals: list[Interval], taken: np.ndarray) -> bool:
    """Whether these intervals begin with the path `taken`."""
    planned = path(intervals, int(taken[:, 1].sum()))
    return planned.shape == taken.shape and np.allclose(planned, taken, rtol=1e-12, atol=0)
