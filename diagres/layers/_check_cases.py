"""The fused cells' cases for ``diagres check``: each layer beside its own plain equations."""

import functools

import torch
from torch import Tensor

from diagres.layers._recurrent import Recurrent
from diagres.layers.gated_rnn import GatedRNN
from diagres.layers.reservoir_rnn import ReservoirRNN
from diagres.ops._check_cases import INPUTS, Case, Problem, Source

_SHAPE = (2, 35, 36)  # a little over one tile of steps, and each bank a little over one of units
_RESET_SHARE = 0.1


def _layer(build: type[Recurrent], source: Source) -> Problem:
    """Both directions, with resets and a given state."""
    rnn = build(INPUTS, source.width, batch_first=True, bidirectional=True, seed=0, device="cpu")
    parameters = {name: value.detach() for name, value in rnn.to(source.dtype).named_parameters()}
    resets = torch.rand(source.batch, source.steps, generator=source.generator) < _RESET_SHARE
    operands = [source.sequences(INPUTS), source.normal(2, source.batch, source.width)]
    operands += parameters.values()

    def run(backend: str, x: Tensor, hx: Tensor, *weights: Tensor) -> tuple[Tensor, Tensor]:
        rnn.backend = backend
        tensors = dict(zip(parameters, weights, strict=True)) | {"origin": rnn.origin.to(x)}
        return torch.func.functional_call(rnn, tensors, (x, hx), {"resets": resets.to(x.device)})

    leaves = [operand.requires_grad_() for operand in operands]
    return Problem(leaves, run, functools.partial(run, "torch"))


CELL_CASES = [
    Case(f"{name} cell", functools.partial(_layer, build), needs="cells", shape=_SHAPE)
    for name, build in [("gated", GatedRNN), ("reservoir", ReservoirRNN)]
]
