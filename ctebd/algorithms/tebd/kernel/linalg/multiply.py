"""Matrix products for small matrices, where a call to BLAS costs more than the arithmetic."""

from collections.abc import Callable
from itertools import product as grid
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ctebd.algorithms.tebd.kernel.linalg.jit import compiled, inlined
from ctebd.algorithms.tebd.kernel.linalg.matrix import Matrix, matrix, padded, view
from ctebd.algorithms.tebd.kernel.linalg.simd import (
    LANES,
    VECTOR_IR,
    Pointer,
    emit_load,
    emit_load_one,
    emit_multiply_add,
    emit_shifted,
    emit_store,
    shifted,
)

# The tallest tile three vectors wide whose sums stay in registers: AVX-512 has 32 of them, and AVX2 has 16.
_TALL = 8 if LANES == 8 else 4
_Product = Callable[[Matrix, Matrix, Matrix, Matrix], None]


def _emit_tile(builder: ir.IRBuilder, out: Matrix, base: Matrix | None, a: Matrix, b: Matrix, shape: Any) -> None:
    """Write the code for the top left corner of out = a b, or of out = base - a b."""
    height, width = shape

    def offset(stride: ir.Value, count: int, plus: ir.Value) -> ir.Value:
        return builder.add(builder.mul(stride, cgutils.intp_t(count)), plus)

    cells = list(grid(range(height), range(width)))
    columns = [cgutils.intp_t(j * LANES) for j in range(width)]
    sums = {cell: cgutils.alloca_once_value(builder, VECTOR_IR(None)) for cell in cells}
    with cgutils.for_range(builder, a.columns) as inner:
        a_column = builder.mul(inner.index, a.step)
        b_row = emit_shifted(builder, b.data, builder.mul(inner.index, b.stride))
        right = [emit_load(builder, b_row, column) for column in columns]
        for i in range(height):
            left = emit_load_one(builder, a.data, offset(a.stride, i, a_column))
            for j in range(width):
                builder.store(emit_multiply_add(builder, left, right[j], builder.load(sums[i, j])), sums[i, j])
    for i, j in cells:
        value = builder.load(sums[i, j])
        if base is not None:
            value = builder.fsub(emit_load(builder, base.data, offset(base.stride, i, columns[j])), value)
        emit_store(builder, out.data, offset(out.stride, i, columns[j]), value)


def _tile(height: int, width: int, subtract: bool) -> Any:
    def lower(_context: Any, builder: ir.IRBuilder, _signature: Any, values: Any) -> None:
        out, base, a, b = (Matrix(*cgutils.unpack_tuple(builder, value)) for value in values)
        _emit_tile(builder, out, base if subtract else None, a, b, (height, width))

    return intrinsic(lambda _, out, base, a, b: (types.void(out, base, a, b), lower))


@inlined
def _from(a: Matrix, row: int, column: int) -> Matrix:
    """What lies below and to the right of an entry."""
    return view(shifted(a.data, row * a.stride + column), a.rows, a.columns, a.stride, a.step)


def _strip(width: int, subtract: bool) -> _Product:
    """The product for `width` vectors of columns, in tiles from top to bottom."""
    tall, four, two, one = (_tile(height, width, subtract) for height in (_TALL, 4, 2, 1))

    @inlined
    def strip(out: Matrix, base: Matrix, a: Matrix, b: Matrix) -> None:
        row = 0
        while a.rows - row >= _TALL:
            tall(_from(out, row, 0), _from(base, row, 0), _from(a, row, 0), b)
            row += _TALL
        if a.rows - row >= 4:
            four(_from(out, row, 0), _from(base, row, 0), _from(a, row, 0), b)
            row += 4
        if a.rows - row >= 2:
            two(_from(out, row, 0), _from(base, row, 0), _from(a, row, 0), b)
            row += 2
        if a.rows > row:
            one(_from(out, row, 0), _from(base, row, 0), _from(a, row, 0), b)

    return strip


def _whole(subtract: bool) -> _Product:
    """The product in strips from left to right."""
    one, two, three = (_strip(width, subtract) for width in (1, 2, 3))

    @compiled
    def wide(out: Matrix, base: Matrix, a: Matrix, b: Matrix) -> None:
        column = 0
        while b.columns > column:
            vectors = padded(b.columns - column) // LANES
            rest = _from(out, 0, column), _from(base, 0, column), a, _from(b, 0, column)
            # Four vectors go as two and two: a strip of one leaves the multipliers waiting for loads.
            if vectors in (2, 4):
                two(*rest)
                column += 2 * LANES
            else:
                three(*rest)
                column += 3 * LANES

    @inlined
    def whole(out: Matrix, base: Matrix, a: Matrix, b: Matrix) -> None:
        if b.columns <= LANES:
            one(out, base, a, b)
        else:
            wide(out, base, a, b)

    return whole


multiply = _whole(subtract=False)  # out = a b, whatever `base` is
subtract_product = _whole(subtract=True)  # out = base - a b, where `out` may be `base`


@inlined
def product(target: Pointer, a: Matrix, b: Matrix) -> Matrix:
    out = matrix(target, a.rows, b.columns)
    multiply(out, out, a, b)
    return out
