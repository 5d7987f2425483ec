"""What the library's modules share: seeded draws, placement, hooks and precision."""

import inspect
from collections.abc import Callable
from typing import Any, Self, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from diagres import _checks
from diagres._arrays import real_tensor
from diagres._precision import applied, converted, float64_home
from diagres._types import Array, Data

Device = torch.device | str | int | None
Result = TypeVar("Result")

_HOOK_TABLES = ("_forward_pre_hooks", "_forward_hooks", "_backward_pre_hooks", "_backward_hooks")
_HOOK_OPTIONS = (
    "_forward_pre_hooks_with_kwargs",
    "_forward_hooks_with_kwargs",
    "_forward_hooks_always_called",
    "_is_full_backward_hook",
)


def generator(seed: int | None) -> np.random.Generator:
    """Draws come from NumPy, so they do not depend on the device or the default dtype."""
    if seed is None:
        return np.random.default_rng(int(torch.randint(2**62, (), device="cpu")))
    return np.random.default_rng(_checks.integer("seed", seed, 0))


def child_seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**62))


def placed(values: Array, device: Device, dtype: torch.dtype) -> Tensor:
    """Return a contiguous copy of an array or tensor; ``device=None`` is the default device."""
    source = values.detach() if isinstance(values, Tensor) else torch.from_numpy(np.array(values))
    result = torch.empty(source.shape, device=device, dtype=dtype)
    if float64_home(source.device) != source.device:  # `copy_` would move and widen in one call
        source = converted(source, result.device, dtype)
    return result.copy_(source)


def learned(values: Tensor, requires_grad: bool = True) -> nn.Parameter:
    """An empty parameter takes no gradient: FSDP cannot reduce one, and DDP would wait for it."""
    return nn.Parameter(values, requires_grad and values.numel() > 0)


def overwrite(tensor: Tensor, values: Array) -> None:
    """Set a parameter or buffer in place. Under FSDP each process takes its own shard."""
    if tensor.numel() == 0:  # whose shard FSDP gives another shape
        return
    new = placed(values, tensor.device, tensor.dtype)
    if hasattr(tensor, "placements"):
        from torch.distributed.tensor import distribute_tensor  # slow to import

        new = distribute_tensor(new, tensor.device_mesh, tensor.placements)  # type: ignore[attr-defined]
    with torch.no_grad():
        tensor.copy_(new)


def to_float64(name: str, values: Data, *, check: bool = True) -> Tensor:
    """Read finite real numbers, or a sparse matrix of them, as a float64 tensor on the CPU."""
    if hasattr(values, "toarray"):
        values = values.toarray()
    result = converted(real_tensor(name, values).detach().to_dense(), "cpu", torch.float64)
    if check:
        _checks.finite(name, result)
    return result


def at_least_single(dtype: torch.dtype) -> torch.dtype:
    return torch.promote_types(dtype, torch.float32)


def child(module: nn.Module, name: str) -> Any:
    """``getattr``, without the failed lookup that takes a submodule most of its time."""
    children = module._modules
    return children[name] if name in children else getattr(module, name)


def is_customised(module: nn.Module, original: type[nn.Module], method: str = "forward") -> bool:
    """Whether a subclass, a patch or a hook changes what ``original`` does in ``method``."""
    if method in vars(module) or getattr(type(module), method) is not getattr(original, method):
        return True
    return method == "forward" and bool(module._forward_hooks or module._forward_pre_hooks)


def must_call_forward(module: nn.Module, original: type[nn.Module], shortcut: str) -> bool:
    """Whether the method ``shortcut`` has to call the module, to give what a call would give.

    That is so if a subclass or a hook has changed ``forward``, with two exceptions, in which the
    change would be made twice: the user has written that method too, or their ``forward`` uses it.
    """
    return (
        is_customised(module, original)
        and not is_customised(module, original, shortcut)
        and not _is_being_called(module)
    )


def _is_being_called(module: nn.Module) -> bool:
    """Whether this thread is inside a call of the module. Torch keeps no record of that."""
    frame = inspect.currentframe()
    while frame is not None:
        is_call = frame.f_code.co_name in ("forward", "_call_impl")
        if is_call and frame.f_locals.get("self") is module:
            return True
        frame = frame.f_back
    return False


def has_hooks(module: nn.Module) -> bool:
    return bool(
        module._forward_pre_hooks
        or module._forward_hooks
        or module._backward_pre_hooks
        or module._backward_hooks
    )


def call_with_hooks(module: nn.Module, forward: Callable[..., Result], *args: object) -> Result:
    """Call ``forward`` as torch would call the module's own, between the module's hooks.

    This is for a parent that computes with a child's weights and never calls the child. Pruning
    needs it, since a pre-hook is what applies the mask.
    """

    def for_module(hook: Callable[..., object]) -> Callable[..., object]:
        return lambda _, *values: hook(module, *values)

    stand_in = nn.Module()
    stand_in.forward = forward
    for table in _HOOK_TABLES:
        hooks = getattr(module, table).items()
        getattr(stand_in, table).update({key: for_module(hook) for key, hook in hooks})
    for option in _HOOK_OPTIONS:
        setattr(stand_in, option, getattr(module, option))
    return stand_in(*args)


class KeepsPrecision(nn.Module):
    """A module with tensors that ``.to()``, ``.half()`` and the like must not degrade.

    Tensors named in `_never_below` follow the module's precision down to that dtype only. Complex
    ones follow it through their real view, so that they keep their imaginary part. Float64 ones
    stay on the CPU if the device has no such type, and any tensor leaves such a device before it is
    widened.
    """

    @property
    def _never_below(self) -> dict[str, torch.dtype]:
        return {}

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        floors = {}
        for name, floor in self._never_below.items():
            if (tensor := getattr(self, name)) is not None:
                floors[id(tensor)] = floor
                if tensor.grad is not None:
                    floors[id(tensor.grad)] = floor

        def convert(tensor: Tensor) -> Tensor:
            if id(tensor) not in floors:
                return applied(fn, tensor)
            real = torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor
            if floors[id(tensor)] == torch.float64:
                empty = torch.empty(0, dtype=torch.float32, device=tensor.device)
                target = applied(fn, empty).device
                if float64_home(target) != target:
                    return tensor.cpu()
            moved = applied(fn, real)
            if moved is real:
                return tensor
            dtype = torch.promote_types(moved.dtype.to_real(), floors[id(tensor)])
            if moved.dtype != dtype:
                moved = converted(real, moved.device, dtype)
            return torch.view_as_complex(moved) if tensor.is_complex() else moved

        return super()._apply(convert, recurse)
