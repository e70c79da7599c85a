"""Cut a two-site block T to U M, with U an isometry, without an SVD.

A gate is close to the identity, so the right site's isometry from before it is a good guide V to T's row space:

    U = orthonormal basis of T V        M = U^T T        residual = T - U M

That is one round of subspace iteration. Sweep after sweep it turns the rows of M into the singular directions,
largest first, so their norms stand in for the singular values. What is lost is measured afterwards, in residual.py,
so it is true however good or bad U is.
"""

from typing import NamedTuple

from ctebd.algorithms.tebd.engine import ROUNDOFF
from ctebd.algorithms.tebd.kernel.linalg.householder import orthonormal_basis
from ctebd.algorithms.tebd.kernel.linalg.jit import compiled, inlined
from ctebd.algorithms.tebd.kernel.linalg.matrix import (
    Matrix,
    clear,
    copy,
    extreme,
    matrix,
    part,
    squared_row_norms,
    transposed,
)
from ctebd.algorithms.tebd.kernel.linalg.multiply import product
from ctebd.algorithms.tebd.kernel.linalg.simd import Pointer
from ctebd.algorithms.tebd.kernel.residual import loss, residual

# A full bond looks for better directions when it loses more than this fraction of its weakest one.
POOR_CUT = 0.3
# In the damped norm, looking so often doubles the time of a coarse step and hardly changes any density.
POOR_DAMPED_CUT = 1.5


class Scratch(NamedTuple):
    """Buffers that each hold a whole block."""

    block: Pointer
    residual: Pointer
    basis: Pointer
    centre: Pointer
    guide: Pointer
    columns: Pointer
    norms: Pointer
    spare: Pointer
    gram: Pointer


class Cut(NamedTuple):
    basis: Matrix  # U
    centre: Matrix  # M, whose squared row norms are in Scratch.norms
    lost: float  # |T - U M|^2
    largest: float  # the largest of those norms: at most the square of the largest singular value
    has_residual: bool  # whether Scratch.residual holds T - U M


class Limits(NamedTuple):
    full_rank: int  # of the block
    chi: int
    cutoff: float
    poor_cut: float
    width: int  # the right bond, padded


@inlined
def cut_block(block: Matrix, columns: Matrix, limits: Limits, scratch: Scratch) -> Cut:
    """`columns` is T V, and is overwritten."""
    full_rank, chi, cutoff, _, width = limits
    columns = part(columns, 0, 0, columns.rows, min(columns.columns, full_rank))
    while True:
        cut = _project(block, columns, width, scratch)
        if cut.centre.rows == full_rank or not _loses_too_much(cut, limits, scratch):
            break
        rank = min(full_rank, cut.centre.rows + max(2, cut.centre.rows // 4))
        columns = product(scratch.columns, block, _wider_guide(block, cut, rank, scratch))
    while cut.centre.rows > 1:
        weakest = extreme(scratch.norms, cut.centre.rows, -1.0)
        if cut.centre.rows <= chi and cut.lost + scratch.norms[weakest] >= cutoff**2 * cut.largest:
            break
        cut = _without(cut, weakest, scratch)
    return cut


@inlined
def residual_of(block: Matrix, cut: Cut, scratch: Scratch) -> Matrix:
    if cut.has_residual:
        return matrix(scratch.residual, block.rows, block.columns)
    return residual(scratch.residual, block, cut.basis, cut.centre)


@inlined
def _project(block: Matrix, columns: Matrix, width: int, scratch: Scratch) -> Cut:
    basis = orthonormal_basis(scratch.basis, columns, scratch.spare)
    centre = product(scratch.centre, transposed(basis), block)
    squared_row_norms(scratch.norms, centre)
    largest = scratch.norms[extreme(scratch.norms, centre.rows, 1.0)]
    lost, has_residual = loss(block, basis, centre, width, scratch.residual)
    return Cut(basis, centre, lost, largest, has_residual)


@inlined
def _loses_too_much(cut: Cut, limits: Limits, scratch: Scratch) -> bool:
    _, chi, cutoff, poor_cut, _ = limits
    if not cut.lost > cutoff**2 * cut.largest:
        return False
    if cut.centre.rows < chi:
        return True
    weakest_kept = scratch.norms[extreme(scratch.norms, chi, -1.0)]
    return cut.lost > max(poor_cut**2 * weakest_kept, ROUNDOFF**2 * cut.largest)


@compiled
def _wider_guide(block: Matrix, cut: Cut, rank: int, scratch: Scratch) -> Matrix:
    """The rows of M, then the largest rows of the residual, as orthonormal columns."""
    columns = matrix(scratch.columns, block.columns, rank)
    clear(columns)
    _take_largest_rows(part(columns, 0, 0, columns.rows, cut.centre.rows), cut.centre, scratch.norms)
    missed = residual_of(block, cut, scratch)
    _take_largest_rows(part(columns, 0, cut.centre.rows, columns.rows, rank - cut.centre.rows), missed, scratch.norms)
    return orthonormal_basis(scratch.guide, columns, scratch.spare)


@compiled
def _take_largest_rows(columns: Matrix, source: Matrix, norms: Pointer) -> None:
    squared_row_norms(norms, source)
    for column in range(columns.columns):
        row = extreme(norms, source.rows, 1.0)
        norms[row] = -1.0
        for entry in range(source.columns):
            columns.data[entry * columns.stride + column] = source.data[row * source.stride + entry]


@compiled
def _without(cut: Cut, direction: int, scratch: Scratch) -> Cut:
    """Drop one direction. The last takes its place."""
    basis, centre, last = cut.basis, cut.centre, cut.centre.rows - 1
    lost = cut.lost + scratch.norms[direction]
    scratch.norms[direction] = scratch.norms[last]
    copy(part(centre, direction, 0, 1, centre.columns), part(centre, last, 0, 1, centre.columns))
    for row in range(basis.rows):
        basis.data[row * basis.stride + direction] = basis.data[row * basis.stride + last]
        basis.data[row * basis.stride + last] = 0.0
    return Cut(part(basis, 0, 0, basis.rows, last), part(centre, 0, 0, last, centre.columns), lost, cut.largest, False)
