"""Solves A x + b = 0 for an MPS x, one cell at a time, in the damped basis.

A is a generator or its adjoint, so it is singular, and the vacuum says how: its row is zero in the generator, and its
column in the adjoint. Both become regular once the vacuum's equation is left out and its coefficient is held fixed.
Index 0 of every bond is kept equal to the vacuum of its side, so the same holds for the equations of each cell.

After a cell is solved its bond is cut, and then widened by the directions in which the residual is largest, as in the
AMEn method of Dolgov and Savostyanov. A sweep back runs along the mirrored chain.

Indices: a, b, c are bonds of x, and p, q those of the equations; l, r are bonds of A; v, w those of b; s is a state.
"""

from typing import NamedTuple

import numpy as np

from ctebd.algorithms.variational.local import LocalSystem, opened
from ctebd.operators.mpo import MPO
from ctebd.states.linalg import svd

_ROUND_OFF = 1e-15  # of a singular value, relative to the largest


class _Side(NamedTuple):
    """A and b, projected on the isometries to one side of a bond."""

    operator: np.ndarray  # p l a
    source: np.ndarray  # p v


_END = _Side(np.ones((1, 1, 1)), np.ones((1, 1)))


class Sweeper:
    """Holds x with its centre on the first cell, and the sides to the right of every cell."""

    def __init__(self, operator: MPO, tensors: list[np.ndarray], source: list[np.ndarray], is_adjoint: bool) -> None:
        self._operator = [np.ascontiguousarray(tensor) for tensor in operator]
        self._source = source
        self._is_adjoint = is_adjoint
        self.tensors = list(tensors)
        self.seconds = 0.0
        self._mirror()
        self._ahead = [_END]
        for cell in range(len(tensors) - 1):
            matrix = self.tensors[cell].reshape(-1, self.tensors[cell].shape[2])
            self._ahead.append(self._move_on(cell, self._ahead[-1], matrix, _kept(matrix, len(matrix))))
        self._mirror()

    def sweep(self, chi: int, exact_bond: int) -> None:
        """There and back, with bonds of at most chi. Beyond `exact_bond` a cell is solved by iteration."""
        for _ in range(2):
            behind = [_END]
            for cell in range(len(self.tensors) - 1):
                system, matrix = self._solved(cell, behind[-1], self._ahead.pop(), exact_bond)
                slowest = svd(system.responses(self._is_adjoint))[0][:, : _room(chi)]
                basis = _kept(matrix, chi - _room(chi), slowest)
                basis = self._widened(cell, behind[-1], matrix, basis, _room(chi))
                behind.append(self._move_on(cell, behind[-1], matrix, basis))
            self._ahead = behind
            self._mirror()
        self.tensors[0] = self._solved(0, _END, self._ahead[-1], exact_bond)[1][None]

    def _solved(self, cell: int, left: _Side, right: _Side, exact_bond: int) -> tuple[LocalSystem, np.ndarray]:
        """The cell's equations, and their solution shaped ((a s), b)."""
        system = LocalSystem(left.operator, self._operator[cell], right.operator)
        matrix = self.tensors[cell].reshape(system.shape)
        residual = system.apply(matrix) + self._opened_source(cell, left) @ right.source.T
        matrix = matrix + system.correction(residual, exact_bond)
        self.seconds += system.seconds + 4e-4 + 3e-7 * len(matrix) ** 2
        return system, matrix

    def _widened(self, cell: int, left: _Side, matrix: np.ndarray, basis: np.ndarray, room: int) -> np.ndarray:
        """The isometry with some more columns: those that hold most of the residual that it leaves."""
        right, following = self._ahead[-1], cell + 1
        # The residual of this cell and the next, from a half on either side of their bond.
        near = opened(left.operator, self._operator[cell], basis @ (basis.T @ matrix))  # (p s) (r b)
        far = opened(right.operator, self._operator[following].transpose(3, 1, 2, 0), self.tensors[following].T)
        far_source = np.tensordot(right.source, self._source[following].T, 1).reshape(len(far), -1)  # (q s) v
        residual = near @ far.T + self._opened_source(cell, left) @ far_source.T  # (p s) (q s)
        residual -= basis @ (basis.T @ residual)
        directions = svd(residual)[0][:, : min(room, len(basis) - basis.shape[1])]
        return _with_vacuum(np.hstack([basis[1:, 1:], directions[1:]]))

    def _move_on(self, cell: int, left: _Side, matrix: np.ndarray, basis: np.ndarray) -> _Side:
        """Makes `basis` the cell's tensor, moves the centre to the next cell, and gives the side to its left."""
        following, bond = self.tensors[cell + 1], basis.shape[1]
        self.tensors[cell] = basis.reshape(len(left.operator), -1, bond)
        centre = basis.T @ matrix @ following.reshape(len(following), -1)  # (a s) p, (a s) b, b (s c) -> p (s c)
        self.tensors[cell + 1] = centre.reshape(bond, *following.shape[1:])
        operator = basis.T @ opened(left.operator, self._operator[cell], basis)  # (p s) q, (p s) (r b) -> q (r b)
        return _Side(operator.reshape(bond, -1, bond), basis.T @ self._opened_source(cell, left))

    def _opened_source(self, cell: int, left: _Side) -> np.ndarray:
        source = self._source[cell]
        return (left.source @ source.reshape(len(source), -1)).reshape(-1, source.shape[2])  # p v, v s w -> (p s) w

    def _mirror(self) -> None:
        self._operator = [tensor.transpose(3, 1, 2, 0) for tensor in reversed(self._operator)]
        self._source = [tensor.T for tensor in reversed(self._source)]
        self.tensors = [tensor.T for tensor in reversed(self.tensors)]


def _room(chi: int) -> int:
    """How many of a bond's directions come from the residual."""
    return max(2, chi // 6)


def _kept(matrix: np.ndarray, most: int, extra: np.ndarray | None = None) -> np.ndarray:
    """An isometry that holds the vacuum, the matrix's first column, and as much of the rest as `most` columns can.

    The first row and the first column are the marginals of the two sides, which a cut therefore leaves as they are.
    """
    rest = matrix[1:]
    first = _with_vacuum(rest[:, :1] if extra is None else np.hstack([rest[:, :1], extra]))[1:, 1:]
    vectors, values, _ = svd(rest - first @ (first.T @ rest))
    count = np.count_nonzero(values[: max(0, most - 1 - first.shape[1])] > _ROUND_OFF * np.abs(matrix).max())
    return _with_vacuum(np.hstack([first, vectors[:, :count]]))


def _with_vacuum(columns: np.ndarray) -> np.ndarray:
    """The vacuum, and then an orthonormal basis of columns that are given without their first row."""
    orthonormal = np.linalg.qr(columns)[0]
    basis = np.zeros((len(orthonormal) + 1, orthonormal.shape[1] + 1))
    basis[0, 0], basis[1:, 1:] = 1.0, orthonormal
    return basis
