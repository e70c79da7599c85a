"""The equations of one cell, with the rest of the chain held fixed.

Indices: a, b are bonds of the vector, and p, q those of the equations; l, r are bonds of the operator; s, t are states.
"""

import math
from functools import cache, cached_property
from typing import Any

import numpy as np
from scipy.linalg import lapack

_MOST_FACTORISED = 1300  # unknowns, which take 0.05 s
_MOST_ITERATIONS = 40
_ENOUGH = 1e-2  # the part of the residual that an iteration may leave: the next sweep comes back to it


@cache
def loops() -> Any:
    """The compiled ones. This loads numba."""
    from ctebd.algorithms.variational.compiled import cell

    return cell


def compile() -> None:
    """Slow the first time, so one worker does it for all."""
    side, operator = np.eye(2)[:, None], np.diag([0.0, -1.0])[None, :, :, None]
    LocalSystem(side + 1, operator - np.eye(2)[:, :, None], side).correction(np.ones((4, 2)), exact_bond=1)
    loops().extended(np.eye(1, 2), np.ones((1, 2)), 1, True)


def packed(array: np.ndarray) -> np.ndarray:
    """As the compiled loops take it."""
    return np.ascontiguousarray(array, dtype=float)


def opened(environment: np.ndarray, operator: np.ndarray, tensor: np.ndarray) -> np.ndarray:
    """The operator applied up to and including a cell: p l a, l s t r, a t b -> (p s) (r b)."""
    tensor = packed(tensor).reshape(environment.shape[2], operator.shape[2], -1)
    return loops().opened(packed(environment), packed(operator), tensor)


class LocalSystem:
    """The operator A, projected on the isometries either side of a cell. Vectors are shaped ((a s), b)."""

    def __init__(self, left: np.ndarray, operator: np.ndarray, right: np.ndarray) -> None:
        self._parts = self._left, self._operator, self._right = packed(left), packed(operator), packed(right)
        self._d = operator.shape[1]
        self.shape = len(left) * self._d, len(right)
        self.seconds = 0.0  # of the work so far, by a formula

    def apply(self, vector: np.ndarray) -> np.ndarray:
        return loops().applied(*self._parts, packed(vector))

    def correction(self, residual: np.ndarray, exact_bond: int) -> np.ndarray:
        """Solves A x + residual = 0. The vacuum's equation is left out, and its coefficient in x is 0.

        The equations of the first indices of both bonds, up to `exact_bond` of each, are solved exactly. They
        hold the slow modes, which an iteration that watches only the residual would leave wrong.
        """
        wanted = -packed(residual)
        wanted[0, 0] = 0.0
        if not wanted.any():
            return wanted
        most_factorised = min(exact_bond**2 * self._d, _MOST_FACTORISED)
        if wanted.size > most_factorised:
            corner = self._corner(most_factorised)
            change, count = loops().iterated(*self._parts, wanted, self._modes(), corner, _ENOUGH, _MOST_ITERATIONS)
            self.seconds += (count + 1) * (1e-5 + 1e-10 * wanted.size * sum(self.shape) * (len(self._operator) + 4))
            if count < _MOST_ITERATIONS or wanted.size > _MOST_FACTORISED:
                return change
        change = np.zeros(self.shape)
        loops().add_exact_part(self._corner(wanted.size), self._d, wanted, change)
        return change

    def responses(self, is_adjoint: bool) -> np.ndarray:
        """The solutions of H^T y = f left of the bond, for each function f of this cell, without their vacuum row.

        A is the generator H, or if `is_adjoint` its transpose. Such a y is a slow mode of the left side as the cell
        feels it, such as the number of particles behind a weak link. With y in a bond's basis, one sweep balances that
        mode. Without it, the sweeps only diffuse through it.
        """
        adjoint = self._left_alone[1:, 1:] if is_adjoint else self._left_alone[1:, 1:].T
        return _solved(lapack.dgesv, adjoint, np.eye(len(adjoint), self._d - 1))

    @cached_property
    def _left_alone(self) -> np.ndarray:
        """What A is on the rows, (p s) (a t), if the right side is in its vacuum."""
        (p, bond, a), d = self._left.shape, self._d
        beside_vacuum = (self._operator @ self._right[0, :, 0]).reshape(bond, d * d)  # l (s t)
        return (beside_vacuum.T @ self._left).reshape(p * d, d, a).transpose(0, 2, 1).reshape(p * d, a * d)

    def _corner(self, most: int) -> Any:
        """Factorised within the first indices of both bonds, for at most so many unknowns."""
        rows, columns, d = len(self._left), len(self._right), self._d
        if rows * d * columns > most:
            columns = min(columns, max(math.isqrt(most // d), most // (rows * d), 1))
            rows = min(rows, max(most // (d * columns), 1))
        matrix = loops().written_out(*self._parts, rows, columns)
        self.seconds += 1e-5 + 1e-9 * matrix.size * (4 + len(self._operator)) + 2e-11 * len(matrix) ** 3
        factors, pivots, singular = lapack.dgetrf(matrix.T, overwrite_a=True)
        if singular:
            raise np.linalg.LinAlgError("the equations of a cell are singular")
        return loops().Corner(factors.T, pivots, rows, columns)

    def _modes(self) -> Any:
        """Of the equation in which the left side, the cell and the right side each feel only the others' vacuum."""
        d, of_vacuum = self._d, self._left_alone[0, 0]  # all three count it
        right_rates, from_right, to_right = _eigen(self._left[0, :, 0] @ self._operator[:, 0, 0] @ self._right)
        (outer_rates, *outer), (own_rates, *own) = _eigen(self._left_alone[::d, ::d]), _eigen(self._left_alone[:d, :d])
        row_rates = (outer_rates[:, None] + own_rates).ravel() - of_vacuum
        from_rows, to_rows = (  # Kronecker products, for which NumPy's own function is slow
            (one[:, None, :, None] * other[:, None]).reshape(len(row_rates), -1)
            for one, other in zip(outer, own, strict=True)
        )
        rates = row_rates[:, None] + right_rates - of_vacuum
        rates[np.abs(row_rates - of_vacuum).argmin(), np.abs(right_rates - of_vacuum).argmin()] = np.inf
        rates[rates == 0] = np.inf
        self.seconds += 1e-4 + sum(3e-7 * len(own) ** 2 + 5e-9 * len(own) ** 3 for own in (self._left, self._right))
        return loops().Modes(to_rows.copy(), from_rows.copy(), to_right.T.copy(), from_right.T.copy(), 1 / rates)


def _eigen(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Complex eigenvalues, eigenvectors, and the inverse of those."""
    values, vectors = np.linalg.eig(matrix)
    vectors = vectors.astype(complex)
    return values.astype(complex), vectors, _solved(lapack.zgesv, vectors, np.eye(len(vectors)))


def _solved(routine: Any, matrix: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """NumPy's `solve` spends longer on its checks than on matrices of this size."""
    *_, solution, singular = routine(matrix, wanted)
    if singular:
        raise np.linalg.LinAlgError("the equations of one side of a cell are singular")
    return solution
