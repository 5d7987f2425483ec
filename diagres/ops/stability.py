"""Watch eigenvalues that learn with nothing to bound them, in an op that survives compilation."""

import torch
from torch import Tensor

from diagres._warnings import DivergenceWarning, warn
from diagres.ops.packed import needs_transform_rules
from diagres_kernels import layout

_ROUNDING = 1e-6

torch.library.define(
    "diagres::watch_radius",
    "(Tensor eigenvalues, int pairs) -> Tensor",
    tags=(torch.Tag.cudagraph_unsafe,),
)


def watched(eigenvalues: Tensor, pairs: int) -> Tensor:
    """Return the packed eigenvalues, with a warning if they have left the unit disc."""
    if needs_transform_rules() or _is_exporting():
        return eigenvalues
    # The op gives zero. A compiler would drop it if nothing used its result.
    return eigenvalues + torch.ops.diagres.watch_radius(eigenvalues.detach(), pairs)


def _is_exporting() -> bool:
    """Under `torch.compile`, torch 2.9 replaces the public call with True. Its flag stays right."""
    return torch.compiler.is_exporting() and getattr(torch.compiler, "_is_exporting_flag", True)


def _watch(eigenvalues: Tensor, pairs: int) -> Tensor:
    if layout.unpack(eigenvalues, pairs).abs().max() > 1 + _ROUNDING:
        warn(
            DivergenceWarning,
            "the eigenvalues of a frozen reservoir require gradients and lie outside the unit "
            "disc, so long sequences will diverge; build it with trainable=True, which bounds "
            "them, or call requires_grad_(False) on the reservoir",
        )
    return eigenvalues.new_zeros(())


torch.library.impl("diagres::watch_radius", "default", _watch)
torch.library.register_fake("diagres::watch_radius", lambda values, _: values.new_zeros(()))
