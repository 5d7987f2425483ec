"""A pretend accelerator: real values on the CPU, under CUDA's rules, counting launches and waits.

Importing this registers the device for the whole process, so give it a process of its own. The
real Triton launcher runs and is counted, and the CPU kernels then supply the values.
"""

import collections
import contextlib
import functools
import sys
import types
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.utils import backend_registration
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves, tree_map

import diagres_kernels
from diagres._engine import sequences
from diagres.ops import _cells, _elapsed, _per_step, backends, lengths, packed, stability
from diagres_kernels import cpu, gpu
from diagres_kernels.gpu import launch
from diagres_kernels.gpu.cells import launch as cell_launch


class _Module(backend_registration._DummyBackendModule):
    def get_amp_supported_dtype(self) -> list[torch.dtype]:
        return [torch.float16, torch.bfloat16]


backend_registration._setup_privateuseone_for_python_backend("pretend", _Module())
torch.autograd.set_multithreading_enabled(False)
DEVICE = torch.device("pretend", 0)
LAUNCHES: collections.Counter[str] = collections.Counter()  # by operation
WAITS: collections.Counter[str] = collections.Counter()  # by the line of diagres that caused them

_NO_LAUNCH = (
    "empty",
    "new_empty",
    "_unsafe_view",
    "detach",
    "lift_fresh",
    "_local_scalar",
    "_linalg_check",
)
_WAITING = {"_local_scalar_dense", "nonzero", "equal", "is_nonzero", "masked_select", "_unique2"}
_WAITING |= {"_linalg_check_errors", "_linalg_eigh", "_linalg_svd"}
_OWN_OPS: dict[str, Callable[..., Any]] = {
    "scan": packed._scan,
    "adjoint": packed._adjoint,
    "adjoint_sums": packed._adjoint_sums,
    "scan_per_step": _per_step._scan,
    "adjoint_per_step": _per_step._adjoint,
    "cell": _cells._forward,
    "cell_backward": _cells._backward,
    "check_elapsed": _elapsed._check_values,
    "checked_lengths": lengths._check,
    "watch_radius": stability._watch,
}


def _is_unsupported(dtype: torch.dtype | None) -> bool:
    """Whether the device stands in for Apple's, and this is a dtype that it lacks."""
    is_double = dtype in (torch.float64, torch.complex128)
    return is_double and DEVICE.type in diagres_kernels.NO_FLOAT64


class OnDevice(Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]
    host: Tensor

    def __new__(cls, host: Tensor) -> "OnDevice":
        if _is_unsupported(host.dtype):
            raise TypeError("this device has no float64")
        layout = (host.shape, host.stride(), host.storage_offset())
        self = Tensor._make_wrapper_subclass(cls, *layout, dtype=host.dtype, device=DEVICE)
        self.host = host
        return self

    def __repr__(self) -> str:  # type: ignore[override]
        return f"OnDevice({self.host})"

    def tolist(self) -> Any:
        return self.cpu().tolist()

    def numpy(self, *, force: bool = False) -> Any:
        if not force:
            raise TypeError("a tensor on a device cannot be a NumPy array")
        return self.detach().cpu().numpy()

    def new_tensor(self, data: Any) -> Tensor:  # type: ignore[override]
        return torch.tensor(data, dtype=self.dtype, device="cpu").to(DEVICE)

    @classmethod
    def __torch_dispatch__(cls, op: Any, _: object, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        return _run(op, args, kwargs or {})


class _Mode(TorchDispatchMode):
    """Catches the factories, which have no tensor to dispatch on."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False

    def __torch_dispatch__(self, op: Any, _: object, args: Any = (), kwargs: Any = None) -> Any:
        return _run(op, args, kwargs or {})


@contextlib.contextmanager
def counting() -> Iterator[None]:
    """The device works only inside this, which starts the counts from zero."""
    LAUNCHES.clear()
    WAITS.clear()
    with _Mode():
        yield


def _wait() -> None:
    frame: types.FrameType | None = sys._getframe()
    while frame and not frame.f_globals.get("__name__", "").startswith("diagres"):
        frame = frame.f_back
    WAITS[f"{frame.f_globals['__name__']}:{frame.f_lineno}" if frame else "caller"] += 1


def _host(tree: Any) -> Any:
    return tree_map(lambda t: t.host if isinstance(t, OnDevice) else t, tree)


def _apply_rules(name: str, args: Any, kwargs: dict[str, Any], to_device: bool) -> None:
    """Refuse what CUDA refuses, and count what makes the host wait."""
    is_there = [
        isinstance(t, OnDevice)
        for t in tree_leaves((args, kwargs))
        if isinstance(t, Tensor) and (t.ndim or isinstance(t, OnDevice))
    ]
    if name in ("copy_", "_to_copy"):
        source, target = (
            (isinstance(args[1], OnDevice), isinstance(args[0], OnDevice))
            if name == "copy_"
            else (any(is_there), to_device)
        )
        dtype = args[0].dtype if name == "copy_" else kwargs.get("dtype")
        if source and not target and _is_unsupported(dtype):
            raise TypeError("this device cannot move a tensor and widen it in one call")
        is_queued = target and (kwargs.get("non_blocking") or args[2:] == (True,))
        if source != target and not is_queued:
            _wait()
    elif name.strip("_") in ("index", "index_put", "index_put_impl"):
        if not all(isinstance(t, OnDevice) or not t.ndim for t in (args[0], *args[2:3])):
            raise RuntimeError(f"{name} mixes the CPU and the device")
        for index in args[1]:
            if index is not None and (not isinstance(index, OnDevice) or index.dtype == torch.bool):
                _wait()
    elif any(is_there) and not all(is_there) and "device" not in kwargs:
        raise RuntimeError(f"{name} mixes the CPU and the device")
    if name in _WAITING:
        _wait()


def _run(op: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    name = op.overloadpacket.__name__
    inputs = {id(t.host): t for t in tree_leaves((args, kwargs)) if isinstance(t, OnDevice)}
    target = kwargs.get("device")
    to_device = bool(inputs) if target is None else torch.device(target).type == DEVICE.type
    if not (inputs or to_device):
        return op(*args, **kwargs)
    is_composite = op.has_kernel_for_dispatch_key("CompositeImplicitAutograd")
    if op.namespace == "diagres" or is_composite:
        with _Mode():
            return (_OWN_OPS[name] if op.namespace == "diagres" else op.decompose)(*args, **kwargs)
    _apply_rules(name, args, kwargs, to_device)
    if not (op.is_view or name.startswith(_NO_LAUNCH)):
        LAUNCHES[name] += 1
    if name == "copy_":  # wrappers hide shared storage, so torch may copy a tensor onto itself
        op(_host(args[0]), _host(args[1]).clone())
        return args[0]
    result = op(*_host(args), **_host(kwargs) | ({} if target is None else {"device": "cpu"}))

    def wrap(value: Any) -> Any:
        if not (to_device and isinstance(value, Tensor)):
            return value
        if not (op._schema.is_mutable and id(value) in inputs):
            return OnDevice(value.resolve_conj().resolve_neg())
        if (own := inputs[id(value)]).shape != value.shape:  # an `out` that was resized
            with _disable_current_modes(), torch._C._DisableTorchDispatch():
                own.data = OnDevice(value)
        return own

    return tree_map(wrap, result)


def _from_data(make: Callable[..., Tensor], data: Any, *args: Any, **kwargs: Any) -> Tensor:
    if torch.device(kwargs.get("device") or "cpu").type != DEVICE.type or isinstance(
        data, OnDevice
    ):
        return make(data, *args, **kwargs)
    return make(data, *args, **kwargs | {"device": "cpu"}).to(DEVICE)


def _dispatch(programs: int, arguments: dict[str, Any]) -> None:
    if not all(isinstance(t, OnDevice) for t in arguments.values() if isinstance(t, Tensor)):
        raise ValueError("a CPU pointer was passed to Triton")
    LAUNCHES["triton"] += 1


def _kernel(name: str, *args: Any) -> Any:
    with torch.no_grad():
        getattr(launch, name)(*args)
    with _disable_current_modes(), torch.no_grad():
        own = _host(args)
        if name == "scan":
            result = cpu.scan(*own[:6]).to(*own[6:] or [own[0].dtype])
        elif name == "adjoint_sums":
            result = packed._adjoint_sums(*own, "cpu")  # type: ignore[call-arg, assignment]
        else:
            result = getattr(cpu, name)(*own)
        return tree_map(OnDevice, result)


def _cell_kernel(name: str, *args: Any) -> None:
    """These fill tensors that they are given."""
    getattr(gpu.cells, name)(*args)
    with _disable_current_modes():
        getattr(cpu.cells, name)(*_host(args))


def _copy_from(source: Tensor, target: OnDevice, non_blocking: bool = False) -> Tensor:
    _wait()
    target.host.copy_(source)
    return target


# A list that is used as an index becomes a tensor behind the mode's back.
_LIBRARY = torch.library.Library("aten", "IMPL")
_LIBRARY.impl("_copy_from", _copy_from, "PrivateUse1")
_LIBRARY.impl(
    "empty_strided",
    lambda size, stride, dtype=None, **_: OnDevice(torch.empty_strided(size, stride, dtype=dtype)),
    "PrivateUse1",
)

_TRITON = types.SimpleNamespace(
    **{
        n: functools.partial(_kernel, n) if callable(getattr(gpu, n)) else getattr(gpu, n)
        for n in gpu.__all__
    }
)
_TRITON.cells = types.SimpleNamespace(
    supports=gpu.cells.supports,
    empty=gpu.cells.empty,
    **{
        name: functools.partial(_cell_kernel, name)
        for name in ("bank", "bank_backward", "mixture", "mixture_backward")
    },
)
_choose, _module = backends.choose, backends._module
for _owner, _name, _value in [
    (torch, "tensor", functools.partial(_from_data, torch.tensor)),
    (torch, "as_tensor", functools.partial(_from_data, torch.as_tensor)),
    (
        torch._C,
        "_len_torch_dispatch_stack",
        lambda: 0,
    ),  # or diagres would take the mode for a tracer
    (launch, "dispatch", _dispatch),
    (cell_launch, "dispatch", lambda kernel, *rest: _dispatch(*rest)),
    (launch, "multiprocessors", lambda _: 132),
    (sequences, "free_memory", lambda _: 80e9),
    (backends, "_module", lambda name: _TRITON if name == "triton" else _module(name)),
    (
        backends,
        "choose",
        lambda name, device: (
            "triton"
            if (name, device.type) == ("auto", DEVICE.type)
            and DEVICE.type not in diagres_kernels.NO_FLOAT64
            else _choose(name, device)
        ),
    ),
]:
    setattr(_owner, _name, _value)
