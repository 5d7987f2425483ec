"""Switch a thread's denormal numbers off for the length of a kernel."""

import platform

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from diagres_kernels.cpu.codegen import (
    INT32,
    Builder,
    Context,
    Lowering,
    Signature,
    Typing,
    Values,
    call,
)

_IS_X86 = platform.machine().lower() in ("x86_64", "amd64")


def _control_register(builder: Builder, instruction: str, value: ir.Value) -> ir.Value:
    """Run ldmxcsr or stmxcsr on a slot that holds ``value``; return what it holds afterwards."""
    slot = cgutils.alloca_once_value(builder, value)
    address = builder.bitcast(slot, cgutils.voidptr_t)
    call(builder, f"llvm.x86.sse.{instruction}", ir.VoidType(), address)
    return builder.load(slot)


@intrinsic
def flush(typing: Typing) -> Lowering:
    """Make this thread treat denormals as zero; return the mode for `restore`.

    States that decay through silence become denormal, which x86 handles in slow microcode.
    """

    def generate(
        context: Context, builder: Builder, signature: Signature, args: Values
    ) -> ir.Value:
        if not _IS_X86:
            return INT32(0)
        mode = _control_register(builder, "stmxcsr", INT32(0))
        _control_register(builder, "ldmxcsr", builder.or_(mode, INT32(0x8040)))  # FTZ and DAZ
        return mode

    return types.int32(), generate


@intrinsic
def restore(typing: Typing, mode: types.Integer) -> Lowering:
    def generate(context: Context, builder: Builder, signature: Signature, args: Values) -> None:
        if _IS_X86:
            _control_register(builder, "ldmxcsr", args[0])

    return types.void(types.int32), generate
