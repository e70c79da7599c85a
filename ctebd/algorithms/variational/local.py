"""The equations of one cell, with the rest of the chain held fixed.

Indices: a, b are bonds of the vector, and p, q those of the equations; l, r are bonds of the operator; s, t are states.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

Solver = Callable[[np.ndarray], np.ndarray]

_MOST_FACTORISED, _MOST_AS_LAST_RESORT = 1300, 2400  # unknowns, which take 0.05 s and 0.3 s
_MOST_ITERATIONS = 40
_ENOUGH = 1e-3  # the part of the residual that an iteration may leave: the next sweep comes back to it


def opened(environment: np.ndarray, operator: np.ndarray, tensor: np.ndarray) -> np.ndarray:
    """The operator applied up to and including a cell: p l a, l s t r, a t b -> (p s) (r b)."""
    (p, left, a), (_, s, t, right) = environment.shape, operator.shape
    half = (environment.reshape(p * left, a) @ tensor.reshape(a, -1)).reshape(p, left * t, -1)  # p (l t) b
    return (operator.transpose(1, 3, 0, 2).reshape(s * right, left * t) @ half).reshape(p * s, -1)


class LocalSystem:
    """The operator A, projected on the isometries either side of a cell. Vectors are shaped ((a s), b)."""

    def __init__(self, left: np.ndarray, operator: np.ndarray, right: np.ndarray) -> None:
        self._left, self._operator, self._right = left, operator, right
        self.shape = rows, _ = len(left) * operator.shape[1], len(right)
        blocks = np.tensordot(left, operator, (1, 0))  # p l a, l s t r -> p a s t r
        self._blocks = blocks.transpose(0, 2, 1, 3, 4).reshape(rows, rows, -1)  # (p s) (a t) r
        # What A is on each side of the cell's right bond, if the other side is in its vacuum.
        self._left_alone = self._blocks @ right[0, :, 0]
        self._right_alone = self._blocks[0, 0] @ right
        self.seconds = 0.0  # of the work so far, by a formula

    def apply(self, vector: np.ndarray) -> np.ndarray:
        return opened(self._left, self._operator, vector) @ self._right.reshape(len(self._right), -1).T  # (p s) q

    def correction(self, residual: np.ndarray, exact_bond: int) -> np.ndarray:
        """Solves A x + residual = 0. The vacuum's equation is left out, and its coefficient in x is 0.

        The equations of the first indices of both bonds, up to `exact_bond` of each, are solved exactly. They
        hold the slow modes, which an iteration that watches only the residual would leave wrong.
        """
        wanted = -residual
        wanted[0, 0] = 0.0
        if not wanted.any():
            return wanted
        most_factorised = min(exact_bond**2 * self._operator.shape[1], _MOST_FACTORISED)
        exactly = self._factorised(most_factorised)
        change = exactly(wanted)
        if wanted.size <= most_factorised:
            return change
        roughly = self._sylvester()

        def step(vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            self.seconds += 1e-4 + 5e-10 * most_factorised**2 + 1e-9 * self.shape[0] ** 2 * self.shape[1]
            guess = roughly(vector.reshape(self.shape))
            guess += exactly(vector.reshape(self.shape) - self.apply(guess))
            return guess.ravel(), self._image(guess).ravel()

        rest, converged = _least_residual(step, (wanted - self._image(change)).ravel())
        if not converged and wanted.size <= _MOST_AS_LAST_RESORT:  # as with rates that differ by 1e8
            return self._factorised(wanted.size)(wanted)
        return change + rest.reshape(self.shape)

    def responses(self, is_adjoint: bool) -> np.ndarray:
        """The solutions of H^T y = f left of the bond, for each function f of this cell, without their vacuum row.

        A is the generator H, or if `is_adjoint` its transpose. Such a y is a slow mode of the left side as the cell
        feels it, such as the number of particles behind a weak link. With y in a bond's basis, one sweep balances that
        mode. Without it, the sweeps only diffuse through it.
        """
        adjoint = self._left_alone[1:, 1:] if is_adjoint else self._left_alone[1:, 1:].T
        return np.linalg.solve(adjoint, np.eye(len(adjoint), self._operator.shape[1] - 1))

    def _image(self, vector: np.ndarray) -> np.ndarray:
        image = self.apply(vector)
        image[0, 0] = 0.0
        return image

    def _factorised(self, most: int) -> Solver:
        """By LU, within the first indices of both bonds."""
        (rows, columns), d = self.shape, self._operator.shape[1]
        if rows * columns > most:
            columns = min(columns, max(math.isqrt(most // d), most // rows))
            rows = min(rows, most // (d * columns) * d)
        size = rows * columns
        matrix = np.tensordot(self._blocks[:rows, :rows], self._right[:columns, :, :columns], (2, 1))
        matrix = matrix.transpose(0, 2, 1, 3).reshape(size, size)  # (p s) (a t) q b -> (p s q) (a t b)
        matrix[0], matrix[:, 0], matrix[0, 0] = 0.0, 0.0, 1.0
        self.seconds += 1e-8 * size**2 + 2e-11 * size**3
        factors, pivots, singular = lapack.dgetrf(matrix.T, overwrite_a=True)
        if singular:
            raise np.linalg.LinAlgError("the equations of a cell are singular")

        def solve(wanted: np.ndarray) -> np.ndarray:
            solution = np.zeros(self.shape)
            part = lapack.dgetrs(factors, pivots, wanted[:rows, :columns].ravel(), trans=1)[0]
            solution[:rows, :columns] = part.reshape(rows, columns)
            solution[0, 0] = 0.0
            return solution

        return solve

    def _sylvester(self) -> Solver:
        """Of the equation in which each side of the right bond feels only the other's vacuum."""
        left_rates, left_modes = np.linalg.eig(self._left_alone)
        right_rates, right_modes = np.linalg.eig(self._right_alone)
        to_left, to_right = np.linalg.inv(left_modes), np.linalg.inv(right_modes).T
        of_vacuum = self._left_alone[0, 0]  # both sides count it
        rates = left_rates[:, None] + right_rates - of_vacuum
        rates[np.abs(left_rates - of_vacuum).argmin(), np.abs(right_rates - of_vacuum).argmin()] = np.inf
        rates[rates == 0] = np.inf
        self.seconds += 6e-7 * self.shape[0] ** 2 + 2e-9 * self.shape[0] ** 3

        def solve(wanted: np.ndarray) -> np.ndarray:
            solution = (left_modes @ (to_left @ wanted @ to_right / rates) @ right_modes.T).real.copy()
            solution[0, 0] = 0.0
            return solution

        return solve


def _least_residual(
    step: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]], residual: np.ndarray
) -> tuple[np.ndarray, bool]:
    """Flexible GMRES, as generalised conjugate residuals: the solution, and whether it converged.

    `step` gives a guess for a right side, and the matrix times that guess. SciPy's solvers cost several times more
    than these small products do.
    """
    guesses, images = np.empty((2, _MOST_ITERATIONS, len(residual)))
    solution, first, direction = np.zeros(len(residual)), np.linalg.norm(residual), residual
    for count in range(_MOST_ITERATIONS):
        guess, image = step(direction)
        overlaps = images[:count] @ image
        guess, image = guess - overlaps @ guesses[:count], image - overlaps @ images[:count]
        if not (size := np.linalg.norm(image)) > 0:
            break
        guesses[count], images[count] = guess / size, image / size
        amount = images[count] @ residual
        solution, residual = solution + amount * guesses[count], residual - amount * images[count]
        direction = images[count]
        if np.linalg.norm(residual) < _ENOUGH * first:
            return solution, True
    return solution, not residual.any()
