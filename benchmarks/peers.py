"""Other libraries, set up to compute what a diagonal reservoir does, each in its best layout.

Conversions happen once, outside the timing. Every peer's result is checked before it is timed.
"""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

import diagres
from diagres_kernels import layout
from timing import Work


def check(name: str, found: Any, expected: Tensor, tolerance: float = 1e-4) -> None:
    found = found if isinstance(found, Tensor) else torch.from_numpy(np.array(found))
    error = (found - expected).abs().max() / expected.abs().max()
    if not error < tolerance:
        raise AssertionError(f"{name} computes something else: relative error {error:.1e}")


def jax_scan(reservoir: diagres.DiagonalReservoir, inputs: Tensor, backward: bool = False) -> Work:
    """Compiled `jax.lax.scan`, time first, with the projection inside and the best unrolling."""
    import jax

    from timing import compare

    weight = layout.unpack(reservoir.input_weight.detach(), reservoir.pairs)
    operands = (reservoir.eigenvalues.detach(), weight[0], inputs.transpose(0, 1))
    arrays = [jax.numpy.asarray(tensor.numpy()) for tensor in operands]
    expected = layout.unpack(reservoir(inputs[-1])[0].detach(), reservoir.pairs)

    def build(unroll: int) -> Work:
        def run(eigenvalues: Any, weight: Any, inputs: Any) -> Any:
            def step(state: Any, input_t: Any) -> tuple[Any, Any]:
                state = eigenvalues * state + input_t * weight
                return state, state

            zero = jax.numpy.zeros((inputs.shape[1], len(weight)), weight.dtype)
            return jax.lax.scan(step, zero, inputs, unroll=unroll)[1]

        forward = jax.jit(run)
        check("jax", forward(*arrays)[:, -1], expected)
        gradient = jax.jit(jax.grad(lambda *args: run(*args).real.sum(), (0, 1)))
        return lambda: jax.block_until_ready((gradient if backward else forward)(*arrays))

    variants = {str(unroll): build(unroll) for unroll in (1, 4)}
    times = compare(variants, rounds=1)
    return variants[min(times, key=times.__getitem__)]


def philtorch_scan(eigenvalues: Tensor, x: Tensor) -> tuple[Callable[..., Tensor], list[Tensor]]:
    """Return the function and its arguments, with one contiguous row for each mode."""
    with warnings.catch_warnings(action="ignore"):
        from philtorch.lti import linear_recurrence

    rows = [eigenvalues.repeat(len(x)), x.mT.flatten(0, 1).contiguous()]
    zero = torch.zeros_like(rows[0])
    found = linear_recurrence(rows[0], zero, rows[1])[: len(eigenvalues)].T
    check("philtorch", found, diagres.scan(eigenvalues, x[0]))
    return lambda values, drive: linear_recurrence(values, zero, drive), rows


def accelerated_scan(eigenvalues: Tensor, x: Tensor) -> tuple[Callable[..., Tensor], list[Tensor]]:
    """The same for accelerated-scan, which takes a gate for every step."""
    from accelerated_scan.complex import scan

    if not x.is_cuda:
        raise NotImplementedError("needs a GPU")
    arguments = [eigenvalues[:, None].expand_as(x.mT).contiguous(), x.mT.contiguous()]
    check("accelerated-scan", scan(*arguments)[0].T, diagres.scan(eigenvalues, x[0]))
    return scan, arguments


def reservoirpy_node(hidden_size: int) -> Any:
    """ReservoirPy's linear reservoir with its default sparse weights, in float64."""
    from reservoirpy.nodes import Reservoir

    node = Reservoir(hidden_size, sr=0.9, activation="identity", input_connectivity=1.0, seed=0)
    probe = np.random.default_rng(0).standard_normal((50, 1))
    states = node.run(probe)
    twin = diagres.DenseReservoir.from_weights(node.W.T, node.Win.T)
    check("ReservoirPy", states, twin(torch.from_numpy(probe))[0], 1e-12)
    node.reset()
    return node


def reservoirpy_run(hidden_size: int, inputs: Tensor) -> Work:
    """A batch runs on ReservoirPy's worker processes, which is faster than one after another."""
    node, data = reservoirpy_node(hidden_size), inputs.double().numpy()
    workers = min(len(data), torch.get_num_threads())
    return lambda: node.run(data if len(data) > 1 else data[0], workers=workers)
