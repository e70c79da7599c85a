"""The motion of independent cells: a cheap start for the sweeps, and a cheap look for slow modes and other phases.

dp_c/dt is the sum, over the two bonds of the cell c, of its marginal of h (p x p). It is followed by linearly implicit
steps that grow, so that barriers and weak links cost only a few more. Distributions are shaped (cell, state).
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ctebd.models.cells import Cells
from ctebd.operators.terms import Terms

_STEPS_PER_CELL, _FURTHER_STEPS = 10, 300  # at most: a front takes a few steps to pass a cell
_AIMED_CHANGE, _MOST_GROWTH = 0.2, 3.0  # in a probability in one step, and of the step's length
_OVERSHOOT = 1e-9  # a step that leaves a probability further below 0 is taken back
_LONGEST = 1e13  # of a step, in units of the fastest rate: round-off would decide a longer one
_ELSEWHERE, _LINGERS = 0.1, 100  # another phase differs by so much, and lasts so many relaxation times


class Path(NamedTuple):
    points: np.ndarray  # (step, cell, state). The last is where it comes to rest.
    speeds: np.ndarray  # at each point, the fastest rate of change of a probability

    def lingers(self, known: list[np.ndarray], relaxation_time: float) -> bool:
        """Whether it stays for long at some point that is far from all the known distributions."""
        distances = np.min([np.abs(self.points - own).max(axis=(1, 2)) for own in known], axis=0)
        return bool(((distances > _ELSEWHERE) & (distances > _LINGERS * relaxation_time * self.speeds)).any())


class MeanField:
    """Indices: b is a bond; s, t are the states of its left and right cell before a move, and u one after it."""

    def __init__(self, terms: Terms) -> None:
        self._cells, self._unit, d = terms.cells, terms.fastest_rate, terms.cells.d
        h = terms.constant.reshape(-1, d, d, d, d) / self._unit
        self._marginals = np.array([h.sum(axis=2), h.sum(axis=1)])  # which cell of the bond changes, b, u, s, t
        # Where the blocks of the Jacobian lie in LAPACK's band storage.
        cause, changed, bond, after, before = np.indices((2, 2, len(h), d, d))
        rows, columns = (bond + changed) * d + after, (bond + cause) * d + before
        self._band = 2 * d - 1
        self._shape = 3 * self._band + 1, len(terms.cells) * d
        self._places = np.ravel_multi_index((2 * self._band + rows - columns, columns), self._shape).ravel()

    def path(self, start: np.ndarray) -> Path:
        """Until it has come to rest."""
        exists = np.arange(self._cells.d) < self._cells.sizes[:, None]
        p, length, points, speeds = start, 0.1, [], []
        for _ in range(_STEPS_PER_CELL * len(start) + _FURTHER_STEPS):
            slope, jacobian = self._linearised(p)
            change = self._implicit(jacobian, length, slope)
            largest = np.abs(change).max()
            if not (largest < 2 * _AIMED_CHANGE and (p + change).min() > -_OVERSHOOT):
                length /= _MOST_GROWTH
                continue
            points.append(p)
            speeds.append(self._unit * np.abs(slope).max())
            p = np.maximum(p + change, 0.0) * exists
            p /= p.sum(axis=1, keepdims=True)
            length *= _AIMED_CHANGE / max(largest, _AIMED_CHANGE / _MOST_GROWTH)
            if length > _LONGEST:
                break
        return Path(np.array([*points, p]), np.array([*speeds, 0.0]))

    def relaxation_time(self, rest: np.ndarray) -> float:
        """The time integral of what is left of a push on every cell. Symmetry can keep one off the slowest mode."""
        _, jacobian = self._linearised(rest)
        pushes = opposite(rest, self._cells) - rest, np.eye(self._cells.d)[0] - rest
        felt = np.abs([self._implicit(jacobian, _LONGEST, push) for push in pushes]).max()
        return float(np.nan_to_num(felt, nan=np.inf)) / self._unit

    def _linearised(self, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """dp/dt, and its Jacobian as a band."""
        by_left = np.einsum("cbust,bt->cbus", self._marginals, p[1:])
        by_right = np.einsum("cbust,bs->cbut", self._marginals, p[:-1])
        slope, (of_left, of_right) = np.zeros(p.shape), np.einsum("cbus,bs->cbu", by_left, p[:-1])
        slope[:-1] += of_left
        slope[1:] += of_right
        band = np.bincount(self._places, np.ravel([by_left, by_right]), self._shape[0] * self._shape[1])
        return slope, band.reshape(self._shape)

    def _implicit(self, jacobian: np.ndarray, length: float, vector: np.ndarray) -> np.ndarray:
        """Solves (1 / length - Jacobian) x = vector. NaN if that is singular."""
        matrix = -jacobian
        matrix[2 * self._band] += 1 / length
        *_, solution, singular = lapack.dgbsv(self._band, self._band, matrix, vector.ravel())
        return np.full(vector.shape, np.nan) if singular else solution.reshape(vector.shape)


def opposite(distributions: np.ndarray, cells: Cells) -> np.ndarray:
    """Every cell in its least likely state."""
    exists = np.arange(cells.d) < cells.sizes[:, None]
    return np.eye(cells.d)[np.where(exists, distributions, np.inf).argmin(axis=1)]


def nearest_to(configuration: np.ndarray, cells: Cells) -> np.ndarray:
    """Every cell in the state that agrees with the configuration on the most sites."""
    agreements = [(cells.table(cell) == configuration[cells.members(cell)]).sum(axis=1) for cell in range(len(cells))]
    return np.eye(cells.d)[[own.argmax() for own in agreements]]
