"""The plain loop: the oracle for every backend."""

import torch
from torch import Tensor


def scan(
    eigenvalues: Tensor, x: Tensor, initial: Tensor | None = None, reverse: bool = False
) -> Tensor:
    """Compute ``h[t] = λ[t]·h[t-1] + x[t]`` for real or complex x (..., time, modes).

    ``eigenvalues`` has any shape that broadcasts to that of ``x``.
    """
    steps = list(x.unbind(-2))
    if not steps:
        return eigenvalues * x
    factors = eigenvalues.expand(x.shape).unbind(-2)
    state = torch.zeros_like(steps[0]) if initial is None else initial
    for t in reversed(range(len(steps))) if reverse else range(len(steps)):
        state = steps[t] = factors[t] * state + steps[t]
    return torch.stack(steps, -2)
