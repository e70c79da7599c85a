"""Watch steps for as long as it takes: look at the state after each window of time, and ask the judge."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ctebd.algorithms.algorithm import OutOfBudget
from ctebd.algorithms.convergence import Judge
from ctebd.algorithms.snapshots import Resumable
from ctebd.algorithms.status import NotConverged
from ctebd.algorithms.tebd.evolution import Steps
from ctebd.states.marginals import Marginals
from ctebd.states.mps import MPS

NEAR = 0.1  # two profiles that differ by less have no slow variable in opposite states
_LONGEST_HISTORY = 17  # windows; then every second look goes, and the window doubles
_SHORTEST_WINDOW = 8  # in units of the fastest rate; on a long chain it is the time to cross half of it
# Diffusion needs a time of order N^2, and unequal rates a long one on any chain. Both are in units of the fastest rate.
_PATIENCE_PER_SQUARED_SITE, _PATIENCE = 200, 1e5
# A rare event changes little in a window, however far it has to go. So the tolerance is at most this part of its rate.
_PART_OF_RAREST, _FINEST_TOLERANCE = 1e-3, 1e-13
_HARMLESS_STALL = 1e-6  # truncation can keep a stationary state fluctuating
MOST_STALLS, _MOST_STALLS_IF_COUNTED = 16, 3


def profile(state: MPS) -> np.ndarray:
    """The probabilities of all pairs of neighbouring cells."""
    return Marginals(state).pairs.ravel()


@dataclass(frozen=True, eq=False)
class Goal:
    """When a long run may end."""

    tolerance: float = 1e-10  # on the change still to come
    most_seconds: float = math.inf
    counted: bool = False  # the caller counts what remains as an error, so a run that has stalled ends early
    earlier_time: float = 0.0  # how long it took to relax to the start, if that is nearly steady already
    suffices: Callable[["Watch"], bool] | None = None  # ends a run whose caller needs less than convergence


def allow(steps: Steps, goal: Goal, more_steps: int, subject: str) -> None:
    """Raises NotConverged unless the patience and the seconds allow so many more steps."""
    reason = f"{subject} at t = {steps.time:.6g}"
    if steps.time * steps.terms.fastest_rate > _PATIENCE_PER_SQUARED_SITE * steps.operator.chain.N**2 + _PATIENCE:
        raise NotConverged(reason)
    if goal.most_seconds < math.inf and (seconds := steps.seconds(more_steps)) > goal.most_seconds:
        raise OutOfBudget(reason, 2 * seconds)


class Watch(Resumable):
    """The windows of a run that goes on until it is stationary."""

    kept = ("judge", "window", "first_step", "first_time", "first_discarded", "discard_rate")

    def __init__(self, steps: Steps, goal: Goal) -> None:
        self.steps, self.goal, self.judge = steps, goal, Judge()
        rate = steps.terms.fastest_rate
        self.rarest = _PART_OF_RAREST * steps.operator.chain.rate_range[0] / rate
        self.tolerance = min(goal.tolerance, max(self.rarest, _FINEST_TOLERANCE))
        self.window = max(max(_SHORTEST_WINDOW, len(steps.cells) / 2) / rate, goal.earlier_time / 2 / _LONGEST_HISTORY)
        self.window = max(self.window, steps.operator.period)
        self.first_step, self.first_time, self.first_discarded = 0, 0.0, 0.0  # of the window under way
        self.discard_rate = 0.0  # in the last window

    def length(self, dt: float) -> int:
        """Of a window, in steps."""
        return self.steps.fitted(self.window, dt)[0]

    def open(self, term: np.ndarray) -> None:
        """End a window, if there was one, with this look at the state. The next begins here."""
        steps = self.steps
        if steps.time > self.first_time:
            self.discard_rate = (steps.discarded - self.first_discarded) / (steps.time - self.first_time)
        self.first_step, self.first_time, self.first_discarded = steps.steps, steps.time, steps.discarded
        self.judge.add(term)

    def settled(self, tolerance: float, noise: float = 0.0, weights: np.ndarray | float = 1.0) -> bool:
        """Whether it has converged, or has stalled for so long that more steps will not help."""
        judge, stalls = self.judge, self.judge.stalls
        if judge.converged(tolerance, (self.steps.time + self.goal.earlier_time) / self.window, noise, weights):
            return True
        if judge.stalls == stalls:
            return False
        if self.goal.counted:
            return judge.stalls >= _MOST_STALLS_IF_COUNTED
        return judge.remaining <= _HARMLESS_STALL or judge.stalls >= MOST_STALLS

    def lengthen(self, dt: float) -> bool:
        """Double the window if the history is full. Returns whether it did."""
        if len(self.judge.terms) < _LONGEST_HISTORY:
            return False
        self.window = 2 * self.steps.fitted(self.window, dt)[1]
        self.judge.thin()
        return True

    def warnings(self, remaining: float, harmless: float, largest: float) -> list[str]:
        """Of a run that has settled. Raises NotConverged if more than the largest remains, and nobody counts it."""
        if remaining > max(self.goal.tolerance, largest) and not self.goal.counted:
            raise NotConverged(f"truncation keeps it fluctuating by {remaining:.1e}; raise chi")
        warnings = []
        if remaining > harmless:
            warnings.append(f"truncation keeps the steady state fluctuating by {remaining:.1e}: raise chi")
        if self.rarest < _FINEST_TOLERANCE / 100:
            warnings.append("the steady state may be only long-lived: the slowest rate is too slow to be seen at work")
        return warnings
