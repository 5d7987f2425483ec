"""A loop over time that `torch.onnx.export` keeps as a loop, so that the length stays dynamic."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

Step = Callable[..., tuple[Tensor, Tensor]]  # (state, *inputs at one step) -> (state, output)


def is_exporting_to_onnx() -> bool:
    return torch.compiler.is_exporting() and torch.onnx.is_in_onnx_export()


def over_time(step: Step, state: Tensor, *inputs: Tensor) -> tuple[Tensor, Tensor]:
    """Return the outputs, (batch, time, ...), and the last state, for at least one step."""
    if is_exporting_to_onnx():
        return _as_one_operator(step, state, inputs)
    outputs = []
    for at_step in zip(*(sequence.unbind(1) for sequence in inputs), strict=True):
        state, output = step(state, *at_step)
        outputs.append(output)
    return torch.stack(outputs, 1), state


def _as_one_operator(step: Step, state: Tensor, inputs: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    from torch._higher_order_ops import scan  # slow to import

    def body(state: Tensor, at_step: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        state, output = step(state, *at_step)
        return state.contiguous(), output.clone()  # the operator allows no aliases

    with torch.no_grad():  # ONNX has no use for the backward graph, which is slow to trace
        time_first = [sequence.detach().transpose(0, 1) for sequence in inputs]
        state, outputs = scan(body, state.detach().contiguous(), time_first)
    return outputs.transpose(0, 1), state
