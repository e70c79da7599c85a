"""The work that is left in a run: the plan's estimates, corrected by what points have really taken.

An estimate can be ten times off, but it is off alike for points that are alike. So points are put in groups, and the
logarithm of (seconds taken / seconds estimated) is regressed over the groups as a Gaussian process. A group that has
not started borrows most from its own kind at the nearest size, and a little from all, since the machine is the same.
"""

import math
import statistics
from collections import deque
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ctebd.study.points import Point

# How far the logarithm is expected to stray: by machine, method, kind of point and size, and within a group.
BY_MACHINE, BY_METHOD, BY_KIND, BY_SIZE, WITHIN = 0.5, 0.6, 0.7, 0.7, 0.2
REACH = 2.0  # doublings of N, chi or the cost, or decades of the tolerance, over which the error by size changes
SAMPLES = 15  # of a group, the latest; their median ignores a worker's first point, which loads libraries
MOST_GROUPS = 100  # in the regression, the latest, so that it costs milliseconds in any study
OVERRUN = 1.5  # a point under way is taken to need at least this many times what it has had
LEAST_SECONDS = 1e-4


class Left(NamedTuple):
    seconds: float  # of one worker, for all points
    longest: float  # of the point that needs most
    measured: bool  # whether anything but the plan speaks for it


@dataclass(eq=False)
class _Group:
    place: tuple[float, ...]  # the numbers of its method and kind, then its size
    left: int = 0
    cost: float = 0.0  # of the points that are left
    ratios: deque[float] = field(default_factory=lambda: deque(maxlen=SAMPLES))


class Forecast:
    def __init__(self, points: Iterable[Point]) -> None:
        groups: dict[tuple[float, ...], _Group] = {}
        numbers: dict[Hashable, int] = {}
        self._points: dict[str, tuple[_Group, float]] = {}
        for point in points:
            cost, settings = max(point.cost, LEAST_SECONDS), point.settings
            method, tolerance = settings.get("method"), settings.get("tolerance")
            process = id(point.model), id(point.lattice), point.footprint
            kind = (method, process, settings.get("observables"), not tolerance, math.isinf(point.times[-1]))
            size = *map(math.log2, (point.N, settings.get("chi") or 1, cost)), math.log10(tolerance or 1)
            place = (*(numbers.setdefault(each, len(numbers)) for each in (method, kind)), *map(round, size))
            group = groups.get(place) or groups.setdefault(place, _Group(place))
            group.left, group.cost = group.left + 1, group.cost + cost
            self._points[point.key] = group, cost
        self._groups = list(groups.values())
        self._timed: dict[_Group, None] = {}  # in the order of their latest samples

    def wants_time(self, key: str) -> bool:
        """Of a large group, a share of the points tells enough."""
        group, _ = self._points[key]
        return len(group.ratios) < SAMPLES or group.left % SAMPLES == 0

    def end(self, key: str, seconds: float | None) -> float:
        """Returns the work that the point was: `seconds`, or without them what its like took."""
        group, cost = self._points[key]
        group.left, group.cost = group.left - 1, group.cost - cost
        if seconds is None:
            return cost * statistics.median(group.ratios) if group.ratios else 0.0
        group.ratios.append(max(seconds, LEAST_SECONDS) / cost)
        self._timed.pop(group, None)
        self._timed[group] = None
        return seconds

    def left(self, under_way: Mapping[str, float]) -> Left:
        """`under_way` has the seconds that each running point has had."""
        known = {group: statistics.median(group.ratios) for group in list(self._timed)[-MOST_GROUPS:]}
        ratios = self._regress(known)
        running = [(*self._points[key], had) for key, had in under_way.items()]
        # A point that outlasts its forecast speaks for a group of which none has finished.
        late = {
            group: OVERRUN * had / cost
            for group, cost, had in sorted(running, key=lambda entry: entry[2])
            if not group.ratios and OVERRUN * had > cost * ratios[group]
        }
        if late:
            ratios = self._regress(known | dict(list(late.items())[-MOST_GROUPS:]))
        waiting = {group: group.left for group in self._groups}
        needs = []
        for group, cost, had in running:
            waiting[group] -= 1
            needs.append(max(cost * ratios[group], OVERRUN * had) - had)
        each = {group: ratios[group] * group.cost / group.left for group, count in waiting.items() if count > 0}
        seconds = sum(needs) + sum(waiting[group] * need for group, need in each.items())
        return Left(seconds, max([0.0, *needs, *each.values()]), bool(known or late))

    def _regress(self, known: Mapping[_Group, float]) -> dict[_Group, float]:
        groups = [group for group in self._groups if group.left]
        if not known or not groups:
            return dict.fromkeys(groups, 1.0)
        seen, wanted = (np.array([group.place for group in some], dtype=float) for some in (known, groups))
        noise = np.diag([WITHIN**2 / max(1, len(group.ratios)) for group in known])
        weights = np.linalg.solve(_covariance(seen, seen) + noise, np.log(list(known.values())))
        return dict(zip(groups, np.exp(_covariance(wanted, seen) @ weights).tolist(), strict=True))


def _covariance(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    apart = rows[:, None] - columns[None]  # [row, column, entry of the place]
    same_method, same_kind = apart[..., 0] == 0, apart[..., 1] == 0
    near = np.exp(-((apart[..., 2:] / REACH) ** 2).sum(axis=-1) / 2)
    return BY_MACHINE**2 + BY_METHOD**2 * same_method + (BY_KIND**2 + BY_SIZE**2 * near) * same_kind
