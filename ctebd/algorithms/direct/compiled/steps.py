"""The work on one pair of cells. It has a folder to itself, so that only a change here compiles it again.

Indices: a, b, c are bonds; s, t are the states of the left and right cell. The generator of the block on either side
acts on the bond and the state at its inner end: `left` on (a s), and `right` on (t c).
"""

import numpy as np

from ctebd.compiling import jit

_KRYLOV = 30  # vectors. The neighbours are not right yet either, so a closer solve is wasted.
_ENOUGH = 1e-2  # of the residual
_REORDER = {"reassoc", "contract"}


@jit(fastmath=_REORDER)
def implicit_step(
    block: np.ndarray, left: np.ndarray, term: np.ndarray, right: np.ndarray, shift: float
) -> tuple[np.ndarray, float, int]:
    """The change of `block`, shaped (a, (s t), c), in a step of length 1 / shift, by GMRES.

    Also the part of the residual that is left, and the number of iterations.
    """
    size = block.size
    x, basis = block.reshape(size), np.zeros((_KRYLOV + 1, size))
    _apply(x, left, term, right, block.shape[2], basis[0])
    growth = _dot(x, basis[0]) / _dot(x, x)  # the projected generator does not quite conserve probability
    _add(basis[0], -growth, x)
    first = _normalise(basis[0])
    triangle, turns, target = np.zeros((_KRYLOV, _KRYLOV + 1)), np.zeros((_KRYLOV, 2)), np.zeros(_KRYLOV + 1)
    target[0], count = first, 0
    while count < min(_KRYLOV, size) and abs(target[count]) > _ENOUGH * first:
        new, column = basis[count + 1], triangle[count]
        _apply(basis[count], left, term, right, block.shape[2], new)
        for j in range(count + 1):
            column[j] = _dot(basis[j], new)
            _add(new, -column[j], basis[j])
        column[count + 1] = _normalise(new)
        column[count] -= shift + growth
        for j in range(count):
            _turn(column, j, turns[j, 0], turns[j, 1])
        radius = np.hypot(column[count], column[count + 1])
        if radius == 0:
            break
        turns[count, 0], turns[count, 1] = column[count] / radius, column[count + 1] / radius
        _turn(column, count, turns[count, 0], turns[count, 1])
        _turn(target, count, turns[count, 0], turns[count, 1])
        count += 1
    change, remaining = np.zeros(size), abs(target[count]) / first if first else 0.0
    for j in range(count - 1, -1, -1):
        weight = target[j] / triangle[j, j]
        _add(target[:j], -weight, triangle[j, :j])
        _add(change, -weight, basis[j])
    return change, remaining, count


@jit
def extended(generator: np.ndarray, tensor: np.ndarray, term: np.ndarray) -> np.ndarray:
    """A block's generator after it takes in one more cell, whose `term` with the next is shaped (s, t, s', t')."""
    (a, s, b), t = tensor.shape, term.shape[1]
    flat, isometry = tensor.reshape(a, s * b), tensor.reshape(a * s, b)
    overlap = _swapped(np.dot(flat.T, flat), s, b, s, b)  # (s s') (b b')
    result = np.dot(overlap.T, _swapped(term.reshape(s * t, s * t), s, t, s, t))  # (b b') (t t')
    own = np.dot(isometry.T, np.dot(generator, isometry)).reshape(b * b)
    for row in range(b * b):
        for state in range(t):
            result[row, state * (t + 1)] += own[row]
    return _swapped(result, b, b, t, t)


@jit
def turned(generator: np.ndarray, c: int, t: int) -> np.ndarray:
    """From (c t) to (t c), on both sides."""
    return _swapped(_swapped(generator, 1, c, t, c * t), t * c, c, t, 1).reshape(t * c, t * c)


@jit
def _swapped(matrix: np.ndarray, p: int, q: int, r: int, s: int) -> np.ndarray:
    """From (p q r s) to (p r) (q s)."""
    source, result = matrix.reshape(matrix.size), np.empty((p * r, q * s))
    for i in range(p):
        for j in range(q):
            for k in range(r):
                for n in range(s):
                    result[i * r + k, j * s + n] = source[((i * q + j) * r + k) * s + n]
    return result


@jit(fastmath=_REORDER)
def _apply(x: np.ndarray, left: np.ndarray, term: np.ndarray, right: np.ndarray, c: int, result: np.ndarray) -> None:
    matrix = x.reshape(len(left), len(right))
    np.dot(left, matrix, result.reshape(len(left), len(right)))
    _add(result, 1.0, np.dot(matrix, right.T).reshape(x.size))
    slices, moved = x.reshape(-1, len(term), c), np.empty((x.size // (len(term) * c), len(term), c))
    for a in range(len(slices)):
        np.dot(term, slices[a], moved[a])
    _add(result, 1.0, moved.reshape(x.size))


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


@jit
def _normalise(x: np.ndarray) -> float:
    length = np.sqrt(_dot(x, x))
    if length > 0:
        for i in range(len(x)):
            x[i] /= length
    return length


@jit
def _turn(vector: np.ndarray, at: int, cosine: float, sine: float) -> None:
    one, other = vector[at], vector[at + 1]
    vector[at], vector[at + 1] = cosine * one + sine * other, cosine * other - sine * one
