"""An orthonormal basis by Householder reflections, one vector of columns at a time.

The columns here span thirty orders of magnitude and are often dependent. Reflections are indifferent to both.
The reflections of a panel of columns combine to 1 - V F^T V^T, with F small and lower triangular.
"""

import math

from ctebd.solvers.tebd.kernel.linalg.jit import compiled, inlined
from ctebd.solvers.tebd.kernel.linalg.matrix import Matrix, clear, matrix, padded, part, transposed
from ctebd.solvers.tebd.kernel.linalg.multiply import product, subtract_product
from ctebd.solvers.tebd.kernel.linalg.simd import LANES, Pointer, lane, load, only_lanes, shifted, splat, store

_NEGLIGIBLE = 1e-290  # a squared norm below this is left unreflected: its reciprocal could overflow


@compiled
def orthonormal_basis(target: Pointer, a: Matrix, spare: Pointer) -> Matrix:
    """Q of a = QR, for at least as many rows as columns. Overwrites `a`, and 3 LANES padded rows of `spare`."""
    factors, work = spare, shifted(spare, LANES * padded(a.columns))
    for start in range(0, a.columns, LANES):
        panel, factor = _panel(a, factors, start)
        _find_reflections(panel, factor)
        if start + LANES < a.columns:
            _reflect(part(a, start, start + LANES, panel.rows, a.columns - start - LANES), panel, factor, work)
    basis = matrix(target, a.rows, a.columns)
    clear(basis)
    for column in range(a.columns):
        store(
            target,
            column * basis.stride + (column & -LANES),
            only_lanes(splat(1.0), column % LANES, column % LANES + 1),
        )
    for start in range(padded(a.columns) - LANES, -1, -LANES):
        panel, factor = _panel(a, factors, start)
        _reflect(part(basis, start, start, panel.rows, a.columns - start), panel, transposed(factor), work)
    return basis


@inlined
def _panel(a: Matrix, factors: Pointer, start: int) -> tuple[Matrix, Matrix]:
    width = min(LANES, a.columns - start)
    return part(a, start, start, a.rows - start, width), matrix(shifted(factors, start * LANES), width, width)


@inlined
def _reflect(a: Matrix, panel: Matrix, factor: Matrix, work: Pointer) -> None:
    """a = (1 - panel factor panel^T) a."""
    overlaps = product(work, transposed(panel), a)
    subtract_product(a, a, panel, product(shifted(work, LANES * overlaps.stride), factor, overlaps))


@inlined
def _find_reflections(panel: Matrix, factor: Matrix) -> None:
    """Replace the panel by its reflection vectors V, and fill in F."""
    data, stride = panel.data, panel.stride
    for column in range(panel.columns):
        below = _overlaps_below(panel, column)
        top, pivot = load(data, column * stride), data[column * stride + column]
        squared = lane(below, column) + pivot * pivot
        norm = math.sqrt(squared)
        head = pivot + math.copysign(norm, pivot)
        weight = 1.0 / (squared + norm * abs(pivot)) if squared > _NEGLIGIBLE else 0.0
        # Later lanes say how much of this vector their columns lose, and earlier lanes how it overlaps theirs.
        overlaps = (below + splat(head) * top) * splat(weight)
        later = only_lanes(overlaps, column + 1, LANES)
        for row in range(column + 1, panel.rows):
            store(data, row * stride, load(data, row * stride) - splat(data[row * stride + column]) * later)
        store(data, column * stride, only_lanes(top, 0, column) + only_lanes(splat(head), column, column + 1))
        factor_row = only_lanes(splat(weight), column, column + 1)
        for earlier in range(column):
            factor_row = factor_row - splat(lane(overlaps, earlier)) * load(factor.data, earlier * LANES)
        store(factor.data, column * LANES, factor_row)


@inlined
def _overlaps_below(panel: Matrix, column: int) -> Pointer:
    """The inner products of one column with all of the panel's, over the rows below its diagonal."""
    data, stride = panel.data, panel.stride
    # Two sums, so that one need not wait for the other.
    even = odd = splat(0.0)
    row = column + 1
    while row + 1 < panel.rows:
        even += splat(data[row * stride + column]) * load(data, row * stride)
        odd += splat(data[(row + 1) * stride + column]) * load(data, (row + 1) * stride)
        row += 2
    if row < panel.rows:
        even += splat(data[row * stride + column]) * load(data, row * stride)
    return even + odd
