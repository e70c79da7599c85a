"""Cut a two-site block T to U M, with U an isometry, without an SVD.

A gate is close to the identity, so the right site's isometry from before it is a good guide V to T's row space:

    U = orthonormal basis of T V        M = U^T T        residual = T - U M

That is one round of subspace iteration. Sweep after sweep it turns the rows of M into the singular directions,
largest first, so their norms stand in for the singular values. The residual is computed, not inferred from norms,
so what is counted as lost is true however good or bad U is.
"""

from typing import NamedTuple

from ctebd.solvers.tebd.engine import ROUNDOFF
from ctebd.solvers.tebd.kernel.linalg.householder import orthonormal_basis
from ctebd.solvers.tebd.kernel.linalg.jit import compiled, inlined
from ctebd.solvers.tebd.kernel.linalg.matrix import (
    Matrix,
    clear,
    copy,
    extreme,
    matrix,
    part,
    squared_norm,
    squared_row_norms,
    transposed,
)
from ctebd.solvers.tebd.kernel.linalg.multiply import product, subtract_product
from ctebd.solvers.tebd.kernel.linalg.simd import Pointer

# A full bond looks for better directions when it loses more than this fraction of its weakest one.
_POOR_CUT = 0.3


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
    trimmed: bool  # whether directions were dropped after Scratch.residual was computed


@inlined
def cut_block(block: Matrix, guide: Matrix, full_rank: int, chi: int, cutoff: float, scratch: Scratch) -> Cut:
    cut = _project(block, part(guide, 0, 0, guide.rows, min(guide.columns, full_rank)), scratch)
    while cut.centre.rows < full_rank and _loses_too_much(cut, chi, cutoff, scratch):
        rank = min(full_rank, cut.centre.rows + max(2, cut.centre.rows // 4))
        cut = _project(block, _wider_guide(block, cut, rank, scratch), scratch)
    while cut.centre.rows > 1:
        weakest = extreme(scratch.norms, cut.centre.rows, -1.0)
        if cut.centre.rows <= chi and cut.lost + scratch.norms[weakest] >= cutoff**2 * cut.largest:
            break
        cut = _without(cut, weakest, scratch)
    return cut


@inlined
def residual_of(block: Matrix, cut: Cut, scratch: Scratch) -> Matrix:
    residual = matrix(scratch.residual, block.rows, block.columns)
    if cut.trimmed:
        subtract_product(residual, block, cut.basis, cut.centre)
    return residual


@compiled
def _project(block: Matrix, guide: Matrix, scratch: Scratch) -> Cut:
    basis = orthonormal_basis(scratch.basis, product(scratch.columns, block, guide), scratch.spare)
    centre = product(scratch.centre, transposed(basis), block)
    residual = matrix(scratch.residual, block.rows, block.columns)
    subtract_product(residual, block, basis, centre)
    squared_row_norms(scratch.norms, centre)
    return Cut(basis, centre, squared_norm(residual), scratch.norms[extreme(scratch.norms, centre.rows, 1.0)], False)


@inlined
def _loses_too_much(cut: Cut, chi: int, cutoff: float, scratch: Scratch) -> bool:
    if not cut.lost > cutoff**2 * cut.largest:
        return False
    if cut.centre.rows < chi:
        return True
    weakest_kept = scratch.norms[extreme(scratch.norms, chi, -1.0)]
    return cut.lost > max(_POOR_CUT**2 * weakest_kept, ROUNDOFF**2 * cut.largest)


@compiled
def _wider_guide(block: Matrix, cut: Cut, rank: int, scratch: Scratch) -> Matrix:
    """The rows of M, then the largest rows of the residual, as orthonormal columns."""
    columns = matrix(scratch.columns, block.columns, rank)
    clear(columns)
    _take_largest_rows(part(columns, 0, 0, columns.rows, cut.centre.rows), cut.centre, scratch.norms)
    residual = matrix(scratch.residual, block.rows, block.columns)
    _take_largest_rows(part(columns, 0, cut.centre.rows, columns.rows, rank - cut.centre.rows), residual, scratch.norms)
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
    return Cut(part(basis, 0, 0, basis.rows, last), part(centre, 0, 0, last, centre.columns), lost, cut.largest, True)
