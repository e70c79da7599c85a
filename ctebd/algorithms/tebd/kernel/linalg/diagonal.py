"""A diagonal matrix, alone or plus one of rank one, applied in place to the middle index of a tensor.

Tensors are (outer, size, inner), and the last size is in whole vectors.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ctebd.algorithms.tebd.kernel.linalg.jit import compiled
from ctebd.algorithms.tebd.kernel.linalg.simd import (
    LANES,
    Pointer,
    emit_load,
    emit_load_one,
    emit_multiply_add,
    emit_shifted,
    emit_store,
    load,
    shifted,
    splat,
    store,
)
from ctebd.algorithms.tebd.kernel.linalg.sparse import next_three, plus_three, store_three


def _unrolled(size: int, rank_one: bool) -> Any:
    """For one small size, at which loops would cost more than the arithmetic. The terms stay in registers."""

    def lower(_context: Any, builder: ir.IRBuilder, _signature: Any, values: Any) -> None:
        terms, data, outer, inner = values
        factors = [emit_load_one(builder, terms, cgutils.intp_t(i)) for i in range(3 * size)]
        a, b, c = (factors[i * size : (i + 1) * size] for i in range(3))
        rows = [builder.mul(inner, cgutils.intp_t(s)) for s in range(size + 1)]
        with (
            cgutils.for_range(builder, outer) as slab,
            cgutils.for_range_slice(builder, cgutils.intp_t(0), inner, cgutils.intp_t(LANES)) as (column, _),
        ):
            at = emit_shifted(builder, data, builder.add(builder.mul(slab.index, rows[size]), column))
            vectors = [emit_load(builder, at, row) for row in rows[:size]]
            total = builder.fmul(c[0], vectors[0])
            for s in range(1, size):
                total = emit_multiply_add(builder, c[s], vectors[s], total)
            for s in range(size):
                scaled = builder.fmul(a[s], vectors[s])
                emit_store(
                    builder, at, rows[s], emit_multiply_add(builder, b[s], total, scaled) if rank_one else scaled
                )

    return intrinsic(lambda _, terms, data, outer, inner: (types.void(terms, data, types.intp, types.intp), lower))


_scale_two, _scale_three, _scale_four = (_unrolled(size, rank_one=False) for size in (2, 3, 4))
_mix_two, _mix_three, _mix_four = (_unrolled(size, rank_one=True) for size in (2, 3, 4))


@compiled
def apply_diagonal(terms: Pointer, size: int, data: Pointer, outer: int, inner: int) -> None:
    if size == 2:
        _scale_two(terms, data, outer, inner)
    elif size == 3:
        _scale_three(terms, data, outer, inner)
    elif size == 4:
        _scale_four(terms, data, outer, inner)
    else:
        for slab in range(outer):
            for s in range(size):
                factor, row = splat(terms[s]), shifted(data, (slab * size + s) * inner)
                for at in range(0, inner, LANES):
                    store(row, at, factor * load(row, at))


@compiled
def apply_diagonal_and_rank_one(terms: Pointer, size: int, data: Pointer, outer: int, inner: int) -> None:
    """diag(a) + b c^T, where `terms` holds a, b and c in turn."""
    if size == 2:
        _mix_two(terms, data, outer, inner)
    elif size == 3:
        _mix_three(terms, data, outer, inner)
    elif size == 4:
        _mix_four(terms, data, outer, inner)
    else:
        end, start, offset = outer * size * inner, 0, 0
        while start < end:
            places, start, offset = next_three(start, offset, end, size, inner)
            totals = splat(0.0), splat(0.0), splat(0.0)
            for s in range(size):
                row = shifted(data, s * inner)
                vectors = load(row, places[0]), load(row, places[1]), load(row, places[2])
                totals = plus_three(totals, terms[2 * size + s], vectors)
            for s in range(size):
                factor, row = splat(terms[s]), shifted(data, s * inner)
                scaled = factor * load(row, places[0]), factor * load(row, places[1]), factor * load(row, places[2])
                store_three(row, places, plus_three(scaled, terms[size + s], totals))
