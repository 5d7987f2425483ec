"""Half precision in memory, with float32 in the registers.

Neither NumPy nor Numba has both kinds, so a kernel sees their bits: an array of int16 holds
bfloat16, and one of uint16 holds float16.
"""

import functools

import numpy as np
import torch
from llvmlite import ir
from numba import types
from numba.core.registry import cpu_target

from diagres_kernels.cpu.codegen import INT32, Builder, constant

BITS: dict[torch.dtype, np.dtype] = {
    torch.bfloat16: np.dtype(np.int16),
    torch.float16: np.dtype(np.uint16),
}
_QUIET_NAN = 0x7FC0_0000


def is_native(dtype: torch.dtype) -> bool:
    """Whether the kernels can read and write ``dtype`` on this processor."""
    return dtype != torch.float16 or _converts_float16()


def working_type(stored: types.Number) -> types.Float:
    """The type in which numbers that are stored as ``stored`` are computed."""
    return types.float32 if isinstance(stored, types.Integer) else stored


def widen(builder: Builder, bits: ir.Value, stored: types.Number) -> ir.Value:
    """Turn a vector as it was loaded into its working type."""
    lanes = bits.type.count
    singles = ir.VectorType(ir.FloatType(), lanes)
    if stored == types.uint16:
        return builder.fpext(builder.bitcast(bits, ir.VectorType(ir.HalfType(), lanes)), singles)
    if stored == types.int16:  # a bfloat16 is the upper half of a float32
        words = builder.zext(bits, ir.VectorType(INT32, lanes))
        return builder.bitcast(builder.shl(words, constant(words, 16)), singles)
    return bits


def narrow(builder: Builder, value: ir.Value, stored: types.Number) -> ir.Value:
    """Undo `widen`, rounding to the nearest number and ties to even, as torch does."""
    lanes = value.type.count
    shorts = ir.VectorType(ir.IntType(16), lanes)
    if stored == types.uint16:
        return builder.bitcast(builder.fptrunc(value, ir.VectorType(ir.HalfType(), lanes)), shorts)
    if stored != types.int16:
        return value
    words = builder.bitcast(value, ir.VectorType(INT32, lanes))
    sixteen = constant(words, 16)
    is_odd = builder.and_(builder.lshr(words, sixteen), constant(words, 1))
    rounded = builder.add(builder.add(words, constant(words, 0x7FFF)), is_odd)
    is_nan = builder.fcmp_unordered("uno", value, value)  # rounding could carry one into zero
    rounded = builder.select(is_nan, constant(words, _QUIET_NAN), rounded)
    return builder.trunc(builder.lshr(rounded, sixteen), shorts)


@functools.cache
def _converts_float16() -> bool:
    """Without an instruction for it, LLVM would call a library that Numba does not link."""
    triple, _, features = cpu_target.target_context.codegen().magic_tuple()
    return triple.startswith(("aarch64", "arm64")) or "+f16c" in features
