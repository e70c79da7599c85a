"""Join two sites into a block and apply a gate to it, in the bases of weights.py.

A block has rows (left bond, s) and columns (t, right bond). For each index of the left bond, that is also a matrix with
rows (s, t), on which the gate acts.

In those bases a gate is dense. So the bases are taken off and put back in passes of their own, and the gate between
them skips its zeros. Only for two states on each site is it quicker to multiply the three together.
"""

from typing import Any

from ctebd.algorithms.tebd.kernel.cut import Scratch
from ctebd.algorithms.tebd.kernel.hop import HOP_LENGTH, IS_HOP, U, V, factorise, guided_columns
from ctebd.algorithms.tebd.kernel.linalg.jit import compiled, inlined
from ctebd.algorithms.tebd.kernel.linalg.matrix import Matrix, matrix, transposed_copy
from ctebd.algorithms.tebd.kernel.linalg.multiply import product
from ctebd.algorithms.tebd.kernel.linalg.simd import (
    LANES,
    Pointer,
    four,
    lane,
    lane_sum,
    load,
    shifted,
    splat,
    store,
)
from ctebd.algorithms.tebd.kernel.linalg.sparse import apply_packed, pack, packed_length
from ctebd.algorithms.tebd.kernel.weights import Basis, reweigh, reweigh_two_states, to_probabilities, to_stored

_HOP = 16  # where the factors of hop.py start, after the columns of a gate on two states
_LEAST_BOND_TO_HOP = 12  # below it, their two passes cost more than the product that they halve


def gate_length(pairs: int) -> int:
    """The room for a packed gate on up to so many pairs of states."""
    return max(packed_length(pairs), _HOP + HOP_LENGTH)


@compiled
def pack_gate(target: Pointer, gate: Pointer, stride: int, chosen: Any, left: int, right: int) -> None:
    """Keep the rows and columns `chosen`, in the form that `gated_block` takes for sites of these sizes."""
    if left == 2 and right == 2:
        for entry in range(16):
            target[entry] = gate[chosen[entry % 4] * stride + chosen[entry // 4]]
        factorise(shifted(target, _HOP), target, 4)
    else:
        pack(target, gate, stride, chosen, left * right)


@inlined
def gated_block(
    gate: Pointer, centre: Matrix, guide: Matrix, left: Basis, right: Basis, floor: float, scratch: Scratch
) -> tuple[Matrix, Matrix]:
    """The block T, in new weights unless `floor` is 0, and T V. The centre may be overwritten."""
    isometry, spare = transposed_copy(scratch.guide, guide), scratch.spare
    rows, width = centre.rows // left.size, isometry.columns // right.size
    two_states = left.size == 2 and right.size == 2
    if not two_states:
        to_probabilities(centre.data, rows, left, centre.stride, spare)
        to_probabilities(isometry.data, isometry.rows, right, width, spare)
    if two_states:
        pair = block = product(scratch.block, centre, isometry)
        if gate[_HOP + IS_HOP] and guide.columns >= _LEAST_BOND_TO_HOP:
            return block, _apply_hop(gate, block, centre, guide, left, right, floor, scratch)
        _apply_to_two_states(gate, block, left, right, floor)
    else:
        pair = product(scratch.residual, centre, isometry)
        block = matrix(scratch.block, pair.rows, pair.columns)
        apply_packed(gate, left.size * right.size, block.data, pair.data, rows, width)
        if floor > 0:
            reweigh(block, left, right, floor, spare)
        to_stored(block.data, rows, left, block.columns, spare)
        to_stored(block.data, block.rows, right, width, spare)
    return block, product(scratch.columns, block, guide)


@inlined
def _apply_to_two_states(gate: Pointer, block: Matrix, left: Basis, right: Basis, floor: float) -> None:
    """A 4 x 4 matrix is held as its four columns."""
    columns = load(gate, 0), load(gate, 4), load(gate, 8), load(gate, 12)
    if floor == 0 and left.damping == 1:
        _multiply(block, _in_diagonal_bases(columns, left.roots, right.roots))
        return
    columns = _times(columns, _on_both(_inverse_basis(left), _inverse_basis(right)))
    if floor > 0:
        _multiply(block, columns)
        reweigh_two_states(block, left, right, floor)
        _multiply(block, _on_both(_basis(left), _basis(right)))
    else:
        _multiply(block, _times(_on_both(_basis(left), _basis(right)), columns))


@inlined
def _in_diagonal_bases(columns: Any, left: Pointer, right: Pointer) -> Any:
    """Without damping no products are needed, which at the smallest bonds are a tenth of a gate."""
    a, b, c, d = left[0] * right[0], left[0] * right[1], left[1] * right[0], left[1] * right[1]
    inverses = four(1 / a, 1 / b, 1 / c, 1 / d)
    scaled = columns[0] * splat(a), columns[1] * splat(b), columns[2] * splat(c), columns[3] * splat(d)
    return scaled[0] * inverses, scaled[1] * inverses, scaled[2] * inverses, scaled[3] * inverses


@compiled
def _apply_hop(
    gate: Pointer,
    block: Matrix,
    centre: Matrix,
    guide: Matrix,
    left: Basis,
    right: Basis,
    floor: float,
    scratch: Scratch,
) -> Matrix:
    """The same, and T V. The right site's old weights stay in that, which guides the cut just as well."""
    inverse, factor = _on_both(_inverse_basis(left), _inverse_basis(right)), load(gate, _HOP + V)
    u = _combined(_on_both(_basis(left), _basis(right)), load(gate, _HOP + U))
    v = four(
        lane_sum(factor * inverse[0]),
        lane_sum(factor * inverse[1]),
        lane_sum(factor * inverse[2]),
        lane_sum(factor * inverse[3]),
    )
    columns = guided_columns(scratch.columns, centre, block, guide, u, v, (scratch.residual, scratch.guide))
    if floor > 0:
        to_probabilities(columns.data, columns.rows // 2, left, columns.stride, scratch.spare)
    _apply_to_two_states(gate, block, left, right, floor)
    if floor > 0:
        to_stored(columns.data, columns.rows // 2, left, columns.stride, scratch.spare)
    return columns


@inlined
def _basis(site: Basis) -> tuple[float, float, float, float]:
    """W, row by row."""
    a, b, g = site.roots[0], site.roots[1], site.damping
    return g / a + (1 - g) * a, (1 - g) * a, (1 - g) * b, g / b + (1 - g) * b


@inlined
def _inverse_basis(site: Basis) -> tuple[float, float, float, float]:
    a, b, excess = site.roots[0], site.roots[1], 1 / site.damping - 1
    return a + excess * a * b * b, -excess * a * a * b, -excess * a * b * b, b + excess * a * a * b


@inlined
def _on_both(left: Any, right: Any) -> Any:
    """The Kronecker product."""
    s0, s1 = four(left[0], left[0], left[2], left[2]), four(left[1], left[1], left[3], left[3])
    t0, t1 = four(right[0], right[2], right[0], right[2]), four(right[1], right[3], right[1], right[3])
    return s0 * t0, s0 * t1, s1 * t0, s1 * t1


@inlined
def _times(a: Any, b: Any) -> Any:
    return _combined(a, b[0]), _combined(a, b[1]), _combined(a, b[2]), _combined(a, b[3])


@inlined
def _combined(columns: Any, amounts: Any) -> Any:
    first = columns[0] * splat(lane(amounts, 0)) + columns[1] * splat(lane(amounts, 1))
    return first + columns[2] * splat(lane(amounts, 2)) + columns[3] * splat(lane(amounts, 3))


@compiled
def _multiply(block: Matrix, columns: Any) -> None:
    """Setting up a product would cost more than its sixteen multiplications."""
    width = block.columns // 2
    for bond in range(block.rows // 2):
        for at in range(0, width, LANES):
            data = shifted(block.data, 4 * bond * width + at)
            rows = load(data, 0), load(data, width), load(data, 2 * width), load(data, 3 * width)
            store(data, 0, _row_times(columns, 0, rows))
            store(data, width, _row_times(columns, 1, rows))
            store(data, 2 * width, _row_times(columns, 2, rows))
            store(data, 3 * width, _row_times(columns, 3, rows))


@inlined
def _row_times(columns: Any, row: int, rows: Any) -> Any:
    first = splat(lane(columns[0], row)) * rows[0] + splat(lane(columns[1], row)) * rows[1]
    return first + splat(lane(columns[2], row)) * rows[2] + splat(lane(columns[3], row)) * rows[3]
