"""A walk along the cells of an MPS x in the damped basis, which improves one cell at a time for some A x + b.

Index 0 of every bond is kept equal to the vacuum of its side. After a cell is updated its bond is cut, and then widened
by the directions in which A x + b is largest, as in the AMEn method of Dolgov and Savostyanov. The way back runs along
the mirrored chain.

Indices: a, b, c are bonds of x, and p, q those of the equations; l, r are bonds of A; v, w those of b; s is a state.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ctebd.algorithms.variational.sweeps.local import loops, opened, packed
from ctebd.algorithms.variational.sweeps.probes import Probed, signs_of
from ctebd.operators.mpo import MPO
from ctebd.states.linalg import svd

_ROUND_OFF = 1e-15  # of a singular value, relative to the largest
_PROBES = 16


class Side(NamedTuple):
    """A and b, projected on the isometries to one side of a bond."""

    operator: np.ndarray  # p l a
    source: np.ndarray  # p v


class Update(NamedTuple):
    """What a walk makes of one cell. Rows are (a s)."""

    matrix: np.ndarray  # the cell's tensor
    wanted: np.ndarray | None = None  # further columns for the bond to hold, without their vacuum row


END = Side(np.ones((1, 1, 1)), np.ones((1, 1)))


class Walk(ABC):
    """Holds x with its centre on the first cell, and the sides to the right of every cell."""

    def __init__(self, operator: MPO, tensors: list[np.ndarray], source: list[np.ndarray] | None = None) -> None:
        self.operator = [packed(tensor) for tensor in operator]
        self._mirrored_operator = [packed(tensor.transpose(3, 1, 2, 0)) for tensor in reversed(operator)]
        self.source = source or [np.zeros((1, tensor.shape[1], 1)) for tensor in operator]
        self.tensors, self._signs = list(tensors), signs_of(operator, _PROBES)
        self.seconds = 0.0  # of the work so far, by a formula
        self._mirror()
        self.ahead = [END]
        self._probed, self._passed = [Probed.end(_PROBES)], [Probed.end(_PROBES)]  # ahead, and behind
        for cell in range(len(tensors) - 1):
            matrix = self.tensors[cell].reshape(-1, self.tensors[cell].shape[2])
            basis = kept(matrix, len(matrix))
            self.ahead.append(self._side(cell, self.ahead[-1], basis))
            self._move_on(cell, basis, basis.T @ matrix)
            self._probed.append(self._probed_beyond(cell, self._probed[-1]))
        self._mirror()

    @abstractmethod
    def updated(self, cell: int, left: Side, right: Side) -> Update:
        """The cell holds the centre."""

    def carried(self, centre: np.ndarray, left: Side, right: Side) -> np.ndarray:
        """What becomes of the centre while it lies on a bond."""
        return centre

    def cross(self, chi: int) -> None:
        """Updates all cells but the last, with bonds of at most chi, and turns round. That cell is then the first."""
        behind = [END]
        for cell in range(len(self.tensors) - 1):
            left, right = behind[-1], self.ahead.pop()
            matrix, wanted = self.updated(cell, left, right)
            basis = self._widened(cell, left, matrix, kept(matrix, chi - _room(chi), wanted, _room(chi)), _room(chi))
            behind.append(self._side(cell, left, basis))
            self._move_on(cell, basis, self.carried(basis.T @ matrix, behind[-1], right))
            self._passed.append(self._probed_beyond(cell, self._passed[-1]))
            self.seconds += 2.5e-4 + matrix.size * (3e-7 + 2e-10 * len(matrix) * len(self.operator[cell]))
        self.ahead, self._probed, self._passed = behind, self._passed, self._passed[:1]
        self._mirror()

    def update_first(self) -> None:
        self.tensors[0] = self.updated(0, END, self.ahead[-1]).matrix[None]

    def opened_source(self, cell: int, left: Side) -> np.ndarray:
        source = self.source[cell]
        return (left.source @ source.reshape(len(source), -1)).reshape(-1, source.shape[2])  # p v, v s w -> (p s) w

    def probed(self, cell: int, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The products of the probes with A x and with b, if the cell that holds the centre has this tensor."""
        left = self._passed[-1].beyond(self._signs[cell], self.operator[cell], matrix, self.source[cell])
        right = self._probed[-1 - cell]
        return (left.operator * right.operator).sum(axis=(1, 2)), (left.source * right.source).sum(axis=1)

    def _widened(self, cell: int, left: Side, matrix: np.ndarray, basis: np.ndarray, room: int) -> np.ndarray:
        """The isometry with some more columns: those that hold most of the residual that it leaves.

        Right of the bond the residual is seen by probes, so that cells which are far apart can become correlated.
        """
        right = self._probed[-1 - cell]
        near = opened(left.operator, self.operator[cell], basis @ (basis.T @ matrix))  # (p s) (r b)
        residual = right.operator.reshape(_PROBES, -1) @ near.T + right.source @ self.opened_source(cell, left).T
        return loops().extended(packed(basis.T), residual, room, False).T

    def _side(self, cell: int, left: Side, basis: np.ndarray) -> Side:
        """That to the left of the next cell, if `basis` is this one's tensor."""
        operator = basis.T @ opened(left.operator, self.operator[cell], basis)  # (p s) q, (p s) (r b) -> q (r b)
        return Side(operator.reshape(len(operator), -1, len(operator)), basis.T @ self.opened_source(cell, left))

    def _probed_beyond(self, cell: int, left: Probed) -> Probed:
        return left.beyond(self._signs[cell], self.operator[cell], self.tensors[cell], self.source[cell])

    def _move_on(self, cell: int, basis: np.ndarray, centre: np.ndarray) -> None:
        following = self.tensors[cell + 1]
        self.tensors[cell] = basis.reshape(len(self.tensors[cell]), -1, len(centre))
        self.tensors[cell + 1] = (centre @ following.reshape(len(following), -1)).reshape(-1, *following.shape[1:])

    def _mirror(self) -> None:
        self.operator, self._mirrored_operator = self._mirrored_operator, self.operator
        self.source = [tensor.T for tensor in reversed(self.source)]
        self.tensors = [tensor.T for tensor in reversed(self.tensors)]
        self._signs = self._signs[::-1]


def _room(chi: int) -> int:
    """How many of a bond's directions come from the residual."""
    return max(2, chi // 6)


def kept(matrix: np.ndarray, most: int, wanted: np.ndarray | None = None, most_wanted: int | None = None) -> np.ndarray:
    """An isometry that holds the vacuum, the matrix's first column, and as much of the rest as `most` columns can.

    The first row and the first column are the marginals of the two sides, which a cut therefore leaves as they are.
    The wanted columns, which are given without their first row, come before the rest.
    """
    extended, columns = loops().extended, packed(matrix.T)
    first = extended(np.eye(1, len(matrix)), columns[:1], 1, True)
    if wanted is not None:
        padded = np.zeros((wanted.shape[1], len(matrix)))
        padded[:, 1:] = wanted.T
        first = extended(first, padded, most_wanted or len(padded), False)
    _, values, vectors = svd(columns - columns @ first.T @ first)
    count = np.count_nonzero(values[: max(0, most - len(first))] > _ROUND_OFF * np.abs(matrix).max())
    return extended(first, packed(vectors[:count]), int(count), True).T
