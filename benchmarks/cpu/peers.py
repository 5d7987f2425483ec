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
from benchmarks.timing import Work, compare
from diagres_kernels import layout


def check(name: str, found: Any, expected: Tensor, tolerance: float = 1e-4) -> None:
    found = found if isinstance(found, Tensor) else torch.from_numpy(np.array(found))
    error = (found - expected).abs().max() / expected.abs().max()
    if not error < tolerance:
        raise AssertionError(f"{name} computes something else: relative error {error:.1e}")


def jax_scan(reservoir: diagres.DiagonalReservoir, inputs: Tensor, backward: bool = False) -> Work:
    """Compiled `jax.lax.scan`, time first, with the projection inside and the best unrolling."""
    import jax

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


def hgrn_scan(eigenvalues: Tensor, x: Tensor) -> tuple[Callable[..., Tensor], list[Tensor]]:
    """flash-linear-attention's HGRN: real modes of the same total width, with a gate each step."""
    if not x.is_cuda:
        raise NotImplementedError("needs a GPU")
    from fla.ops.hgrn import fused_recurrent_hgrn

    drive = torch.view_as_real(x).flatten(-2)
    moduli = eigenvalues.abs().repeat_interleave(2)
    arguments = [drive, moduli.log().expand_as(drive).contiguous()]
    check("HGRN", fused_recurrent_hgrn(*arguments)[0][0], diagres.scan(moduli, drive[0]))
    return lambda *operands: fused_recurrent_hgrn(*operands)[0], arguments


def reservoirpy_nodes(
    reservoir: Any, activation: str = "identity", *, jax: bool = True
) -> dict[str, tuple[Any, Any]]:
    """ReservoirPy's reservoir and ridge class, set up in three ways for a diagonal reservoir.

    By default it draws a tenth of a dense matrix, in float64. The others get our block-diagonal
    matrix and our dtype, on NumPy and on JAX.
    """
    import reservoirpy.nodes as on_numpy
    from scipy import sparse

    dense = reservoir.to_dense()
    size = reservoir.hidden_size
    default = on_numpy.Reservoir(
        size, sr=0.9, activation=activation, input_connectivity=1.0, seed=0
    )
    matrix = sparse.csr_array(dense.weight.T.numpy())
    input_weight = dense.input_weight.T.numpy()
    same = {"Win": input_weight, "activation": activation, "dtype": input_weight.dtype}
    nodes = {
        "ReservoirPy": (default, on_numpy.Ridge),
        "ReservoirPy, our matrix": (on_numpy.Reservoir(W=matrix, **same), on_numpy.Ridge),
    }
    if jax:
        import reservoirpy.jax.nodes as on_jax
        from jax.experimental.sparse import BCOO

        node = on_jax.Reservoir(size, W=BCOO.from_scipy_sparse(matrix), **same)
        nodes["ReservoirPy on JAX, our matrix"] = (node, on_jax.Ridge)

    # Each node must give the states of our dense reservoir with the same weights.
    probe = np.random.default_rng(0).standard_normal((50, 1))
    for name, (node, _) in nodes.items():
        states = node.run(probe)
        weights = (node.W.T, node.Win.T) if node is default else (dense.weight, dense.input_weight)
        twin = diagres.DenseReservoir.from_weights(
            *weights,
            activation=None if activation == "identity" else activation,
            dtype=torch.float64,
        )
        check(name, states, twin(torch.from_numpy(probe))[0], 1e-5)
        node.reset()
    return nodes


def reservoirpy_run(node: Any, inputs: Tensor) -> Work:
    """A batch runs on ReservoirPy's worker processes, which is faster than one after another."""
    data = inputs.numpy().astype(node.dtype)
    workers = min(len(data), torch.get_num_threads())
    return lambda: np.asarray(node.run(data if len(data) > 1 else data[0], workers=workers))
