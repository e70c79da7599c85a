"""The leading eigenvectors of one cell's operator, by Davidson's method. Vectors are rows, flat over (a s b)."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ctebd.algorithms.variational.sweeps.local import opened

_ENOUGH = 0.1  # the part of the residual that may be left: the next sweep comes back to it
_ROUND_OFF = 4e-16  # of the largest entry
_LEAST_SHIFT = 1e-12  # likewise: how far right of the eigenvalue the preconditioner is taken
_NEAR_THE_GAP = 0.9  # of a gap, where its preconditioner is taken
_LEAST_DIAGONAL = 1e-3  # likewise, of an entry of the preconditioner
_MOST_FACTORISED, _MOST_DIAGONALISED = 1300, 48  # unknowns, which take 0.05 s and 1 ms
_DEPENDENT = 1e-10  # a new direction with less than this part of it outside the others is dropped


class Seeking(NamedTuple):
    """Which eigenvectors are wanted, and how hard to look."""

    number: int = 1
    symmetric: bool = False
    beside_vacuum: bool = False  # the operator is a generator or its adjoint, and its eigenvalue 0 is left out
    exact_bond: int = 8  # up to which the preconditioner is exact
    iterations: int = 3  # at most
    explores: bool = False  # it also looks for vectors that have nothing in common with those that it is given
    longest_step: float = math.inf  # of a single vector of unit length, at one cell
    # The rate at which a source is fed, if round-off would hide it in the vacuum's equation. NaN takes it from there.
    restart: float = math.nan


class CellOperator:
    """The operator A, projected on the isometries either side of a cell.

    With a source b, whatever A takes out of the vacuum comes back as b. The eigenvalue 0 then has A x = -mu b.
    """

    def __init__(
        self, left: np.ndarray, operator: np.ndarray, right: np.ndarray, source: np.ndarray | None, seeking: Seeking
    ) -> None:
        self._left, self._operator, self._right, self.seeking = left, operator, right, seeking
        self._after, self._d = right.reshape(len(right), -1).T, operator.shape[1]
        self.source = None if source is None else source.ravel() / source[0, 0]
        self.conserves = source is not None and math.isnan(seeking.restart)  # so that the eigenvalue is 0
        self.shape = len(left) * self._d, len(right)
        by_left = left.diagonal(0, 0, 2).T @ operator.diagonal(0, 1, 2).transpose(0, 2, 1).reshape(len(operator), -1)
        self._diagonal = by_left.reshape(self.shape[0], -1) @ right.diagonal(0, 0, 2)  # (a s) r, r b
        self.scale = float(np.abs(self._diagonal).max())
        self.seconds = 0.0  # of the work so far, by a formula

    def apply(self, vector: np.ndarray) -> np.ndarray:
        image = (opened(self._left, self._operator, vector.reshape(self.shape)) @ self._after).ravel()
        self.seconds += 3e-5 + 2e-10 * len(image) * len(self._operator) * (self.shape[0] + self.shape[1])
        if self.source is not None:
            image += (-image[0] if self.conserves else self.seeking.restart * vector.flat[0]) * self.source
        if self.seeking.beside_vacuum:
            image[0] = 0.0
        return image

    def corner(self, most: int) -> tuple[np.ndarray, int, int]:
        """The matrix within the first indices of both bonds, for at most so many unknowns; their rows and columns."""
        (rows, columns), d = self.shape, self._d
        if rows * columns > most:
            columns = min(columns, max(math.isqrt(most // d), most // rows, 1))
            rows = min(rows, max(1, most // (d * columns)) * d)
        bond, lefts, rights = rows // d, len(self._operator), self._operator.shape[3]
        blocks = self._left[:bond, :, :bond].transpose(0, 2, 1) @ self._operator.reshape(lefts, -1)  # p a (s t r)
        right = self._right[:columns, :, :columns].transpose(1, 0, 2).reshape(rights, -1)  # r (q b)
        matrix = (blocks.reshape(-1, rights) @ right).reshape(bond, bond, d, d, columns, columns)
        matrix = matrix.transpose(0, 2, 4, 1, 3, 5).reshape(rows * columns, -1)  # (p s q) (a t b)
        if self.source is not None:
            rates = -matrix[0] if self.conserves else self.seeking.restart * np.eye(1, len(matrix))
            matrix += np.outer(self.source.reshape(self.shape)[:rows, :columns], rates)
        self.seconds += 5e-5 + 4e-9 * matrix.size
        return matrix, rows, columns

    def inverse(self, shift: float) -> Callable[[np.ndarray], np.ndarray]:
        """Nearly that of A - shift: exact in a corner, which holds the slow modes, and diagonal beyond it."""
        matrix, rows, columns = self.corner(min(self.seeking.exact_bond**2 * self._d, _MOST_FACTORISED))
        matrix.flat[:: len(matrix) + 1] -= shift
        if self.seeking.beside_vacuum:
            matrix[0], matrix[:, 0], matrix[0, 0] = 0.0, 0.0, 1.0
        self.seconds += 3e-11 * len(matrix) ** 3
        factors, pivots, singular = lapack.dgetrf(matrix.T, overwrite_a=True)
        if singular:
            raise np.linalg.LinAlgError("the equations of a cell are singular")
        diagonal = -np.maximum(np.abs(self._diagonal - shift), _LEAST_DIAGONAL * self.scale)

        def solve(wanted: np.ndarray) -> np.ndarray:
            wanted = wanted.reshape(self.shape)
            solution = wanted / diagonal
            if len(factors) < wanted.size:
                solution[:rows, :columns] = 0.0
                wanted = wanted - self.apply(solution).reshape(self.shape)
            part = lapack.dgetrs(factors, pivots, wanted[:rows, :columns].ravel(), trans=1)[0]
            solution[:rows, :columns] = part.reshape(rows, columns)
            return solution.ravel()

        return solve

    def guesses(self) -> np.ndarray:
        """The slowest modes of a small corner, beside the vacuum. They show those that oscillate quickly too."""
        matrix, rows, columns = self.corner(_MOST_DIAGONALISED)
        mixes, _ = _chosen(matrix[1:, 1:], self.seeking.number, 0.0, self.seeking)
        self.seconds += 4e-7 * matrix.size
        guesses = np.zeros((len(mixes), *self.shape))
        guesses[:, :rows, :columns] = np.pad(mixes, [(0, 0), (1, 0)]).reshape(-1, rows, columns)
        return guesses.reshape(len(mixes), -1)


class _Subspace:
    """Orthonormal vectors, with their images."""

    def __init__(self, cell: CellOperator, most: int) -> None:
        self._cell, self.count = cell, 0
        self.vectors, self.images = np.empty((2, most, cell.shape[0] * cell.shape[1]))

    def extend(self, vector: np.ndarray) -> None:
        known = self.vectors[: self.count]
        if self._cell.seeking.beside_vacuum:
            vector[0] = 0.0
        before = math.sqrt(vector @ vector)
        for _ in range(2):
            vector = vector - (known @ vector) @ known
        if (after := math.sqrt(vector @ vector)) > _DEPENDENT * before:
            self.vectors[self.count] = vector / after
            self.images[self.count] = self._cell.apply(self.vectors[self.count])
            self.count += 1

    def leading(self, shift: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The best vectors that it holds, their eigenvalues and their residuals."""
        known, images, seeking = self.vectors[: self.count], self.images[: self.count], self._cell.seeking
        squares = images @ images.T if seeking.beside_vacuum and not seeking.explores else None
        mixes, values = _chosen(known @ images.T, seeking.number, shift, seeking, squares)
        vectors, images = mixes @ known, mixes @ images
        self._cell.seconds += 4e-5 + 5e-7 * self.count**2
        if self._cell.conserves:
            return vectors, values, images
        return vectors, values, images - (images @ vectors.T) @ vectors


def leading(cell: CellOperator, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal rows that span the leading eigenvectors, and their eigenvalues. The first row is the first's."""
    seeking = cell.seeking
    space = _Subspace(cell, len(start) + 1 + seeking.number * (seeking.iterations + 1))
    for vector in [*start.copy(), *(cell.guesses() if seeking.explores else ())]:
        space.extend(vector)
    if not space.count:
        raise np.linalg.LinAlgError("the vector has vanished")
    vectors, values, residuals = space.leading(math.inf)
    first = math.sqrt(np.vdot(residuals, residuals))
    # An eigenvalue of a symmetric matrix lies within the residual of its estimate.
    shift = values[0].real + max(first, _LEAST_SHIFT * cell.scale)
    if seeking.beside_vacuum:
        shift = 0.0 if seeking.explores else min(0.0, values[0].real * _NEAR_THE_GAP + first)
    elif cell.conserves:
        shift = _LEAST_SHIFT * cell.scale
    solve = cell.inverse(shift)
    if not seeking.beside_vacuum:  # or else an exact preconditioner would give little but the vector back
        space.extend(solve(vectors[0]))
    for _ in range(seeking.iterations):
        before = space.count
        for residual in residuals:
            space.extend(solve(residual))
        vectors, values, residuals = space.leading(shift)
        left = math.sqrt(np.vdot(residuals, residuals))
        if space.count == before or left <= max(_ENOUGH * first, _ROUND_OFF * cell.scale):
            break
    if math.isfinite(seeking.longest_step):
        vectors = _towards(vectors[0], space.vectors[0], seeking.longest_step)[None]
    return vectors, values


def _towards(new: np.ndarray, old: np.ndarray, longest: float) -> np.ndarray:
    """The unit vector that is nearest to the new one or its negative, among those not too far from the old one."""
    overlap = float(new @ old)
    aside = (new - overlap * old) * math.copysign(1, overlap)
    if (size := math.sqrt(aside @ aside)) <= longest * abs(overlap):
        return new
    return (old + aside * longest / size) / math.hypot(1, longest)


def _chosen(
    matrix: np.ndarray, count: int, shift: float, seeking: Seeking, squares: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal rows that span the wanted eigenvectors of a small matrix, and their eigenvalues.

    Given the products of the images, a mode counts as slow only as far as its residual shows it to be.
    """
    if not np.isfinite(matrix).all():
        raise np.linalg.LinAlgError("the equations of a cell have overflowed")
    if seeking.symmetric:
        values, vectors, _ = lapack.dsyev(matrix)
        return vectors.T[::-1][:count], values[::-1][:count] + 0j
    real, imaginary, _, vectors, failed = lapack.dgeev(matrix, compute_vl=False)  # a complex vector takes two columns
    if failed:
        raise np.linalg.LinAlgError("the eigenvalues of a cell were not found")
    values = real + 1j * imaginary
    # Values far to the right are artefacts of the cuts, so the nearest is taken and not the largest.
    if seeking.beside_vacuum:
        distances = np.abs(real)
        if squares is not None:
            lengths = ((squares @ vectors) * vectors).sum(axis=0)
            pairs = np.flatnonzero(imaginary > 0)
            lengths[pairs] = lengths[pairs + 1] = lengths[pairs] + lengths[pairs + 1]
            distances += np.sqrt(np.maximum(lengths - np.abs(values) ** 2, 0.0))
    elif math.isinf(shift):
        distances = -real
    else:
        distances = np.abs(values - shift)
    order = np.argsort(distances, kind="stable")[:count]
    chosen = vectors[:, order]
    if count == 1:
        return chosen.T / math.sqrt(np.vdot(chosen, chosen)), values[order]
    return np.linalg.qr(chosen)[0].T, values[order]
