"""Join two sites into a block and apply a gate to it, in the bases of weights.py.

A block has rows (left bond, s) and columns (t, right bond). For each index of the left bond, that is also a matrix with
rows (s, t), on which the gate acts.

In those bases a gate is dense. So the bases are taken off and put back in passes of their own, and the gate between
them skips its zeros. Only for two states on each site is it quicker to multiply the three together.
"""

from typing import Any

from ctebd.solvers.tebd.kernel.linalg.jit import compiled, inlined
from ctebd.solvers.tebd.kernel.linalg.matrix import Matrix, matrix
from ctebd.solvers.tebd.kernel.linalg.multiply import product
from ctebd.solvers.tebd.kernel.linalg.simd import LANES, Pointer, four, lane, load, shifted, splat, store
from ctebd.solvers.tebd.kernel.linalg.sparse import TILE, apply_packed
from ctebd.solvers.tebd.kernel.weights import Basis, reweigh, to_probabilities, to_stored


@inlined
def gated_block(
    gate: Pointer, centre: Matrix, isometry: Matrix, left: Basis, right: Basis, floor: float, buffers: Any
) -> Matrix:
    """The block, in new weights unless `floor` is 0. `gate` is packed, and both tensors may be overwritten."""
    target, joined, spare = buffers
    rows, width = centre.rows // left.size, isometry.columns // right.size
    two_states = left.size == 2 and right.size == 2
    if not two_states:
        to_probabilities(centre.data, rows, left, centre.stride, spare)
        to_probabilities(isometry.data, isometry.rows, right, width, spare)
    pair = product(joined, centre, isometry)
    block = matrix(target, pair.rows, pair.columns)
    if two_states:
        _apply_to_two_states(gate, block, pair, left, right, floor, spare)
        return block
    apply_packed(gate, left.size * right.size, target, joined, rows, width)
    if floor > 0:
        reweigh(block, left, right, floor, spare)
    to_stored(target, rows, left, block.columns, spare)
    to_stored(target, block.rows, right, width, spare)
    return block


@inlined
def _apply_to_two_states(
    gate: Pointer, block: Matrix, pair: Matrix, left: Basis, right: Basis, floor: float, spare: Pointer
) -> None:
    """A 4 x 4 matrix is held as its four columns. So small a gate is packed whole, each column after its number."""
    columns = load(gate, 2), load(gate, 3 + TILE), load(gate, 4 + 2 * TILE), load(gate, 5 + 3 * TILE)
    columns = _times(columns, _on_both(_inverse_basis(left), _inverse_basis(right)))
    if floor > 0:
        _multiply(block, columns, pair)
        reweigh(block, left, right, floor, spare)
        _multiply(block, _on_both(_basis(left), _basis(right)), block)
    else:
        _multiply(block, _times(_on_both(_basis(left), _basis(right)), columns), pair)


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
def _multiply(target: Matrix, columns: Any, source: Matrix) -> None:
    """Setting up a product would cost more than its sixteen multiplications. `target` may be `source`."""
    width = source.columns // 2
    for start in range(0, source.rows * source.columns, 4 * width):
        for at in range(start, start + width, LANES):
            data, out = shifted(source.data, at), shifted(target.data, at)
            rows = load(data, 0), load(data, width), load(data, 2 * width), load(data, 3 * width)
            store(out, 0, _row_times(columns, 0, rows))
            store(out, width, _row_times(columns, 1, rows))
            store(out, 2 * width, _row_times(columns, 2, rows))
            store(out, 3 * width, _row_times(columns, 3, rows))


@inlined
def _row_times(columns: Any, row: int, rows: Any) -> Any:
    first = splat(lane(columns[0], row)) * rows[0] + splat(lane(columns[1], row)) * rows[1]
    return first + splat(lane(columns[2], row)) * rows[2] + splat(lane(columns[3], row)) * rows[3]
