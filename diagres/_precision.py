"""Keep torch's global shortcuts out of arithmetic that cannot afford them.

A ridge readout has large weights that cancel, so it magnifies any rounding before it.
"""

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from diagres_kernels import NO_FLOAT64

_NOTHING = contextlib.nullcontext()
_MATMULS = (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)  # type: ignore[attr-defined]


def is_autocast(device: torch.device) -> bool:
    return device.type != "meta" and torch.is_autocast_enabled(device.type)


def without_autocast(device: torch.device) -> contextlib.AbstractContextManager[object]:
    if not is_autocast(device):
        return _NOTHING
    return torch.autocast(device.type, enabled=False)


@contextlib.contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """No autocast, and no TF32 or bfloat16 inside float32 products."""
    with without_autocast(device), _NOTHING if torch.compiler.is_compiling() else _FULL_PRODUCTS:
        yield


@contextlib.contextmanager
def exact(device: torch.device) -> Iterator[None]:
    """`full_precision`, and no graph."""
    with torch.no_grad(), full_precision(device):
        yield


def widest_dtype(device: torch.device) -> torch.dtype:
    return torch.float32 if device.type in NO_FLOAT64 else torch.float64


def check_can_fit(device: torch.device) -> None:
    if device.type in NO_FLOAT64:
        raise ValueError(
            f"a fit needs float64, which {device} lacks; fit on the CPU, then use .to()"
        )


def float64_home(device: torch.device | str | int | None) -> torch.device:
    """Where a model on ``device`` keeps what must be float64: the CPU, if the device has none."""
    device = torch.get_default_device() if device is None else torch.device(device)
    return torch.device("cpu") if device.type in NO_FLOAT64 else device


def converted(
    tensor: Tensor, device: torch.device | str, dtype: torch.dtype, *, copy: bool = False
) -> Tensor:
    """``tensor.to(device, dtype)``, which is also right for a device that has no float64.

    Asked to move and to widen in one call, Apple's backend raises in some versions of torch and
    silently writes nothing in others. So a tensor leaves that device before it changes its dtype.
    """
    if tensor.device.type in NO_FLOAT64:
        tensor = tensor.to(device)
    return tensor.to(device, dtype, copy=copy)


def applied(convert: Callable[[Tensor], Tensor], tensor: Tensor) -> Tensor:
    """Run one of `torch.nn.Module`'s conversions, with the precaution that `converted` takes."""
    if tensor.device.type not in NO_FLOAT64:
        return convert(tensor)
    with _MoveFirst():  # the function does not say where the tensor is going until it calls `to`
        return convert(tensor)


class _MoveFirst(TorchFunctionMode):
    def __torch_function__(
        self,
        function: Callable[..., object],
        types: object,
        args: tuple[Any, ...] = (),
        kwargs: dict[str, object] | None = None,
    ) -> object:
        is_move = function is Tensor.to and len(args) > 1 and isinstance(args[1], torch.device)
        if is_move and args[1].type != args[0].device.type:
            args = (args[0].to(args[1]), *args[1:])
        return function(*args, **kwargs or {})


class _FullProducts:
    """The setting belongs to the process, so the last thread to leave restores it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._restore: Callable[[], None] | None = None

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._restore = _raise_matmul_precision()
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users and self._restore:
                self._restore()


def _raise_matmul_precision() -> Callable[[], None] | None:
    """Return a function that undoes the change, if there was one."""
    before = [matmul.fp32_precision for matmul in _MATMULS]
    if set(before) <= {"ieee", "none"}:
        return None
    try:  # torch has two ways to say it, and refuses to work if they disagree
        overall = torch.get_float32_matmul_precision()
        torch.set_float32_matmul_precision("highest")
    except RuntimeError:
        overall = None
    for matmul in _MATMULS:
        matmul.fp32_precision = "ieee"

    def restore() -> None:
        if overall is not None:
            torch.set_float32_matmul_precision(overall)
        for matmul, value in zip(_MATMULS, before, strict=True):
            matmul.fp32_precision = value

    return restore


_FULL_PRODUCTS = _FullProducts()
