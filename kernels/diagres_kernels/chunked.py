"""Reductions of the states, from chunks of any backend's scan, in bounded memory.

`diagres_kernels.cpu` and `gpu` have fused versions with the same arguments, less the backend.
"""

import torch
from torch import Tensor

from diagres_kernels import Backend, checks
from diagres_kernels.layout import last_valid

CHUNK_ELEMENTS, DEVICE_CHUNK_ELEMENTS = 1 << 22, 1 << 26


def probe(
    backend: Backend,
    eigenvalues: Tensor,
    x: Tensor,
    weight: Tensor,
    initial: Tensor,
    pairs: int,
    lengths: Tensor,
    probes: Tensor,
) -> tuple[Tensor, Tensor]:
    """Return ``Σ probes[t]ᵀ h[t]``, (probes, width), and the states after ``lengths`` steps.

    ``probes`` is (batch, time, probes), and zero past each sequence's length.
    """
    check_operands(eigenvalues, x, weight, initial, pairs, lengths)
    checks.expect("probes", probes, (*x.shape[:2], None), eigenvalues.dtype)
    sums = eigenvalues.new_zeros(probes.shape[-1], len(eigenvalues))
    for chunk in _chunks(x, len(eigenvalues)):
        states = backend.scan(eigenvalues, x[:, chunk], weight, initial, pairs, False)
        sums.addmm_(probes[:, chunk].flatten(0, 1).T, states.flatten(0, 1))
        initial = _after(states, initial, lengths - chunk.start)
    return sums, initial


def read_out(
    backend: Backend,
    eigenvalues: Tensor,
    x: Tensor,
    weight: Tensor,
    initial: Tensor,
    pairs: int,
    lengths: Tensor,
    readout: Tensor,
) -> tuple[Tensor, Tensor]:
    """Return ``h @ readout``, (batch, time, outputs), and the states after ``lengths`` steps."""
    check_operands(eigenvalues, x, weight, initial, pairs, lengths)
    checks.expect("readout", readout, (len(eigenvalues), None), eigenvalues.dtype)
    outputs = []
    for chunk in _chunks(x, len(eigenvalues)):
        states = backend.scan(eigenvalues, x[:, chunk], weight, initial, pairs, False)
        outputs.append(states @ readout)
        initial = _after(states, initial, lengths - chunk.start)
    return torch.cat(outputs, 1), initial


def check_operands(
    eigenvalues: Tensor, x: Tensor, weight: Tensor, initial: Tensor, pairs: int, lengths: Tensor
) -> None:
    """Check the arguments that every reduction has."""
    checks.scan_operands(eigenvalues, x, weight, initial, pairs)
    checks.expect("lengths", lengths, (len(x),), torch.int64)


def _after(states: Tensor, initial: Tensor, remaining: Tensor) -> Tensor:
    return last_valid(states, initial, remaining.clamp(0, states.shape[1]))


def _chunks(x: Tensor, width: int) -> list[slice]:
    steps = max(1, (CHUNK_ELEMENTS if x.is_cpu else DEVICE_CHUNK_ELEMENTS) // (len(x) * width))
    return [slice(start, start + steps) for start in range(0, x.shape[1], steps)]
