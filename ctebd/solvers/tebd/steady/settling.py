"""Judge from profiles taken at equal intervals how far an evolution still has to go."""

import math

import numpy as np

from ctebd.mps import MPS
from ctebd.mps.marginals import Marginals

NEAR = 0.1  # two profiles that differ by less have no slow variable in opposite states
_NOISE = 3e-15  # a change in a probability that the arithmetic alone can cause
_ROUNDOFF_DRIFT = 1e-13  # the same, over the many steps of a window
_WATCHED = 4  # windows in which a fluctuation must fail to shrink


def profile(state: MPS) -> np.ndarray:
    """The probabilities of all pairs of neighbouring cells."""
    return Marginals(state).pairs.ravel()


def change_to_come(profiles: np.ndarray, windows_so_far: float) -> float:
    """An estimate over all sites, because a site that a front has not reached yet looks stationary.

    The changes must have decayed in each of the last two windows. A slow mode can hide under a fast one, so the
    estimate is never less than the latest change kept up for as long again as the run has lasted.
    """
    if len(profiles) < 4:
        return math.inf
    changes = np.abs(np.diff(profiles[-4:], axis=0)).max(axis=1)
    if changes[1:].max() <= _NOISE:
        return _NOISE
    if not changes[0] > changes[1] > changes[2]:
        return math.inf
    ratio = (changes[1:] / changes[:-1]).max()
    return float(changes[-1] * max(ratio / (1 - ratio), windows_so_far))


def fluctuation(profiles: np.ndarray) -> float | None:
    """The size of the changes if they neither shrink nor lead anywhere, as when a cut flips between two choices."""
    if len(profiles) <= 2 * _WATCHED:
        return None
    recent = profiles[-2 * _WATCHED - 1 :]
    changes = np.abs(np.diff(recent, axis=0)).max(axis=1)
    shrinking = changes[_WATCHED:].max() < 0.5 * changes[:_WATCHED].max()
    drifting = np.abs(recent[-1] - recent[0]).max() > 0.3 * changes.sum()
    return None if shrinking or drifting else float(np.ptp(recent, axis=0).max())


def drift(profiles: np.ndarray, loss: float) -> float | None:
    """The size of a steady drift that the `loss` in each window can explain. Between closed classes it never stops."""
    if len(profiles) <= 2 * _WATCHED:
        return None
    recent = profiles[-2 * _WATCHED - 1 :]
    changes = np.abs(np.diff(recent, axis=0)).max(axis=1)
    steady = changes[-1] > 0.9 * changes[0]
    return float(np.ptp(recent, axis=0).max()) if steady and changes[-1] <= max(loss, _ROUNDOFF_DRIFT) else None
