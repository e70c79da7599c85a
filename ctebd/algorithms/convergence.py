"""The judge of convergence: from vectors taken at equal intervals, how far they still are from their limit."""

import math

import numpy as np

from ctebd.algorithms.snapshots import Resumable

_ROUND_OFF = 3e-15  # a change in a term that the arithmetic alone can cause
_WATCHED = 4  # intervals in which a fluctuation must fail to shrink
_LATEST = 0.25  # of the age: the part of a sequence whose spread stands for all that is to come


class Judge(Resumable):
    """A sequence converges once the change still to come is small, and stalls if its changes stop shrinking.

    A change is the largest over all components, because a site that a front has not reached yet looks stationary.
    """

    kept = ("terms", "remaining", "stalls")

    def __init__(self) -> None:
        self.terms: list[np.ndarray] = []
        self.remaining = math.inf  # the change still to come, or the size of what it has stalled in
        self.stalls = 0  # verdicts so far that found it stalled. One wild moment looks the same for a while.
        self.drifts = False  # whether the last changes are steady and the noise explains them

    def add(self, term: np.ndarray) -> None:
        self.terms.append(term)

    def thin(self) -> None:
        """Drop every second term, for an interval that is doubled from now on. Their number must be odd."""
        self.terms = self.terms[::2]

    def changes(self, count: int, weights: np.ndarray | float = 1.0) -> np.ndarray:
        """The last so many."""
        return np.abs(np.diff(self.terms[-count - 1 :], axis=0) * weights).max(axis=1)

    def to_come(self, age: float, noise: float = 0.0, weights: np.ndarray | float = 1.0) -> float:
        """The change still to come, or inf if the terms do not show that there is a limit.

        `age` is the number of intervals since the process began, `noise` the change in one that known errors can
        explain, and `weights` how much each component counts.
        """
        if len(self.terms) < 4:
            return math.inf
        changes = self.changes(3, weights)
        if changes[1:].max() > noise:
            return _decaying(changes, age)
        return min(_decaying(changes, age), _kept_up(np.array(self.terms) * weights, age))

    def converged(self, tolerance: float, age: float, noise: float = 0.0, weights: np.ndarray | float = 1.0) -> bool:
        """Whether what remains is within the tolerance. It also notes whether the terms have stalled."""
        self.remaining, self.drifts = self.to_come(age, noise, weights), False
        if self.remaining <= tolerance or len(self.terms) < 4:
            return self.remaining <= tolerance
        terms, changes = np.array(self.terms) * weights, self.changes(2 * _WATCHED, weights)
        if _fluctuates(terms, changes):
            self.remaining, self.stalls = float(np.ptp(terms[-2 * _WATCHED - 1 :], axis=0).max()), self.stalls + 1
        elif changes[-2:].max() <= noise and changes[-1] > 0.9 * changes[0]:
            self.drifts = True
            if len(changes) == 2 * _WATCHED:
                self.stalls += 1
        return self.remaining <= tolerance


def _decaying(changes: np.ndarray, age: float) -> float:
    """The sum of the geometric series, if the changes have shrunk twice running.

    A slow mode can hide under a fast one, so it is never less than the last change kept up for the whole age.
    """
    if changes[1:].max() <= _ROUND_OFF:
        return _ROUND_OFF
    if not changes[0] > changes[1] > changes[2]:
        return math.inf
    ratio = (changes[1:] / changes[:-1]).max()
    return float(changes[-1] * max(ratio / (1 - ratio), age))


def _kept_up(terms: np.ndarray, age: float) -> float:
    """The spread of the latest terms, kept up for the whole age. That covers an approach as slow as 1 / time."""
    intervals = min(len(terms) - 1, max(3, math.ceil(_LATEST * age)))
    return float(np.ptp(terms[-intervals - 1 :], axis=0).max() * max(1.0, age / intervals))


def _fluctuates(terms: np.ndarray, changes: np.ndarray) -> bool:
    """Whether the changes neither shrink nor lead anywhere, as when a cut flips between two choices."""
    if len(changes) < 2 * _WATCHED:
        return False
    shrinking = changes[_WATCHED:].max() < 0.5 * changes[:_WATCHED].max()
    drifting = np.abs(terms[-1] - terms[-2 * _WATCHED - 1]).max() > 0.3 * changes.sum()
    return not (shrinking or drifting)
