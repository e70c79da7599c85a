"""An orthonormal basis by Householder reflections, one vector of columns at a time.

The columns here span thirty orders of magnitude and are often dependent. Reflections are indifferent to both.
The reflections of a panel of columns combine to 1 - V F^T V^T, with F small and lower triangular.
"""

import math

from ctebd.algorithms.tebd.kernel.linalg.jit import compiled, inlined
from ctebd.algorithms.tebd.kernel.linalg.matrix import Matrix, clear, matrix, part
from ctebd.algorithms.tebd.kernel.linalg.multiply import multiply
from ctebd.algorithms.tebd.kernel.linalg.reflect import reflect, reflect_back
from ctebd.algorithms.tebd.kernel.linalg.simd import (
    LANES,
    Pointer,
    Vector,
    lane,
    load,
    only_lanes,
    shifted,
    splat,
    store,
    transpose_square,
)

_NEGLIGIBLE = 1e-290  # a squared norm below this is left unreflected: its reciprocal could overflow


@compiled
def orthonormal_basis(target: Pointer, a: Matrix, spare: Pointer) -> Matrix:
    """Q of a = QR, for at least as many rows as columns. Overwrites `a`, and 2 LANES padded rows of `spare`."""
    for start in range(0, a.columns, LANES):
        panel = part(a, start, start, a.rows - start, min(LANES, a.columns - start))
        factor = shifted(spare, start * LANES)
        _find_reflections(panel, factor)
        if start + LANES < a.columns:
            reflect(part(a, start, start + LANES, panel.rows, a.columns - start - LANES), panel, factor)
    basis = matrix(target, a.rows, a.columns)
    work = shifted(spare, LANES * basis.stride)
    for start in range(basis.stride - LANES, -1, -LANES):
        panel = part(a, start, start, a.rows - start, min(LANES, a.columns - start))
        factor = shifted(spare, start * LANES)
        if start + LANES < a.columns:
            later = part(basis, start, start + LANES, panel.rows, a.columns - start - LANES)
            clear(part(later, 0, 0, LANES, later.columns))
            reflect_back(later, panel, factor)
        _reflect_identity(part(basis, start, start, panel.rows, panel.columns), panel, factor, work)
    return basis


@inlined
def _reflect_identity(target: Matrix, panel: Matrix, factor: Pointer, work: Pointer) -> None:
    """The first columns of 1 - V F^T V^T. Only the top of V meets those of the identity."""
    transpose_square(work, LANES, panel.data, panel.stride)
    for i in range(panel.columns):
        total = splat(0.0)
        for k in range(i, panel.columns):
            total = total - splat(factor[k * LANES + i]) * load(work, k * LANES)
        store(work, i * LANES, only_lanes(total, 0, panel.columns))
    multiply(target, target, panel, matrix(work, panel.columns, panel.columns))
    for i in range(panel.columns):
        store(target.data, i * target.stride, load(target.data, i * target.stride) + only_lanes(splat(1.0), i, i + 1))


@inlined
def _find_reflections(panel: Matrix, factor: Pointer) -> None:
    """Replace the panel by its reflection vectors V, and fill in F."""
    data, stride = panel.data, panel.stride
    below = _first_overlaps(panel)
    for column in range(panel.columns):
        top, pivot = load(data, column * stride), data[column * stride + column]
        squared = lane(below, column) + pivot * pivot
        norm = math.sqrt(squared)
        head = pivot + math.copysign(norm, pivot)
        weight = 1.0 / (squared + norm * abs(pivot)) if squared > _NEGLIGIBLE else 0.0
        # Later lanes say how much of this vector their columns lose, and earlier lanes how it overlaps theirs.
        overlaps = (below + splat(head) * top) * splat(weight)
        if column + 1 < panel.columns:
            below = _reflect_below(panel, column, overlaps)
        store(data, column * stride, only_lanes(top, 0, column) + only_lanes(splat(head), column, column + 1))
        factor_row = only_lanes(splat(weight), column, column + 1)
        for earlier in range(column):
            factor_row = factor_row - splat(lane(overlaps, earlier)) * load(factor, earlier * LANES)
        store(factor, column * LANES, factor_row)


@inlined
def _first_overlaps(panel: Matrix) -> Vector:
    """The inner products of the first column with all of the panel's, over the rows below its diagonal."""
    data, stride = panel.data, panel.stride
    # Two sums in turn, so that one need not wait for the other.
    one = other = splat(0.0)
    for row in range(1, panel.rows):
        at = row * stride
        one, other = other, one + splat(data[at]) * load(data, at)
    return one + other


@inlined
def _reflect_below(panel: Matrix, column: int, overlaps: Vector) -> Vector:
    """Reflect the later columns below the diagonal. The same pass finds the next column's inner products."""
    data, stride, start = panel.data, panel.stride, (column + 1) * panel.stride
    later = only_lanes(overlaps, column + 1, LANES)
    store(data, start, load(data, start) - splat(data[start + column]) * later)
    one = other = splat(0.0)
    for index in range(column + 2, panel.rows):
        at = index * stride
        row = load(data, at) - splat(data[at + column]) * later
        store(data, at, row)
        one, other = other, one + splat(data[at + column + 1]) * row
    return one + other
