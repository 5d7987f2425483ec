"""Smooth functions of a SIMD vector, each within a few roundings. NaN stays NaN."""

import math

import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from diagres_kernels.cpu.codegen import (
    INT32,
    Builder,
    Lowering,
    Typing,
    call,
    constant,
    emit_fma,
    suffix,
)
from diagres_kernels.cpu.simd import Vector
from diagres_kernels.cpu.tanh import emit_clamp, emit_expm1

_LARGEST_EXPONENT = {
    32: 87.0,
    64: 708.0,
}  # exp and its reciprocal are both normal numbers up to here
_ATANH_TERMS = {32: 5, 64: 11}  # enough for an argument of up to (√2 - 1) / (√2 + 1)


@intrinsic
def sigmoid(typing: Typing, value: Vector) -> Lowering:
    def emit(builder: Builder, x: ir.Value) -> ir.Value:
        bits = value.dtype.bitwidth
        exponent = emit_clamp(builder, builder.fneg(x), _LARGEST_EXPONENT[bits])
        denominator = builder.fadd(emit_expm1(builder, exponent, bits), constant(x, 2.0))
        return builder.fdiv(constant(x, 1.0), denominator)

    return value(value), lambda _, builder, __, args: emit(builder, args[0])


@intrinsic
def where_positive(typing: Typing, test: Vector, value: Vector) -> Lowering:
    """``value``, but zero in the lanes where ``test <= 0``."""

    def emit(builder: Builder, test: ir.Value, value: ir.Value) -> ir.Value:
        zero = constant(test, 0.0)
        return builder.select(builder.fcmp_ordered("<=", test, zero), zero, value)

    return value(test, value), lambda _, builder, __, args: emit(builder, *args)


@intrinsic
def magnitude(typing: Typing, value: Vector) -> Lowering:
    return value(value), lambda _, builder, __, args: _emit_magnitude(builder, args[0])


@intrinsic
def compress(typing: Typing, value: Vector) -> Lowering:
    """``±log(1 + |value|)``."""

    def emit(builder: Builder, x: ir.Value) -> ir.Value:
        logarithm = _emit_log1p(builder, _emit_magnitude(builder, x), value.dtype.bitwidth)
        return _emit_copysign(builder, logarithm, x)

    return value(value), lambda _, builder, __, args: emit(builder, args[0])


@intrinsic
def expand(typing: Typing, value: Vector, limit: Vector) -> Lowering:
    """Undo `compress`, for a value that is first clipped to ``±limit``."""

    def emit(builder: Builder, x: ir.Value, limit: ir.Value) -> ir.Value:
        size = _emit_magnitude(builder, x)
        size = builder.select(builder.fcmp_ordered(">", size, limit), limit, size)
        return _emit_copysign(builder, emit_expm1(builder, size, value.dtype.bitwidth), x)

    return value(value, limit), lambda _, builder, __, args: emit(builder, *args)


def _emit_magnitude(builder: Builder, x: ir.Value) -> ir.Value:
    return call(builder, f"llvm.fabs.{suffix(x.type)}", x.type, x)


def _emit_copysign(builder: Builder, size: ir.Value, sign: ir.Value) -> ir.Value:
    return call(builder, f"llvm.copysign.{suffix(size.type)}", size.type, size, sign)


def _emit_log1p(builder: Builder, x: ir.Value, bits: int) -> ir.Value:
    """For ``x >= 0``. With ``1 + x = 2ⁿ·(1 + r)``, this is ``n·ln(2) + 2·atanh(r / (2 + r))``."""
    integers = ir.VectorType(ir.IntType(bits), x.type.count)
    pattern = builder.bitcast(builder.fadd(x, constant(x, 1.0)), integers)
    mantissa_bits = constant(pattern, np.finfo(f"float{bits}").nmant)
    # Counting exponents from √½ leaves 1 + r between √½ and √2.
    origin = builder.bitcast(constant(x, math.sqrt(0.5)), integers)
    n = builder.lshr(builder.sub(pattern, origin), mantissa_bits)
    reduced = builder.bitcast(builder.sub(pattern, builder.shl(n, mantissa_bits)), x.type)
    is_small = builder.icmp_signed("==", n, constant(n, 0))  # then adding 1 would lose digits
    r = builder.select(is_small, x, builder.fsub(reduced, constant(x, 1.0)))

    ratio = builder.fdiv(r, builder.fadd(r, constant(x, 2.0)))
    square = builder.fmul(ratio, ratio)
    series = constant(x, 2 / (2 * _ATANH_TERMS[bits] - 1))
    for term in reversed(range(_ATANH_TERMS[bits] - 1)):
        series = emit_fma(builder, series, square, constant(x, 2 / (2 * term + 1)))

    exponent = builder.sitofp(builder.trunc(n, ir.VectorType(INT32, x.type.count)), x.type)
    result = emit_fma(builder, exponent, constant(x, math.log(2)), builder.fmul(ratio, series))
    return builder.select(builder.fcmp_ordered("<", x, constant(x, math.inf)), result, x)
