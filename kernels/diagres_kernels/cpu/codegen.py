"""The types and pieces of LLVM code that Numba intrinsics are written with."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import TypeAlias

from llvmlite import ir
from numba import types
from numba.core import base, cgutils, typing

Builder: TypeAlias = ir.IRBuilder
Context: TypeAlias = base.BaseContext
Typing: TypeAlias = typing.Context
Signature: TypeAlias = typing.Signature
Values = Sequence[ir.Value]
Lowering = tuple[Signature, Callable[..., ir.Value]]  # what an intrinsic returns

INT32, INT64 = ir.IntType(32), ir.IntType(64)


def call(builder: Builder, name: str, returns: ir.Type, *args: ir.Value) -> ir.Value:
    signature = ir.FunctionType(returns, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), args)


def suffix(vector: ir.VectorType) -> str:
    return f"v{vector.count}{vector.element.intrinsic_name}"


def emit_fma(builder: Builder, a: ir.Value, b: ir.Value, c: ir.Value) -> ir.Value:
    return call(builder, f"llvm.fmuladd.{suffix(a.type)}", a.type, a, b, c)


def constant(like: ir.Value, value: float) -> ir.Value:
    return ir.Constant(like.type, [value] * like.type.count)


def indices(values: Iterable[int]) -> ir.Value:
    values = list(values)
    return ir.Constant(ir.VectorType(INT32, len(values)), values)


def repeat(builder: Builder, scalar: ir.Value, lanes: int) -> ir.Value:
    empty = ir.Constant(ir.VectorType(scalar.type, lanes), ir.Undefined)
    first = builder.insert_element(empty, scalar, INT32(0))
    return builder.shuffle_vector(first, empty, indices([0] * lanes))


def first_lanes(builder: Builder, count: ir.Value, lanes: int) -> ir.Value:
    limit = repeat(builder, builder.trunc(count, INT32), lanes)
    return builder.icmp_signed("<", indices(range(lanes)), limit)


def store_first(builder: Builder, value: ir.Value, address: ir.Value, count: ir.Value) -> None:
    """Store fewer lanes than ``value`` has, in one piece for each bit of ``count``.

    A masked store would be shorter, but takes tens of cycles on AMD, and AVX2 has none for 16 bits.
    """
    while (size := value.type.count // 2) >= 1:
        low = builder.shuffle_vector(value, value, indices(range(size)))
        high = builder.shuffle_vector(value, value, indices(range(size, 2 * size)))
        taken = builder.and_(count, INT64(size))
        before = builder.block
        with builder.if_then(cgutils.is_not_null(builder, taken)):
            builder.store(low, builder.bitcast(address, low.type.as_pointer()), align=1)
            stored = builder.block
        value = builder.phi(low.type)
        value.add_incoming(low, before)
        value.add_incoming(high, stored)
        address = builder.gep(address, [taken])


def address_of(
    context: Context, builder: Builder, array_type: types.Array, args: Values
) -> ir.Value:
    array = context.make_array(array_type)(context, builder, args[0])
    return cgutils.get_item_pointer(context, builder, array_type, array, args[1:3])


def array_over(
    context: Context, builder: Builder, kind: types.Array, start: ir.Value, shape: list[ir.Value]
) -> ir.Value:
    itemsize = INT64(kind.dtype.bitwidth // 8)
    strides = list(itertools.accumulate(shape[:0:-1], builder.mul, initial=itemsize))[::-1]
    data = builder.bitcast(start, context.get_value_type(kind.dtype).as_pointer())
    result = context.make_array(kind)(context, builder)
    context.populate_array(
        result, data=data, shape=shape, strides=strides, itemsize=itemsize, meminfo=None
    )
    return result._getvalue()
