"""The mixture between the banks: ``value · silu(gate)``, or ``value · relu(gate)``."""

import triton
import triton.language as tl


@triton.jit(do_not_specialize=["rows"])
def mix(
    projected: tl.tensor,
    mixed: tl.tensor,
    grad_projected: tl.tensor,
    rows: tl.tensor,
    UNITS: tl.constexpr,
    WIDTH: tl.constexpr,
    IS_SMOOTH: tl.constexpr,
    STEPS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Fill ``mixed``. Or, given ``grad_projected``, fill that, and ``mixed`` is the gradient."""
    BLOCKS: tl.constexpr = (UNITS + BLOCK - 1) // BLOCK
    WIDE: tl.constexpr = tl.float64 if projected.dtype.element_ty == tl.float64 else tl.float32
    row = (tl.program_id(0) // BLOCKS).to(tl.int64) * STEPS + tl.arange(0, STEPS)[:, None]
    unit = tl.program_id(0) % BLOCKS * BLOCK + tl.arange(0, BLOCK)[None, :]
    mask = (row < rows) & (unit < UNITS)
    values = row * WIDTH + (WIDTH - 2 * UNITS) + unit
    value = tl.load(projected + values, mask, 0.0).to(WIDE)
    gate = tl.load(projected + values + UNITS, mask, 0.0).to(WIDE)
    if IS_SMOOTH:
        opening = tl.sigmoid(gate)
        activation = gate * opening
        slope = opening + activation * (1 - opening)
    else:
        activation = tl.where(gate <= 0, 0.0, gate)
        slope = tl.where(gate <= 0, 0.0, 1.0)

    if grad_projected is None:
        tl.store(mixed + row * UNITS + unit, value * activation, mask)
    else:
        grad = tl.load(mixed + row * UNITS + unit, mask, 0.0).to(WIDE)
        tl.store(grad_projected + values, grad * activation, mask)
        tl.store(grad_projected + values + UNITS, grad * value * slope, mask)
