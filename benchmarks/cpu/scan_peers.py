"""Other ways to compute ``h[t] = λ[t]·h[t-1] + x[t]``, each in the layout that suits it best.

Each function takes (batch, time, modes), and returns the forward call and the call with gradients.
Conversions happen outside the timing, and both calls are checked against diagres first.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

import diagres
from benchmarks.cpu.peers import check
from benchmarks.timing import Work, compare

Calls = tuple[Work, Work]


def _expected(eigenvalues: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """The last sequence's states, and its drive's gradient when ``x`` is the cotangent too."""
    drive = x[-1].clone().requires_grad_()
    states = diagres.scan(eigenvalues[-1], drive)
    return states.detach(), torch.autograd.grad(states, drive, x[-1])[0]


def _jax_calls(run: Callable[..., Any], eigenvalues: Tensor, x: Tensor) -> Calls:
    """Compiled, with time first. JAX's complex cotangents are the conjugates of torch's."""
    import jax

    def as_array(tensor: Tensor) -> Any:
        return jax.numpy.asarray(tensor.transpose(0, 1).numpy(force=True))

    arrays, cotangent = (as_array(eigenvalues), as_array(x)), as_array(x.conj())
    forward = jax.jit(run)
    both = jax.jit(lambda cotangent, *arrays: jax.vjp(run, *arrays)[1](cotangent))
    states, gradient = _expected(eigenvalues, x)
    check("jax", forward(*arrays)[:, -1], states)
    check("jax's gradient", both(cotangent, *arrays)[1][:, -1].conj(), gradient)
    return (
        lambda: jax.block_until_ready(forward(*arrays)),
        lambda: jax.block_until_ready(both(cotangent, *arrays)),
    )


def jax_scan(eigenvalues: Tensor, x: Tensor) -> Calls:
    """With the better of two unrollings for each call."""
    import jax

    def step(state: Any, inputs: tuple[Any, Any]) -> tuple[Any, Any]:
        state = inputs[0] * state + inputs[1]
        return state, state

    def run(unroll: int, *inputs: Any) -> Any:
        return jax.lax.scan(step, jax.numpy.zeros_like(inputs[1][0]), inputs, unroll=unroll)[1]

    def fastest(*variants: Work) -> Work:
        times = compare({str(index): work for index, work in enumerate(variants)}, rounds=1)
        return variants[int(min(times, key=times.__getitem__))]

    plain, unrolled = (_jax_calls(functools.partial(run, n), eigenvalues, x) for n in (1, 4))
    return fastest(plain[0], unrolled[0]), fastest(plain[1], unrolled[1])


def jax_associative_scan(eigenvalues: Tensor, x: Tensor) -> Calls:
    import jax

    def combine(earlier: tuple[Any, Any], later: tuple[Any, Any]) -> tuple[Any, Any]:
        return later[0] * earlier[0], later[0] * earlier[1] + later[1]

    return _jax_calls(lambda *inputs: jax.lax.associative_scan(combine, inputs)[1], eigenvalues, x)


def _calls_on_rows(name: str, run: Callable[..., Tensor], eigenvalues: Tensor, x: Tensor) -> Calls:
    """For a peer that takes one contiguous row of steps for each mode."""
    rows = [tensor.mT.flatten(0, 1).contiguous() for tensor in (eigenvalues, x)]
    leaves = [tensor.detach().requires_grad_() for tensor in rows]

    def both() -> tuple[Tensor, ...]:
        return torch.autograd.grad(run(*leaves), leaves, rows[1])

    states, gradient = _expected(eigenvalues, x)
    check(name, run(*rows)[-x.shape[-1] :].T, states)
    check(f"{name}'s gradient", both()[1][-x.shape[-1] :].T, gradient)
    return lambda: run(*rows), both


def philtorch(eigenvalues: Tensor, x: Tensor) -> Calls:
    with warnings.catch_warnings(action="ignore"):
        from philtorch.lpv import linear_recurrence

    zero = x.new_zeros(x.shape[0] * x.shape[2])
    return _calls_on_rows("philtorch", lambda a, b: linear_recurrence(a, zero, b), eigenvalues, x)


def torchlpc(eigenvalues: Tensor, x: Tensor) -> Calls:
    with warnings.catch_warnings(action="ignore"):
        from torchlpc.recurrence import Recurrence

    zero = x.new_zeros(x.shape[0] * x.shape[2])
    return _calls_on_rows("torchlpc", lambda a, b: Recurrence.apply(a, b, zero), eigenvalues, x)


def log_space(eigenvalues: Tensor, x: Tensor) -> Calls:
    """minGRU's form, from logarithms that it is handed. It needs positive numbers throughout.

    It loses digits as the sums of logarithms grow, so only the first steps are checked.
    """
    if x.is_complex():
        raise NotImplementedError("takes positive real numbers only")

    def run(log_factors: Tensor, log_drive: Tensor) -> Tensor:
        totals = log_factors.cumsum(-1)
        return torch.exp(totals + torch.logcumsumexp(log_drive - totals, -1))

    drive = x.abs() + torch.finfo(x.dtype).tiny
    rows = [tensor.log().mT.contiguous() for tensor in (eigenvalues, drive)]
    leaves = [tensor.detach().requires_grad_() for tensor in rows]
    first = slice(200)
    expected = diagres.scan(eigenvalues[:, first], drive[:, first])
    check("the log-space form", run(*(tensor[..., first] for tensor in rows)).mT, expected)
    return lambda: run(*rows), lambda: torch.autograd.grad(run(*leaves), leaves, rows[1])


PEERS: dict[str, Callable[[Tensor, Tensor], Calls]] = {
    "`jax.lax.scan`": jax_scan,
    "`jax.lax.associative_scan`": jax_associative_scan,
    "philtorch": philtorch,
    "torchlpc": torchlpc,
    "log space": log_space,
}
