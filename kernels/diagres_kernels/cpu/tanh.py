"""The hyperbolic tangent of a SIMD vector, with a relative error below twice the machine epsilon.

LLVM would call the C library once for each lane.
"""

import math

import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from diagres_kernels.cpu.simd import (
    Builder,
    Context,
    Lowering,
    Signature,
    Typing,
    Values,
    Vector,
    emit_fma,
)

_SATURATED = 20.0  # beyond this, tanh rounds to ±1
_TAYLOR_TERMS = {32: 7, 64: 13}  # of expm1, enough for |r| ≤ ln(2) / 2
_LN2_HIGH, _LN2_LOW = 0.693359375, -2.1219444005469057e-4  # a small multiple of the first is exact


@intrinsic
def tanh(typing: Typing, value: Vector) -> Lowering:
    """``e / (e + 2)`` with ``e = expm1(2x)``, which cancels nowhere. NaN stays NaN."""

    def generate(
        context: Context, builder: Builder, signature: Signature, args: Values
    ) -> ir.Value:
        x = args[0]
        for comparison, bound in ((">", _SATURATED), ("<", -_SATURATED)):
            limit = _constant(x, bound)
            x = builder.select(builder.fcmp_ordered(comparison, x, limit), limit, x)
        e = _expm1(builder, builder.fadd(x, x), value.dtype.bitwidth)
        return builder.fdiv(e, builder.fadd(e, _constant(x, 2.0)))

    return value(value), generate


def _expm1(builder: Builder, y: ir.Value, bits: int) -> ir.Value:
    """With ``y = n·ln(2) + r``, this is ``2ⁿ·expm1(r) + (2ⁿ - 1)``."""
    mantissa = int(np.finfo(f"float{bits}").nmant)
    # Adding this rounds to an integer, and leaves that integer in the lowest bits.
    rounder = _constant(y, 1.5 * 2.0**mantissa)
    shifted = emit_fma(builder, y, _constant(y, 1 / math.log(2)), rounder)
    n, r = builder.fsub(shifted, rounder), y
    for part in (_LN2_HIGH, _LN2_LOW):
        r = emit_fma(builder, n, _constant(y, -part), r)

    series = _constant(y, 1 / math.factorial(_TAYLOR_TERMS[bits]))
    for power in range(_TAYLOR_TERMS[bits] - 1, 1, -1):
        series = emit_fma(builder, series, r, _constant(y, 1 / math.factorial(power)))
    small = emit_fma(builder, builder.fmul(r, r), series, r)

    one, integers = _constant(y, 1.0), ir.VectorType(ir.IntType(bits), y.type.count)
    n_bits = builder.bitcast(shifted, integers)
    exponent = builder.shl(n_bits, _constant(n_bits, mantissa))
    scale = builder.bitcast(builder.add(builder.bitcast(one, integers), exponent), y.type)
    return emit_fma(builder, scale, small, builder.fsub(scale, one))


def _constant(like: ir.Value, value: float) -> ir.Value:
    return ir.Constant(like.type, [value] * like.type.count)
