"""The slowest rate of decay in a sequence of vectors at equal intervals, by Prony's method."""

import math
from typing import NamedTuple

import numpy as np

_STRIDES, _MOST_MODES = (1, 2, 4), 7
_DEPENDENT = 1e-14  # a singular value of the sequence, relative to the largest


class Decay(NamedTuple):
    """Both are for one interval."""

    rate: float
    residual: float  # by how much the mode fails to be one, as a part of it


def slowest_decay(vectors: np.ndarray, logs: np.ndarray) -> Decay:
    """Each row is a vector, and stands for itself times exp(log).

    Too few modes leave a residual, and so do too many, which fit noise. The fit with the least one is taken.
    """
    rows, best = np.transpose(np.linalg.qr(vectors.T, mode="r")), Decay(math.nan, math.inf)
    for stride in _STRIDES:
        for modes in range(1, min(_MOST_MODES, (len(rows) - 1) // stride) + 1):
            chosen = len(rows) - 1 - stride * np.arange(modes, -1, -1)
            trend = (logs[chosen[-1]] - logs[chosen[0]]) / modes
            levelled = rows[chosen].T * np.exp(logs[chosen] - logs[chosen[0]] - trend * np.arange(modes + 1))
            u, values, vt = np.linalg.svd(levelled[:, :-1], full_matrices=False)
            if len(values) < modes or values[-1] <= _DEPENDENT * values[0]:
                break
            image = levelled[:, 1:] @ vt.T / values
            factors, shapes = np.linalg.eig(u.T @ image)
            if size := abs(factors[leading := np.abs(factors).argmax()]):
                residual = np.linalg.norm((image - factors[leading] * u) @ shapes[:, leading]) / size
                found = Decay(-(trend + math.log(size)) / stride, float(residual) / stride)
                best = min(best, found, key=lambda decay: decay.residual)
    return best
