"""The hyperbolic tangent of a SIMD vector, with a relative error below twice the machine epsilon.

LLVM would call the C library once for each lane.
"""

import math

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from diagres_kernels.cpu.codegen import (
    Builder,
    Context,
    Lowering,
    Signature,
    Typing,
    Values,
    address_of,
    constant,
    emit_fma,
)
from diagres_kernels.cpu.simd import Vector

_SATURATED = 20.0  # beyond this, tanh rounds to ±1
_TAYLOR_TERMS = {32: 7, 64: 13}  # of expm1, enough for |r| ≤ ln(2) / 2


@intrinsic
def tanh(typing: Typing, value: Vector) -> Lowering:
    return value(value), lambda _, builder, __, args: _emit_tanh(builder, args[0], value.dtype)


@intrinsic
def tanh_of_two_rows(typing: Typing, tile: types.Array, first: types.Integer) -> Lowering:
    """In place, in a (rows, lanes) array.

    A tanh is one long chain of operations, and only chains that are written side by side overlap.
    More than two would not fit in the registers.
    """

    def generate(context: Context, builder: Builder, signature: Signature, args: Values) -> None:
        rows = ir.VectorType(context.get_value_type(tile.dtype), 2 * Vector(tile.dtype).lanes)
        start = address_of(context, builder, tile, [*args, args[1].type(0)])
        address = builder.bitcast(start, rows.as_pointer())
        values = _emit_tanh(builder, builder.load(address, align=1), tile.dtype)
        builder.store(values, address, align=1)

    return types.void(tile, types.int64), generate


def _emit_tanh(builder: Builder, x: ir.Value, dtype: types.Float) -> ir.Value:
    """``e / (e + 2)`` with ``e = expm1(2x)``, which cancels nowhere. NaN stays NaN."""
    x = emit_clamp(builder, x, _SATURATED)
    e = emit_expm1(builder, builder.fadd(x, x), dtype.bitwidth)
    return builder.fdiv(e, builder.fadd(e, constant(x, 2.0)))


def emit_clamp(builder: Builder, x: ir.Value, bound: float) -> ir.Value:
    """Clip to ``±bound``. NaN stays NaN."""
    for comparison, value in ((">", bound), ("<", -bound)):
        limit = constant(x, value)
        x = builder.select(builder.fcmp_ordered(comparison, x, limit), limit, x)
    return x


def emit_expm1(builder: Builder, y: ir.Value, bits: int) -> ir.Value:
    """With ``y = n·ln(2) + r``, this is ``2ⁿ·expm1(r) + (2ⁿ - 1)``."""
    info = np.finfo(f"float{bits}")
    # Adding this rounds to an integer, and leaves the exponent of 2ⁿ in the lowest bits.
    rounder = constant(y, 1.5 * 2.0**info.nmant + info.maxexp - 1)
    shifted = emit_fma(builder, y, constant(y, 1 / math.log(2)), rounder)
    # The rounding of ln(2) counts n times, but is a small fraction of one rounding of y.
    r = emit_fma(builder, builder.fsub(shifted, rounder), constant(y, -math.log(2)), y)

    series = constant(y, 1 / math.factorial(_TAYLOR_TERMS[bits]))
    for power in range(_TAYLOR_TERMS[bits] - 1, 1, -1):
        series = emit_fma(builder, series, r, constant(y, 1 / math.factorial(power)))
    small = emit_fma(builder, builder.fmul(r, r), series, r)

    exponent = builder.bitcast(shifted, ir.VectorType(ir.IntType(bits), y.type.count))
    scale = builder.bitcast(builder.shl(exponent, constant(exponent, info.nmant)), y.type)
    return emit_fma(builder, scale, small, builder.fsub(scale, constant(y, 1.0)))
