"""One step of a recurrent layer with no gradient, as in decoding or acting in an environment.

Such a step is nearly all Python, so it runs on a copy of the weights that needs no preparation.
The cache compares their bytes at each call, and so notices any change.
"""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from diagres import _checks
from diagres._cache import Cache
from diagres._precision import is_autocast
from diagres.layers._stack import CellStack
from diagres.ops import backends
from diagres.ops.packed import is_untracked
from diagres_kernels import cells

# (x, hx, resets) -> (output, h_n)
Stepper = Callable[[Tensor, Tensor | None, Tensor | None], tuple[Tensor, Tensor]]

_STEPPERS: Cache[Stepper | None] = Cache()
_MAX_WORK = 1 << 19  # batch × width²; beyond this, torch's matrix products are the faster


def find_stepper(rnn: CellStack, x: Tensor, hx: Tensor | None, batch_size: int) -> Stepper | None:
    """All the layers in the CPU kernels' own form, if that serves this step."""
    tensors: list[Any] = [*rnn._parameters.values(), *rnn._buffers.values()]
    if not (is_untracked(x, hx, *tensors) and x.is_cpu):
        return None
    work = batch_size * rnn.hidden_size * max(rnn.hidden_size, rnn.input_size)
    is_special = rnn.bidirectional or (rnn.dropout and rnn.training) or is_autocast(x.device)
    if is_special or not 0 < work <= _MAX_WORK or not backends.uses_cpu_kernels(rnn.backend):
        return None
    return _STEPPERS.get(rnn, tensors, lambda: _new_stepper(rnn), tuple(rnn._parameters))


def _new_stepper(rnn: CellStack) -> Stepper | None:
    """None if it cannot serve, as when pruning computes a weight out of the cache's sight."""
    names = {name + suffix for suffix, shapes in rnn._cell_shapes().items() for name in shapes}
    if names != set(rnn._parameters) or rnn._example().dtype in _checks.HALF_DTYPES:
        return None
    banks = cells.banks(rnn.hidden_size, rnn._is_gated, rnn._pairs())
    stack = [rnn._weights(suffix) for suffix in rnn._suffixes()]
    return backends.load("cpu", stack[0].input.device).cells.Stepper(stack, *banks)
