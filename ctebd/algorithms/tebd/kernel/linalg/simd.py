"""A vector of doubles as a numba type. LLVM maps it to the registers of whatever CPU compiles it."""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic, models, overload, register_model

from ctebd.algorithms.tebd.kernel.linalg.jit import OPTIONS

_FEATURES = cpu_target.target_context.codegen().magic_tuple()[2]
LANES = 8 if "+avx512f" in _FEATURES else 4

Pointer = Any  # to doubles
Vector = Any
POINTER = types.CPointer(types.float64)
VECTOR_IR = ir.VectorType(ir.DoubleType(), LANES)
_MAY_FUSE = ("contract",)


class VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(f"Vector{LANES}")


VECTOR = VectorType()


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: VectorType) -> None:
        super().__init__(manager, numba_type, VECTOR_IR)


def instruction(signature: Any) -> Callable[[Callable[..., Any]], Any]:
    """Turn `emit(builder, *values)`, which writes LLVM code, into a function of that signature."""

    def decorate(emit: Callable[..., Any]) -> Any:
        def lower(_context: Any, builder: ir.IRBuilder, _signature: Any, values: Any) -> Any:
            return emit(builder, *values)

        # numba wants the parameters spelt out.
        typers = {
            1: lambda _, a: (signature, lower),
            2: lambda _, a, b: (signature, lower),
            3: lambda _, a, b, c: (signature, lower),
            4: lambda _, a, b, c, d: (signature, lower),
        }
        return intrinsic(typers[len(signature.args)])

    return decorate


def emit_shifted(builder: ir.IRBuilder, data: ir.Value, offset: ir.Value) -> ir.Value:
    """Here and in the loads the type is given, since llvmlite's pointers are to lose theirs."""
    return builder.gep(data, [offset], source_etype=ir.DoubleType())


def emit_load_one(builder: ir.IRBuilder, data: ir.Value, offset: ir.Value) -> ir.Value:
    """One double, in every lane."""
    return emit_splat(builder, builder.load(emit_shifted(builder, data, offset), typ=ir.DoubleType()))


def emit_load(builder: ir.IRBuilder, data: ir.Value, offset: ir.Value) -> ir.Value:
    place = builder.bitcast(emit_shifted(builder, data, offset), VECTOR_IR.as_pointer())
    return builder.load(place, align=8, typ=VECTOR_IR)


def emit_store(builder: ir.IRBuilder, data: ir.Value, offset: ir.Value, vector: ir.Value) -> None:
    builder.store(vector, builder.bitcast(emit_shifted(builder, data, offset), VECTOR_IR.as_pointer()), align=8)


def emit_splat(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    single = builder.insert_element(VECTOR_IR(ir.Undefined), value, cgutils.int32_t(0))
    return _shuffle(builder, single, single, [0] * LANES)


def emit_multiply_add(builder: ir.IRBuilder, left: ir.Value, right: ir.Value, total: ir.Value) -> ir.Value:
    return builder.fadd(builder.fmul(left, right, flags=_MAY_FUSE), total, flags=_MAY_FUSE)


def _shuffle(builder: ir.IRBuilder, first: ir.Value, second: ir.Value, lanes: list[int]) -> ir.Value:
    return builder.shuffle_vector(first, second, ir.VectorType(cgutils.int32_t, LANES)(lanes))


shifted = instruction(POINTER(POINTER, types.intp))(emit_shifted)
load = instruction(VECTOR(POINTER, types.intp))(emit_load)
store = instruction(types.void(POINTER, types.intp, VECTOR))(emit_store)
splat = instruction(VECTOR(types.float64))(emit_splat)


@instruction(POINTER(types.uintp))
def pointer_at(builder: ir.IRBuilder, address: ir.Value) -> ir.Value:
    return builder.inttoptr(address, ir.DoubleType().as_pointer())


@instruction(types.CPointer(types.int64)(POINTER))
def integers(builder: ir.IRBuilder, data: ir.Value) -> ir.Value:
    """The same memory, holding integers."""
    return builder.bitcast(data, ir.IntType(64).as_pointer())


@instruction(VECTOR(types.float64, types.float64, types.float64, types.float64))
def four(builder: ir.IRBuilder, *values: ir.Value) -> ir.Value:
    """These in the first four lanes, and zero in any others."""
    vector = VECTOR_IR(None)
    for index, value in enumerate(values):
        vector = builder.insert_element(vector, value, cgutils.int32_t(index))
    return vector


@instruction(VECTOR(VECTOR))
def absolute(builder: ir.IRBuilder, vector: ir.Value) -> ir.Value:
    kind = ir.FunctionType(VECTOR_IR, [VECTOR_IR])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.fabs.v{LANES}f64"), [vector])


@instruction(types.float64(VECTOR, types.intp))
def lane(builder: ir.IRBuilder, vector: ir.Value, index: ir.Value) -> ir.Value:
    return builder.extract_element(vector, index)


@instruction(VECTOR(VECTOR, types.intp, types.intp))
def only_lanes(builder: ir.IRBuilder, vector: ir.Value, start: ir.Value, stop: ir.Value) -> ir.Value:
    """Zero outside the lanes start <= i < stop."""
    numbers = VECTOR_IR([float(number) for number in range(LANES)])
    start, stop = (emit_splat(builder, builder.sitofp(end, ir.DoubleType())) for end in (start, stop))
    inside = builder.and_(builder.fcmp_ordered(">=", numbers, start), builder.fcmp_ordered("<", numbers, stop))
    return builder.select(inside, vector, VECTOR_IR(None))


@instruction(types.float64(VECTOR))
def lane_sum(builder: ir.IRBuilder, vector: ir.Value) -> ir.Value:
    distance = LANES
    while distance := distance // 2:
        vector = builder.fadd(vector, _shuffle(builder, vector, vector, [i ^ distance for i in range(LANES)]))
    return builder.extract_element(vector, cgutils.int32_t(0))


@instruction(types.void(POINTER, types.intp, POINTER, types.intp))
def transpose_square(
    builder: ir.IRBuilder, target: ir.Value, target_stride: ir.Value, source: ir.Value, source_stride: ir.Value
) -> None:
    """Transpose LANES rows of one vector each, by interleaving rows until each has become a column."""
    half = LANES // 2
    rows = [emit_load(builder, source, builder.mul(source_stride, cgutils.intp_t(i))) for i in range(LANES)]
    zips = [[start + i // 2 + LANES * (i % 2) for i in range(LANES)] for start in (0, half)]
    for _ in range(half.bit_length()):
        rows = [_shuffle(builder, rows[i], rows[i + half], lanes) for i in range(half) for lanes in zips]
    for i, row in enumerate(rows):
        emit_store(builder, target, builder.mul(target_stride, cgutils.intp_t(i)), row)


def _define_operator(symbol: Callable[[Any, Any], Any], opcode: str) -> None:
    apply = instruction(VECTOR(VECTOR, VECTOR))(lambda builder, a, b: getattr(builder, opcode)(a, b, flags=_MAY_FUSE))

    @overload(symbol, strict=False, jit_options={**OPTIONS, "forceinline": True})
    def _choose(a: Any, b: Any) -> Any:
        return (lambda a, b: apply(a, b)) if a == b == VECTOR else None


for _symbol, _opcode in (
    (operator.add, "fadd"),
    (operator.iadd, "fadd"),
    (operator.sub, "fsub"),
    (operator.mul, "fmul"),
):
    _define_operator(_symbol, _opcode)
