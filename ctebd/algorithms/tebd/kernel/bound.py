"""What a cut in the damped norm loses in the weighted norm, which bounds its L1 error.

The isometries on either side of a bond are orthonormal in the damped norm. In the weighted norm they have a Gram matrix
G, which the sweep carries along. With s = sqrt(diag G), the diagonal matrix of

    m[i] = s[i] sum over j of |G[i, j]| / s[j]

is at least G, as a quadratic form. These *majorants* are all that a bond keeps. They measure a residual in one pass,
as a sum of positive terms, so nothing cancels however many orders of magnitude G spans.
"""

import math

from ctebd.algorithms.tebd.kernel.linalg.jit import compiled
from ctebd.algorithms.tebd.kernel.linalg.matrix import Matrix, matrix, padded, transposed
from ctebd.algorithms.tebd.kernel.linalg.multiply import product
from ctebd.algorithms.tebd.kernel.linalg.simd import LANES, Pointer, absolute, lane_sum, load, splat
from ctebd.algorithms.tebd.kernel.weights import Basis, to_weighted

# Each Gram matrix has its diagonal raised by this factor, which outweighs the round-off of the products that made it.
MARGIN = 1 + 1e-5


@compiled
def weighted_loss(
    residual: Matrix, left: Basis, right: Basis, left_majorants: Pointer, right_majorants: Pointer, spare: Pointer
) -> float:
    """At least the squared weighted norm of a block. Overwrites it."""
    bond, width = residual.rows // left.size, residual.columns // right.size
    to_weighted(residual.data, bond, left, residual.columns, spare)
    to_weighted(residual.data, residual.rows, right, width, spare)
    total, length = splat(0.0), left.size * residual.columns
    for row in range(bond):
        for column in range(0, width, LANES):
            squares = splat(0.0)
            for at in range(row * length + column, (row + 1) * length, width):
                squares += load(residual.data, at) * load(residual.data, at)
            total += squares * load(right_majorants, column) * splat(left_majorants[row])
    return lane_sum(total)


@compiled
def extend_gram(gram: Pointer, majorants: Pointer, isometry: Matrix, site: Basis, work: Pointer) -> None:
    """Carry G over one site, with rows (bond, state), and find its majorants. Overwrites the isometry."""
    bond, rank = isometry.rows // site.size, isometry.columns
    to_weighted(isometry.data, bond, site, isometry.stride, work)
    # a b, b (s c) -> a (s c); then (a s) c, (a s) c' -> c c'
    product(work, matrix(gram, bond, bond), matrix(isometry.data, bond, site.size * isometry.stride))
    stride = product(gram, transposed(isometry), matrix(work, isometry.rows, rank)).stride
    for i in range(rank, padded(rank)):
        work[i] = majorants[i] = 0.0
    for i in range(rank):
        # The weighted norm is never below the damped one.
        gram[i * stride + i] = MARGIN * max(gram[i * stride + i], 1.0)
        work[i] = 1.0 / math.sqrt(gram[i * stride + i])
    for i in range(rank):
        total = splat(0.0)
        for j in range(0, rank, LANES):
            total += absolute(load(gram, i * stride + j)) * load(work, j)
        majorants[i] = lane_sum(total) * gram[i * stride + i] * work[i]
