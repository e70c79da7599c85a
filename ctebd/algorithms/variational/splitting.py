"""One step in time by projector splitting (TDVP), in the damped basis.

A walk there and back moves each cell forward by half the step under its own projected operator, and each bond backward
by as much, since both of its cells count the motion that lies within it. The step is exact if the bonds are complete.

Indices are those of the walk.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from ctebd.algorithms.variational.local import opened
from ctebd.algorithms.variational.walk import Side, Update, Walk, with_vacuum
from ctebd.operators.mpo import MPO

_MOST_KRYLOV = 40  # vectors


class Splitting(Walk):
    def __init__(self, operator: MPO, tensors: list[np.ndarray], chi: int, accuracy: float) -> None:
        """Each local exponential may leave the relative error `accuracy`."""
        super().__init__(operator, tensors)
        self._chi, self._accuracy, self._spans, self._half = chi, accuracy, [0.0] * len(tensors), 0.0
        self._reaches = [_reach(self.operator), _reach([own.transpose(3, 1, 2, 0) for own in self.operator[::-1]])]
        self.stiffness = 0.0  # the logarithm of the factor by which a backward step typically magnifies an error

    def step(self, length: float) -> None:
        """One of no length only widens the bonds. Raises LinAlgError if it is far too long."""
        self._half = length / 2
        for first in (self._half, length):  # the far end has both its halves at once
            self._spans = [first, *[self._half] * (len(self.tensors) - 1)]
            self.cross(self._chi)
            self._reaches.reverse()
        self._spans[0] = self._half
        self.update_first()

    def updated(self, cell: int, left: Side, right: Side) -> Update:
        operator, far = self.operator[cell], right.operator.reshape(len(right.operator), -1).T
        matrix = self.tensors[cell].reshape(-1, far.shape[1])
        moved = exponential(
            lambda own: opened(left.operator, operator, own) @ far, matrix, self._spans[cell], self._accuracy
        )
        self.seconds += moved.products * (3e-5 + 6e-11 * matrix.size * (2 * len(far) + operator[:, 0].size))
        return Update(moved.array)

    def carried(self, centre: np.ndarray, left: Side, right: Side) -> np.ndarray:
        near, far = left.operator.reshape(-1, len(centre)), right.operator.reshape(len(right.operator), -1).T
        moved = exponential(lambda own: (near @ own).reshape(len(own), -1) @ far, centre, -self._half, self._accuracy)
        self.seconds += moved.products * (2e-5 + 1.2e-10 * centre.size * len(far))
        self.stiffness = max(self.stiffness, moved.spread)
        return moved.array

    def _widened(self, cell: int, left: Side, matrix: np.ndarray, basis: np.ndarray, room: int) -> np.ndarray:
        """Up to chi, by what the events that cross the bond do to its left side, wherever they end on the right.

        The residual of two cells would miss an event whose far end the other side's basis does not yet hold.
        """
        room = min(self._chi, len(basis)) - basis.shape[1]
        if room <= 0:
            return basis
        near = opened(left.operator, self.operator[cell] @ self._reaches[0][cell], matrix)  # (p s) (r b)
        near -= basis @ (basis.T @ near)
        directions = np.linalg.eigh(near @ near.T)[1][:, : -room - 1 : -1]
        return with_vacuum(np.hstack([basis[1:, 1:], directions[1:]]))


def _reach(operator: MPO) -> list[np.ndarray]:
    """For the bond after each cell, a matrix that gives its indices the sizes of what they make of the vacuum."""
    roots = [np.ones((1, 1))]
    for tensor in operator[:0:-1]:
        made = (tensor[:, :, 0] @ roots[-1]).reshape(len(tensor), -1)  # l s r, r k -> l (s k)
        root = np.linalg.qr(made.T)[1].T
        roots.append(root / (np.abs(root).max() or 1.0))
    return roots[::-1]


class Moved(NamedTuple):
    array: np.ndarray
    products: int  # with the operator
    spread: float  # how far the exponents of the other directions lie above that of the array itself


def exponential(apply: Callable[[np.ndarray], np.ndarray], start: np.ndarray, span: float, accuracy: float) -> Moved:
    """exp(span A) times an array, by Arnoldi's method. Raises LinAlgError."""
    if not (size := np.linalg.norm(start)) or not span:
        return Moved(start, 0, 0.0)
    vectors, projected = np.empty((_MOST_KRYLOV + 1, start.size)), np.zeros((_MOST_KRYLOV + 1, _MOST_KRYLOV))
    vectors[0], left_out = start.ravel() / size, 1.0  # the first term of the series that the vectors do not hold
    for count in range(1, _MOST_KRYLOV + 1):
        image, known = span * apply(vectors[count - 1].reshape(start.shape)).ravel(), vectors[:count]
        projected[:count, count - 1] = overlaps = known @ image
        image -= overlaps @ known
        beside = math.sqrt(image @ image)
        left_out *= beside / count
        if left_out <= accuracy:
            moved, exponents = size * expm(projected[:count, :count])[:, 0] @ known, projected.diagonal()[:count]
            return Moved(moved.reshape(start.shape), count, float(exponents.max() - exponents[0]))
        vectors[count], projected[count, count - 1] = image / beside, beside
    raise np.linalg.LinAlgError("the exponential of a cell does not converge")
