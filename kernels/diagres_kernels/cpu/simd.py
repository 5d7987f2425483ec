"""Explicit SIMD vectors for Numba.

The auto-vectoriser will not keep a recurrence in registers, nor swap neighbouring lanes. These
few intrinsics emit generic LLVM vector code, which LLVM lowers to whatever the CPU has.
"""

import operator
from collections.abc import Callable

import torch
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.datamodel import DataModelManager
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from diagres_kernels.cpu import half
from diagres_kernels.cpu.codegen import (
    INT32,
    INT64,
    Builder,
    Context,
    Lowering,
    Signature,
    Typing,
    Values,
    address_of,
    array_over,
    call,
    emit_fma,
    first_lanes,
    indices,
    repeat,
    store_first,
    suffix,
)

# Two x86 registers: independent chains hide the latency of a multiply-add, and more would spill.
VECTOR_BYTES = 128 if torch.backends.cpu.get_cpu_capability() == "AVX512" else 64


class Vector(types.Type):
    def __init__(self, stored: types.Number) -> None:
        self.dtype = dtype = half.working_type(stored)
        self.lanes = 8 * VECTOR_BYTES // dtype.bitwidth
        super().__init__(f"Vector({dtype})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _define_operator(operation: Callable[..., object], instruction: str) -> None:
    """Let an arithmetic operator take two vectors, or a vector and a number."""

    @type_callable(operation)
    def result_type(typing: Typing) -> Callable[..., Vector | None]:
        return lambda a, b: next((kind for kind in (a, b) if isinstance(kind, Vector)), None)

    def generate(
        context: Context, builder: Builder, signature: Signature, args: Values
    ) -> ir.Value:
        vector, operands = signature.return_type, []
        for kind, value in zip(signature.args, args, strict=True):
            if not isinstance(kind, Vector):
                value = repeat(
                    builder, context.cast(builder, value, kind, vector.dtype), vector.lanes
                )
            operands.append(value)
        return getattr(builder, instruction)(*operands)

    for kinds in [(Vector, Vector), (Vector, types.Number), (types.Number, Vector)]:
        lower_builtin(operation, *kinds)(generate)


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")


@intrinsic
def load(
    typing: Typing,
    array: types.Array,
    row: types.Integer,
    column: types.Integer,
    count: types.Integer,
) -> Lowering:
    """Read ``array[row, column : column + count]``; the remaining lanes are zero."""

    def generate(
        context: Context, builder: Builder, signature: Signature, args: Values
    ) -> ir.Value:
        start = address_of(context, builder, array, args)
        vector = ir.VectorType(start.type.pointee, signature.return_type.lanes)
        address = builder.bitcast(start, vector.as_pointer())
        result = cgutils.alloca_once(builder, vector)
        is_full = builder.icmp_signed("==", args[3], INT64(vector.count))
        with builder.if_else(is_full, likely=True) as (full, partial):
            with full:
                builder.store(builder.load(address, align=1), result)
            with partial:
                mask = first_lanes(builder, args[3], vector.count)
                if isinstance(array.dtype, types.Integer):
                    address = _readable(context, builder, array, args, address)
                    value = builder.select(mask, builder.load(address, align=1), vector(None))
                else:
                    name = f"llvm.masked.load.{suffix(vector)}.p0{suffix(vector)}"
                    value = call(builder, name, vector, address, INT32(1), mask, vector(None))
                builder.store(value, result)
        return half.widen(builder, builder.load(result), array.dtype)

    return Vector(array.dtype)(array, types.int64, types.int64, types.int64), generate


def _readable(
    context: Context, builder: Builder, kind: types.Array, args: Values, address: ir.Value
) -> ir.Value:
    """AVX2 has no masked load for 16 bits, so read a whole vector, or near the end a copy."""
    array = context.make_array(kind)(context, builder, args[0])
    end = builder.bitcast(builder.gep(array.data, [array.nitems]), address.type)
    overruns = builder.icmp_unsigned(">", builder.gep(address, [INT64(1)]), end)
    copy = cgutils.alloca_once(builder, address.type.pointee)
    with builder.if_then(overruns, likely=False):
        cgutils.raw_memcpy(builder, copy, address, args[3], kind.dtype.bitwidth // 8)
    return builder.select(overruns, copy, address)


@intrinsic
def widened(typing: Typing, value: Vector) -> Lowering:
    """As many of the first lanes as a float64 vector holds."""
    wide = Vector(types.float64)

    def generate(
        context: Context, builder: Builder, signature: Signature, args: Values
    ) -> ir.Value:
        first = builder.shuffle_vector(args[0], args[0], indices(range(wide.lanes)))
        return builder.fpext(first, context.get_value_type(wide))

    return wide(value), generate


@intrinsic
def store(
    typing: Typing,
    array: types.Array,
    row: types.Integer,
    column: types.Integer,
    count: types.Integer,
    value: Vector,
) -> Lowering:
    """Write the first ``count`` lanes to ``array[row, column : column + count]``."""

    def generate(context: Context, builder: Builder, signature: Signature, args: Values) -> None:
        stored = half.narrow(builder, args[4], array.dtype)
        start = address_of(context, builder, array, args)
        is_full = builder.icmp_signed("==", args[3], INT64(value.lanes))
        with builder.if_else(is_full, likely=True) as (full, partial):
            with full:
                builder.store(stored, builder.bitcast(start, stored.type.as_pointer()), align=1)
            with partial:
                store_first(builder, stored, start, args[3])

    return types.void(array, types.int64, types.int64, types.int64, value), generate


@intrinsic
def stream(
    typing: Typing, array: types.Array, row: types.Integer, column: types.Integer, value: Vector
) -> Lowering:
    """`store` a whole, aligned vector past the caches, which spares reading its place first.

    Other threads may not see it before a `fence`.
    """

    def generate(context: Context, builder: Builder, signature: Signature, args: Values) -> None:
        stored = half.narrow(builder, args[3], array.dtype)
        address = builder.bitcast(
            address_of(context, builder, array, args), stored.type.as_pointer()
        )
        instruction = builder.store(
            stored, address, align=min(64, value.lanes * array.dtype.bitwidth // 8)
        )
        instruction.set_metadata("nontemporal", builder.module.add_metadata([INT32(1)]))

    return types.void(array, types.int64, types.int64, value), generate


@intrinsic
def fence(typing: Typing) -> Lowering:
    def generate(context: Context, builder: Builder, signature: Signature, args: Values) -> None:
        builder.fence("seq_cst")

    return types.void(), generate


@intrinsic
def prefetch(
    typing: Typing, array: types.Array, row: types.Integer, column: types.Integer
) -> Lowering:
    """Start fetching the vector at ``array[row, column]``, which may lie outside the array.

    The processor's own prefetcher cannot follow a tile, which touches several rows at once.
    """

    def generate(context: Context, builder: Builder, signature: Signature, args: Values) -> None:
        address = builder.bitcast(address_of(context, builder, array, args), cgutils.voidptr_t)
        for line in range(0, Vector(array.dtype).lanes * array.dtype.bitwidth // 8, 64):
            target = builder.gep(address, [INT64(line)])
            for_reading_into_level_2 = map(INT32, (0, 2, 1))
            call(builder, "llvm.prefetch.p0i8", ir.VoidType(), target, *for_reading_into_level_2)

    return types.void(array, types.int64, types.int64), generate


@intrinsic
def opaque(typing: Typing, index: types.Integer) -> Lowering:
    """The index, hidden from LLVM, which would keep a spilled counter for each address using it."""

    def generate(_: Context, builder: Builder, signature: Signature, args: Values) -> ir.Value:
        return builder.asm(ir.FunctionType(INT64, [INT64]), "", "=r,0", args, side_effect=True)

    return types.int64(types.int64), generate


@intrinsic
def lanes_of(typing: Typing, array: types.Array) -> Lowering:
    """The number of an array's elements in one vector, as a compile-time constant."""
    return types.int64(array), lambda *_: INT64(Vector(array.dtype).lanes)


@intrinsic(prefer_literal=True)
def on_stack(typing: Typing, array: types.Array, count: types.Integer) -> Lowering:
    """An uninitialised (count, lanes) array, which LLVM is free to keep in registers."""

    def generate(
        context: Context, builder: Builder, signature: Signature, args: Values
    ) -> ir.Value:
        vector = context.get_value_type(Vector(array.dtype))
        room = cgutils.alloca_once(builder, ir.ArrayType(vector, count.literal_value))
        shape = [INT64(count.literal_value), INT64(vector.count)]
        return array_over(context, builder, signature.return_type, room, shape)

    return types.Array(Vector(array.dtype).dtype, 2, "C")(array, count), generate


@intrinsic
def array_at(
    typing: Typing, like: types.Array, address: types.Integer, shape: types.BaseTuple
) -> Lowering:
    """A contiguous array over memory that the caller keeps alive."""

    def generate(
        context: Context, builder: Builder, signature: Signature, args: Values
    ) -> ir.Value:
        start = builder.inttoptr(args[1], cgutils.voidptr_t)
        sizes = cgutils.unpack_tuple(builder, args[2])
        return array_over(context, builder, signature.return_type, start, sizes)

    sizes = types.UniTuple(types.int64, len(shape))
    return types.Array(like.dtype, len(shape), "C")(like, types.int64, sizes), generate


@intrinsic
def zeros(typing: Typing, array: types.Array) -> Lowering:
    """A vector of zeros with the array's dtype."""
    vector = Vector(array.dtype)
    return vector(array), lambda context, *_: context.get_value_type(vector)(None)


@intrinsic
def splat(
    typing: Typing, array: types.Array, row: types.Integer, column: types.Integer
) -> Lowering:
    """A vector with ``array[row, column]`` in every lane."""

    def generate(
        context: Context, builder: Builder, signature: Signature, args: Values
    ) -> ir.Value:
        scalar = builder.load(address_of(context, builder, array, args))
        return half.widen(
            builder, repeat(builder, scalar, signature.return_type.lanes), array.dtype
        )

    return Vector(array.dtype)(array, types.int64, types.int64), generate


@intrinsic
def element(
    typing: Typing, array: types.Array, row: types.Integer, column: types.Integer
) -> Lowering:
    """``array[row, column]``, widened if it is in half precision."""

    def generate(
        context: Context, builder: Builder, signature: Signature, args: Values
    ) -> ir.Value:
        scalar = builder.load(address_of(context, builder, array, args))
        wide = half.widen(builder, repeat(builder, scalar, 1), array.dtype)
        return builder.extract_element(wide, INT32(0))

    return half.working_type(array.dtype)(array, types.int64, types.int64), generate


@intrinsic
def alternate(typing: Typing, even: Vector, odd: Vector) -> Lowering:
    """The even lanes of one vector, and the odd lanes of another."""
    order = [lane + lane % 2 * even.lanes for lane in range(even.lanes)]
    return even(even, odd), lambda _, builder, __, args: builder.shuffle_vector(
        *args, indices(order)
    )


@intrinsic
def doubled(typing: Typing, value: Vector) -> Lowering:
    """Each of the first half of the lanes, twice over."""
    order = indices(lane // 2 for lane in range(value.lanes))
    return value(value), lambda _, builder, __, args: builder.shuffle_vector(*args, *args, order)


@intrinsic
def evens(typing: Typing, value: Vector) -> Lowering:
    """Undo `doubled`: the even lanes come first."""
    order = indices(2 * lane % value.lanes for lane in range(value.lanes))
    return value(value), lambda _, builder, __, args: builder.shuffle_vector(*args, *args, order)


@intrinsic
def fma(typing: Typing, a: Vector, b: Vector, c: Vector) -> Lowering:
    """``a * b + c``. No fast-math flag is set, so NaN and infinity behave as usual."""
    return a(a, b, c), lambda _, builder, __, args: emit_fma(builder, *args)


@intrinsic
def negate(typing: Typing, value: Vector) -> Lowering:
    return value(value), lambda _, builder, __, args: builder.fneg(args[0])


@intrinsic
def tally(typing: Typing, counts: Vector, a: Vector, b: Vector) -> Lowering:
    """Add one to the lanes where ``a > b``. The bits of ``counts`` are read as integers."""

    def generate(_: Context, builder: Builder, signature: Signature, args: Values) -> ir.Value:
        integers = ir.VectorType(ir.IntType(a.dtype.bitwidth), a.lanes)
        minus_one = builder.sext(builder.fcmp_ordered(">", *args[1:]), integers)
        result = builder.sub(builder.bitcast(args[0], integers), minus_one)
        return builder.bitcast(result, args[0].type)

    return a(a, a, a), generate


@intrinsic
def total(typing: Typing, value: Vector) -> Lowering:
    """The sum of the lanes."""

    def generate(
        context: Context, builder: Builder, signature: Signature, args: Values
    ) -> ir.Value:
        vector = args[0]
        while (size := vector.type.count // 2) >= 1:
            low = builder.shuffle_vector(vector, vector, indices(range(size)))
            high = builder.shuffle_vector(vector, vector, indices(range(size, 2 * size)))
            vector = builder.fadd(low, high)
        return builder.extract_element(vector, INT32(0))

    return value.dtype(value), generate


@intrinsic
def swap_pairs(typing: Typing, value: Vector, paired: types.Integer) -> Lowering:
    """Exchange re and im in the first ``paired`` lanes, and zero the others.

    The zeros keep a NaN in one real mode away from its neighbour.
    """

    def generate(
        context: Context, builder: Builder, signature: Signature, args: Values
    ) -> ir.Value:
        order = indices(lane ^ 1 for lane in range(value.lanes))
        swapped = builder.shuffle_vector(args[0], args[0], order)
        mask = first_lanes(builder, args[1], value.lanes)
        return builder.select(mask, swapped, args[0].type(None))

    return value(value, types.int64), generate


@intrinsic
def factors(typing: Typing, packed: Vector, paired: types.Integer) -> Lowering:
    """Split packed λ into (straight, crossed): ``λ·h = straight·h + crossed·swap_pairs(h)``."""

    def generate(
        context: Context, builder: Builder, signature: Signature, args: Values
    ) -> ir.Value:
        value, lanes = args[0], range(packed.lanes)
        re = builder.shuffle_vector(value, value, indices(lane & ~1 for lane in lanes))
        signed_im = indices(lane if lane & 1 else len(lanes) + lane + 1 for lane in lanes)
        im = builder.shuffle_vector(value, builder.fneg(value), signed_im)
        mask = first_lanes(builder, args[1], len(lanes))
        parts = builder.select(mask, re, value), builder.select(mask, im, value.type(None))
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(packed, 2)(packed, types.int64), generate
