"""The work on one cell. All arrays are doubles in C order.

Indices: a, b are bonds of the vector, and p, q those of the equations; l, r are bonds of the operator; s, t are states.
"""

from typing import NamedTuple

import numpy as np

from ctebd.compiling import jit

_REORDER = {"reassoc", "contract"}
_INDEPENDENT = 0.5  # of a vector's length. If a second projection leaves less, the first had left only round-off.


class Modes(NamedTuple):
    """An operator that is a sum of one on each index of a cell, by its eigenvectors. They are complex."""

    to_rows: np.ndarray  # the inverse of from_rows
    from_rows: np.ndarray  # (a s) mode
    to_columns: np.ndarray
    from_columns: np.ndarray  # mode b
    inverse_rates: np.ndarray  # (mode of the rows, mode of the columns)


class Corner(NamedTuple):
    """LAPACK's LU factors of the transposed equations of the first indices of both bonds."""

    factors: np.ndarray
    pivots: np.ndarray
    left_bond: int
    right_bond: int


@jit(fastmath=_REORDER)
def opened(environment: np.ndarray, operator: np.ndarray, tensor: np.ndarray) -> np.ndarray:
    """p l a, l s t r, a t b -> (p s) (r b). Most entries of an operator are zero, and are skipped."""
    (rows, lefts, a), (_, outs, ins, rights), b = environment.shape, operator.shape, tensor.shape[2]
    half = np.dot(environment.reshape(rows * lefts, a), tensor.reshape(a, ins * b)).reshape(rows, lefts * ins, b)
    result = np.zeros((rows, outs * rights, b))
    for left in range(lefts):
        for s in range(outs):
            for t in range(ins):
                for right in range(rights):
                    factor, source, target = operator[left, s, t, right], left * ins + t, s * rights + right
                    if factor != 0:
                        for p in range(rows):
                            for k in range(b):
                                result[p, target, k] += factor * half[p, source, k]
    return result.reshape(rows * outs, rights * b)


@jit
def applied(left: np.ndarray, operator: np.ndarray, right: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """(a t) b -> (p s) q."""
    tensor = vector.reshape(left.shape[2], operator.shape[2], right.shape[2])
    return np.dot(opened(left, operator, tensor), right.reshape(len(right), right.shape[1] * right.shape[2]).T)


@jit(fastmath=_REORDER)
def written_out(left: np.ndarray, operator: np.ndarray, right: np.ndarray, rows: int, columns: int) -> np.ndarray:
    """The matrix (p s q) (a t b), within so many indices of each bond. That of the vacuum is 1 on its own."""
    lefts, d, _, rights = operator.shape
    blocks = np.zeros((rows, d, rights, rows, d))  # p s r a t
    for index in range(lefts):
        for s in range(d):
            for t in range(d):
                for r in range(rights):
                    if operator[index, s, t, r] != 0:
                        for p in range(rows):
                            for a in range(rows):
                                blocks[p, s, r, a, t] += operator[index, s, t, r] * left[p, index, a]
    height, size = rows * d, rows * d * columns
    flat, matrix = blocks.reshape(height, rights, height), np.zeros((height, columns, height, columns))
    for ps in range(height):
        for r in range(rights):
            for at in range(height):
                factor = flat[ps, r, at]
                if factor != 0:
                    for q in range(columns):
                        for b in range(columns):
                            matrix[ps, q, at, b] += factor * right[q, r, b]
    square = matrix.reshape(size, size)
    for index in range(size):
        square[0, index] = square[index, 0] = 0.0
    square[0, 0] = 1.0
    return square


@jit(fastmath=_REORDER)
def add_exact_part(corner: Corner, d: int, wanted: np.ndarray, solution: np.ndarray) -> None:
    """Adds the solution of the corner's equations for the right side `wanted`."""
    factors, pivots, rows, columns = corner.factors, corner.pivots, corner.left_bond * d, corner.right_bond
    x = np.empty(rows * columns)
    for row in range(rows):
        for column in range(columns):
            x[row * columns + column] = wanted[row, column]
    x[0] = 0.0
    for i in range(len(x)):
        x[i] = (x[i] - _dot(factors[i, :i], x[:i])) / factors[i, i]
    for i in range(len(x) - 1, -1, -1):
        x[i] -= _dot(factors[i, i + 1 :], x[i + 1 :])
    for i in range(len(x) - 1, -1, -1):
        x[i], x[pivots[i]] = x[pivots[i]], x[i]
    for row in range(rows):
        for column in range(columns):
            solution[row, column] += x[row * columns + column]


@jit(fastmath=_REORDER)
def iterated(
    left: np.ndarray,
    operator: np.ndarray,
    right: np.ndarray,
    wanted: np.ndarray,
    modes: Modes,
    corner: Corner,
    enough: float,
    most: int,
) -> tuple[np.ndarray, int]:
    """GMRES, as generalised conjugate residuals: the solution, and the number of iterations. `most` is a failure.

    Each guess solves the equations roughly by the modes, and then those of the corner exactly.
    """
    d, (rows, columns), size = operator.shape[1], wanted.shape, wanted.size
    near_left, near_right = left[: corner.left_bond], right[: corner.right_bond]
    solution = np.zeros((rows, columns))
    add_exact_part(corner, d, wanted, solution)
    residual = wanted.reshape(size).copy()
    _add(residual, -1.0, applied(left, operator, right, solution).reshape(size))
    residual[0] = 0.0
    guesses, images, aim = np.empty((most, size)), np.empty((most, size)), enough**2 * _dot(residual, residual)
    direction = residual.copy()
    for count in range(most):
        if not _dot(residual, residual) > aim:
            return solution, count
        side = direction.reshape(rows, columns)
        guess, left_over = _by_modes(modes, side), np.empty((corner.left_bond * d, corner.right_bond))
        covered = applied(near_left, operator, near_right, guess)
        for row in range(len(left_over)):
            for column in range(corner.right_bond):
                left_over[row, column] = side[row, column] - covered[row, column]
        add_exact_part(corner, d, left_over, guess)
        step, image = guess.reshape(size), applied(left, operator, right, guess).reshape(size)
        image[0] = 0.0
        for earlier in range(count):
            overlap = _dot(images[earlier], image)
            _add(image, -overlap, images[earlier])
            _add(step, -overlap, guesses[earlier])
        length = np.sqrt(_dot(image, image))
        if not length > 0:
            break
        for i in range(size):
            guesses[count, i], images[count, i] = step[i] / length, image[i] / length
        direction = images[count]
        amount = _dot(direction, residual)
        _add(solution.reshape(size), amount, guesses[count])
        _add(residual, -amount, direction)
    return solution, most


@jit(fastmath=_REORDER)
def extended(basis: np.ndarray, candidates: np.ndarray, most: int, in_order: bool) -> np.ndarray:
    """Orthonormal rows: those of `basis`, and up to `most` more from the rows of `candidates`.

    Unless they are taken in order, each is near the direction in which what is left of them is largest.
    """
    count, length = basis.shape
    result, rest = np.empty((min(count + most, length), length)), candidates.copy()
    for row in range(count):
        for i in range(length):
            result[row, i] = basis[row, i]
    if not in_order:
        _add(rest.reshape(rest.size), -1.0, np.dot(np.dot(rest, basis.T), basis).reshape(rest.size))
    for turn in range(len(rest)):
        if count == len(result):
            break
        new = rest[turn] if in_order else _dominant(rest)
        if _made_orthogonal(new, result[:count]):
            for i in range(length):
                result[count, i] = new[i]
            count += 1
        if not in_order:
            for row in range(len(rest)):
                _add(rest[row], -_dot(rest[row], new), new)
    return result[:count]


@jit(fastmath=_REORDER)
def _dominant(rows: np.ndarray) -> np.ndarray:
    """One step of the power method, from the longest row."""
    longest, square, direction = 0, 0.0, np.zeros(rows.shape[1])
    for row in range(len(rows)):
        if _dot(rows[row], rows[row]) > square:
            longest, square = row, _dot(rows[row], rows[row])
    if square > 0:
        for row in range(len(rows)):
            _add(direction, _dot(rows[row], rows[longest]) / square, rows[row])
    return direction


@jit(fastmath=_REORDER)
def _made_orthogonal(vector: np.ndarray, rows: np.ndarray) -> bool:
    """Makes it a unit vector, orthogonal to the rows. False if nothing is left of it."""
    length = 0.0
    for _ in range(2):
        for row in range(len(rows)):
            _add(vector, -_dot(rows[row], vector), rows[row])
        length = np.sqrt(_dot(vector, vector))
        if not length > 0:
            return False
        for i in range(len(vector)):
            vector[i] /= length
    return length > _INDEPENDENT


@jit
def _by_modes(modes: Modes, wanted: np.ndarray) -> np.ndarray:
    amounts, solution = np.empty(wanted.shape, np.complex128), np.empty(wanted.shape)
    for i, j in np.ndindex(wanted.shape):
        amounts[i, j] = wanted[i, j]
    amounts = np.dot(np.dot(modes.to_rows, amounts), modes.to_columns)
    for i, j in np.ndindex(wanted.shape):
        amounts[i, j] *= modes.inverse_rates[i, j]
    amounts = np.dot(np.dot(modes.from_rows, amounts), modes.from_columns)
    for i, j in np.ndindex(wanted.shape):
        solution[i, j] = amounts[i, j].real
    solution[0, 0] = 0.0
    return solution


@jit(fastmath=_REORDER)
def _dot(x: np.ndarray, y: np.ndarray) -> float:
    total = 0.0
    for i in range(len(x)):
        total += x[i] * y[i]
    return total


@jit(fastmath=_REORDER)
def _add(target: np.ndarray, factor: float, x: np.ndarray) -> None:
    for i in range(len(x)):
        target[i] += factor * x[i]
