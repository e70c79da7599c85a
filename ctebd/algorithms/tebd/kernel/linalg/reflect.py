"""Apply a panel of LANES reflections to a matrix: a = (1 - V F V^T) a, with F triangular.

As three products this would be bound by loads and stores. Here V^T a stays in registers from first to last.
"""

from collections.abc import Callable
from itertools import product as grid
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ctebd.algorithms.tebd.kernel.linalg.jit import compiled
from ctebd.algorithms.tebd.kernel.linalg.matrix import Matrix, padded, part
from ctebd.algorithms.tebd.kernel.linalg.simd import (
    LANES,
    VECTOR_IR,
    Pointer,
    emit_load,
    emit_load_one,
    emit_multiply_add,
    emit_shifted,
    emit_store,
)


def _emit_strip(builder: ir.IRBuilder, a: Matrix, panel: Matrix, factor: ir.Value, width: int, upper: bool) -> None:
    """Write the code for the first `width` vectors of columns."""

    def entry(data: ir.Value, offset: int) -> ir.Value:
        return emit_load_one(builder, data, cgutils.intp_t(offset))

    def rows(index: ir.Value) -> list[ir.Value]:
        return [emit_shifted(builder, each.data, builder.mul(index, each.stride)) for each in (a, panel)]

    columns = [cgutils.intp_t(j * LANES) for j in range(width)]
    sums = {cell: cgutils.alloca_once_value(builder, VECTOR_IR(None)) for cell in grid(range(LANES), range(width))}
    with cgutils.for_range(builder, a.rows) as loop:
        row, vectors = rows(loop.index)
        values = [emit_load(builder, row, column) for column in columns]
        for i in range(LANES):
            left = entry(vectors, i)
            for j in range(width):
                builder.store(emit_multiply_add(builder, left, values[j], builder.load(sums[i, j])), sums[i, j])
    amounts = {}
    for i, j in sums:
        total = VECTOR_IR(None)
        for k in range(i, LANES) if upper else range(i + 1):
            weight = entry(factor, k * LANES + i if upper else i * LANES + k)
            total = emit_multiply_add(builder, builder.fneg(weight), builder.load(sums[k, j]), total)
        amounts[i, j] = total
    with cgutils.for_range(builder, a.rows) as loop:
        row, vectors = rows(loop.index)
        values = [emit_load(builder, row, column) for column in columns]
        for i in range(LANES):
            left = entry(vectors, i)
            values = [emit_multiply_add(builder, left, amounts[i, j], values[j]) for j in range(width)]
        for column, value in zip(columns, values, strict=True):
            emit_store(builder, row, column, value)


def _strip(width: int, upper: bool) -> Any:
    def lower(_context: Any, builder: ir.IRBuilder, _signature: Any, values: Any) -> None:
        a, panel = (Matrix(*cgutils.unpack_tuple(builder, value)) for value in values[:2])
        _emit_strip(builder, a, panel, values[2], width, upper)

    return intrinsic(lambda _, a, panel, factor: (types.void(a, panel, factor), lower))


def _whole(upper: bool) -> Callable[[Matrix, Matrix, Pointer], None]:
    one, two, three = (_strip(width, upper) for width in (1, 2, 3))

    @compiled
    def whole(a: Matrix, panel: Matrix, factor: Pointer) -> None:
        column = 0
        while a.columns > column:
            vectors, rest = padded(a.columns - column) // LANES, part(a, 0, column, a.rows, a.columns - column)
            if vectors == 1:
                one(rest, panel, factor)
                return
            if vectors in (2, 4):
                two(rest, panel, factor)
                column += 2 * LANES
            else:
                three(rest, panel, factor)
                column += 3 * LANES

    return whole


# Both take a lower triangular F of LANES rows. The second uses its transpose, and so undoes the first.
reflect, reflect_back = _whole(upper=False), _whole(upper=True)
