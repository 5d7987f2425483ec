"""The plain loop: the oracle for every backend."""

import torch
from torch import Tensor


def scan(
    eigenvalues: Tensor, x: Tensor, initial: Tensor | None = None, reverse: bool = False
) -> Tensor:
    """Compute ``h[t] = eigenvalues * h[t-1] + x[t]`` for real or complex x (..., time, modes)."""
    steps = list(x.unbind(-2))
    if not steps:
        return eigenvalues * x
    state = torch.zeros_like(steps[0]) if initial is None else initial
    for t in reversed(range(len(steps))) if reverse else range(len(steps)):
        state = steps[t] = eigenvalues * state + steps[t]
    return torch.stack(steps, -2)
