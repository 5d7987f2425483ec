"""The mixture between the banks: ``value · silu(gate)``, or ``value · relu(gate)``."""

from numpy import ndarray

from diagres_kernels.cpu import denormals, jit
from diagres_kernels.cpu.activations import sigmoid, where_positive
from diagres_kernels.cpu.simd import lanes_of, load, prefetch, store
from diagres_kernels.cpu.threads import Team, delegated, share_of

_LOOK_AHEAD = (
    4  # rows; only the end of each is read, which the processor's own prefetcher misjudges
)


@jit.kernel
def forward(team: Team, projected: ndarray, is_smooth: bool, mixed: ndarray) -> None:
    """See `diagres_kernels.cells.Kernels.mixture`."""
    if delegated(team):
        return
    mode = denormals.flush()
    lanes, units = lanes_of(mixed), mixed.shape[1]
    values, gates = projected.shape[1] - 2 * units, projected.shape[1] - units
    for row in range(*share_of(team, len(mixed))):
        for unit in range(0, units, lanes):
            size = min(lanes, units - unit)
            prefetch(projected, row + _LOOK_AHEAD, values + unit)
            prefetch(projected, row + _LOOK_AHEAD, gates + unit)
            gate = load(projected, row, gates + unit, size)
            activation = gate * sigmoid(gate) if is_smooth else where_positive(gate, gate)
            store(mixed, row, unit, size, load(projected, row, values + unit, size) * activation)
    denormals.restore(mode)


@jit.kernel
def backward(
    team: Team, projected: ndarray, is_smooth: bool, grad_mixed: ndarray, grad_projected: ndarray
) -> None:
    """See `diagres_kernels.cells.Kernels.mixture_backward`."""
    if delegated(team):
        return
    mode = denormals.flush()
    lanes, units = lanes_of(grad_mixed), grad_mixed.shape[1]
    values, gates = projected.shape[1] - 2 * units, projected.shape[1] - units
    for row in range(*share_of(team, len(grad_mixed))):
        for unit in range(0, units, lanes):
            size = min(lanes, units - unit)
            prefetch(projected, row + _LOOK_AHEAD, values + unit)
            prefetch(projected, row + _LOOK_AHEAD, gates + unit)
            prefetch(grad_projected, row + _LOOK_AHEAD, values + unit)
            prefetch(grad_projected, row + _LOOK_AHEAD, gates + unit)
            grad = load(grad_mixed, row, unit, size)
            gate = load(projected, row, gates + unit, size)
            grad_activation = grad * load(projected, row, values + unit, size)
            if is_smooth:
                opening = sigmoid(gate)
                activation = gate * opening
                grad_gate = grad_activation * (opening + activation * (1.0 - opening))
            else:
                activation = where_positive(gate, gate)
                grad_gate = where_positive(gate, grad_activation)
            store(grad_projected, row, values + unit, size, grad * activation)
            store(grad_projected, row, gates + unit, size, grad_gate)
    denormals.restore(mode)
