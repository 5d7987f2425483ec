"""Compare every backend that this machine can run with the plain loop: ``diagres check``."""

import importlib.metadata
import itertools
import platform
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from diagres.ops import backends
from diagres.ops.packed import packed_scan
from diagres_kernels import layout, reference

TOLERANCES = {torch.float32: 2e-4, torch.float64: 1e-11}
# (batch, time, width): one pass and split in time on a GPU; one thread and several on a CPU.
SHAPES = [(3, 67, 11), (1, 4099, 131)]
INTERPRETER_SHAPES = [(1, 9, 3)]


def report(more: Callable[[torch.device], bool] | None = None) -> bool:
    """Print versions, devices, the comparisons and ``more``. Return whether all of them agree."""
    print(f"python {platform.python_version()}")
    for package in ("diagres", "torch", "numpy", "numba", "triton"):
        try:
            print(package, importlib.metadata.version(package))
        except importlib.metadata.PackageNotFoundError:
            print(package, "not installed")
    agreed = True
    for device, name in _devices():
        print(f"\n{device} ({name}): backend='auto' chooses {backends.choose('auto', device)!r}")
        for backend in backends.BACKENDS[1:]:
            try:
                backends.load(backend, device)
            except (ImportError, ValueError) as error:
                print(f"  {backend:7}skipped: {str(error).partition(';')[0]}")
                continue
            for dtype in [torch.float32] if device.type == "mps" else TOLERANCES:
                agreed &= _report_one(backend, device, dtype)
        agreed &= more is None or more(device)
    print("\nall backends agree with the reference" if agreed else "\nMISMATCH: see above")
    return agreed


def _report_one(backend: str, device: torch.device, dtype: torch.dtype) -> bool:
    shapes = INTERPRETER_SHAPES if (backend, device.type) == ("triton", "cpu") else SHAPES
    cases = itertools.product(shapes, (False, True))
    try:
        errors = torch.stack([_errors(backend, device, dtype, *case) for case in cases]).amax(0)
    except Exception as error:  # a kernel that fails to build is a finding too
        print(f"  {backend:7}{dtype}  FAILED: {type(error).__name__}: {error}")
        return False
    agreed = bool((errors <= TOLERANCES[dtype]).all())
    verdict = "ok" if agreed else "MISMATCH"
    print(f"  {backend:7}{dtype}  forward {errors[0]:.1e}  backward {errors[1]:.1e}  {verdict}")
    return agreed


def _errors(
    backend: str, device: torch.device, dtype: torch.dtype, shape: tuple[int, int, int], fused: bool
) -> Tensor:
    """Return the relative errors of the states and of the worst gradient."""
    batch, steps, width = shape
    pairs, reverse, random = width // 3, not fused, torch.Generator().manual_seed(0)

    def draw(*size: int) -> Tensor:
        return torch.randn(size, generator=random, dtype=dtype)

    modes = layout.unpack(draw(width), pairs)
    leaves = [layout.pack(0.999 * modes / modes.abs(), pairs), draw(batch, width)]
    leaves += [draw(batch, steps, 2), draw(2, width)] if fused else [draw(*shape)]
    cotangent = draw(*shape)

    eigenvalues, initial, x, *weight = ours = [t.to(device).requires_grad_() for t in leaves]
    states = packed_scan(
        eigenvalues, x, weight[0] if fused else None, initial, pairs, reverse, backend
    )
    found = [states, *torch.autograd.grad(states, ours, cotangent.to(device))]

    eigenvalues, initial, x, *weight = exact = [
        t.detach().double().requires_grad_() for t in leaves
    ]
    unpacked = [
        layout.unpack(t, pairs) for t in (eigenvalues, x @ weight[0] if fused else x, initial)
    ]
    states = layout.pack(reference.scan(unpacked[0], unpacked[1], unpacked[2], reverse), pairs)
    expected = [states, *torch.autograd.grad(states, exact, cotangent.double())]

    errors = torch.stack(
        [(a.cpu() - b).abs().max() / b.abs().max() for a, b in zip(found, expected, strict=True)]
    )
    return torch.stack([errors[0], errors[1:].max()]).detach()


def _devices() -> Iterator[tuple[torch.device, str]]:
    yield torch.device("cpu"), f"{platform.machine()}, {torch.get_num_threads()} threads"
    for index in range(torch.cuda.device_count()):
        yield torch.device("cuda", index), torch.cuda.get_device_name(index)
    if torch.backends.mps.is_available():
        yield torch.device("mps"), "Apple GPU"
