"""What a cut loses: the squared norm of T - U M, where U is an isometry and M = U^T T.

By Pythagoras, a column loses its squared norm in T less that in M. That costs no product, but it is wrong by round-off
times the column's own squared norm, which in the strongest columns exceeds all that is lost. Columns fall off quickly
along the right bond. So the weak ones are inferred, with an allowance for round-off *added*, and the rest are computed.
"""

import sys

from ctebd.algorithms.tebd.kernel.linalg.jit import compiled, inlined
from ctebd.algorithms.tebd.kernel.linalg.matrix import (
    Matrix,
    matrix,
    part,
    squared_column_norms,
    squared_norm,
    sum_of_vectors,
)
from ctebd.algorithms.tebd.kernel.linalg.multiply import subtract_product
from ctebd.algorithms.tebd.kernel.linalg.simd import LANES, Pointer, shifted

_EPSILON = sys.float_info.epsilon
# The allowance, as a share of a column's squared norm, is _EPSILON times this plus the length of the column. The second
# covers the worst case of a sum, and the first the few _EPSILON by which Householder's U is not orthonormal.
_ORTHOGONALITY = 32
_LARGEST_EXCESS = 0.04  # of the allowances over what is lost, so the bound grows by 2% at most
# Below this rank the whole residual costs no more than the norms that would spare it.
_LEAST_RANK_TO_INFER = 5


@inlined
def residual(target: Pointer, block: Matrix, basis: Matrix, centre: Matrix) -> Matrix:
    result = matrix(target, block.rows, block.columns)
    subtract_product(result, block, basis, centre)
    return result


@inlined
def loss(block: Matrix, basis: Matrix, centre: Matrix, width: int, work: Pointer) -> tuple[float, bool]:
    """At least |T - U M|^2, and little more; and whether `work` is left with the whole residual.

    The columns are (state, right bond), and `width` is the padded bond.
    """
    if centre.rows >= _LEAST_RANK_TO_INFER:
        lost = _partly_inferred(block, basis, centre, width, work)
        if lost >= 0:
            return lost, False
    return squared_norm(residual(work, block, basis, centre)), True


@compiled
def _partly_inferred(block: Matrix, basis: Matrix, centre: Matrix, width: int, work: Pointer) -> float:
    """Negative if no columns are weak enough."""
    allowance, of_block, of_centre = _EPSILON * (_ORTHOGONALITY + block.rows), work, shifted(work, block.columns)
    squared_column_norms(of_block, block)
    squared_column_norms(of_centre, centre)
    squares = kept = lost = 0.0
    strong = width
    for start in range(width - LANES, -1, -LANES):
        squares += sum_of_vectors(shifted(of_block, start), block.columns, width)
        kept += sum_of_vectors(shifted(of_centre, start), block.columns, width)
        if allowance * squares <= _LARGEST_EXCESS * (squares - kept):
            strong, lost = start, squares - kept + allowance * squares
    if strong == width:
        return -1.0
    start = 0
    while strong > 0 and start < block.columns:
        columns = part(block, 0, start, block.rows, strong)
        lost += squared_norm(residual(work, columns, basis, part(centre, 0, start, centre.rows, strong)))
        start += width
    return lost
