"""Fill the disk cache of CPU kernels, by making each kind of call once: ``diagres warm``.

A kernel is compiled for its dtype and for the options that it uses, but not for a size.
"""

import functools
import itertools
import math
import warnings
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from diagres import _checks
from diagres._warnings import DiagresWarning
from diagres.layers import GatedRNN, ReservoirLayer, ReservoirRNN
from diagres.models import ESN, MultiScaleFeatures
from diagres.ops import backends, scan
from diagres.reservoirs import CascadeReservoir, DiagonalReservoir

DTYPES = {"float32": torch.float32, "float64": torch.float64}
# (batch, time, modes): whole sequences for each thread, one sequence split among the threads, and
# so few modes that the lanes of a vector take pieces of time.
_SCAN_SHAPES = [(4, 64, 32), (1, 1 << 15, 64), (2, 1 << 12, 1)]
# (steps, units) of a fit that one thread takes, and of one that is large enough for every kernel.
_FIT_SIZES = [(300, 32), (1 << 14, 256)]


def warm(parts: Sequence[str], dtypes: Sequence[str]) -> None:
    """Compile the ``parts``, which are keys of `PARTS`, and print a line for each."""
    for part in parts:
        _checks.choice("a part", part, PARTS)
    backends.load("cpu", torch.device("cpu"))  # which raises if Numba does not work
    from diagres_kernels.cpu import jit

    if not jit.is_cached():
        raise OSError("no folder can keep the kernels; set NUMBA_CACHE_DIR to one that is writable")
    threads = torch.get_num_threads()
    torch.set_num_threads(2)  # whatever this machine has, since several threads use more kernels
    try:
        # The data is noise, and so are the warnings about it.
        with (
            backends.job(math.inf),
            warnings.catch_warnings(action="ignore", category=DiagresWarning),
        ):
            for part, dtype in itertools.product(parts, dtypes):
                print(f"{part}, {dtype}", flush=True)
                PARTS[part](DTYPES[dtype])
    finally:
        torch.set_num_threads(threads)
    print("the CPU kernels are compiled and cached")


def _train(forward: Callable[[], Tensor]) -> None:
    with torch.no_grad():
        forward()
    forward().square().sum().backward()


def _scans(dtype: torch.dtype) -> None:
    stored = [dtype, torch.float16, torch.bfloat16] if dtype == torch.float32 else [dtype]
    for shape, x_dtype, is_per_step in itertools.product(_SCAN_SHAPES, stored, (False, True)):
        x = torch.randn(shape, dtype=x_dtype, requires_grad=True)
        factors = torch.rand(shape if is_per_step else shape[-1:], dtype=x_dtype)
        _train(functools.partial(scan, factors.requires_grad_(), x))


def _recurrent_layers(dtype: torch.dtype) -> None:
    x = torch.randn(64, 4, 3, dtype=dtype)
    for kind in (GatedRNN, ReservoirRNN):
        layer = kind(3, 32, dtype=dtype)
        layer(x)[0].square().sum().backward()
        with torch.no_grad():
            layer(x[:1])


def _reservoirs(dtype: torch.dtype) -> None:
    for batch, steps, units in _SCAN_SHAPES[:2]:
        x = torch.randn(batch, steps, 3, dtype=dtype)
        for width in (3, 16):  # the projection of a few inputs is part of the kernel
            layer = ReservoirLayer(width, units, dtype=dtype)
            _train(functools.partial(layer, torch.randn(batch, steps, width, dtype=dtype)))
        MultiScaleFeatures(3, 4, dtype=dtype).fit(x)
    for bias in (False, True):
        DiagonalReservoir(3, 32, bias=bias, dtype=dtype).step(torch.ones(3, dtype=dtype))


def _fits(dtype: torch.dtype) -> None:
    for steps, units in _FIT_SIZES:
        x = torch.randn(steps, 1, dtype=dtype)
        diagonal = DiagonalReservoir(1, units, dtype=dtype)
        cascade = CascadeReservoir(1, units, dtype=dtype)
        for model in (ESN(diagonal, 1), ESN(diagonal, 1, "mixed"), ESN(cascade, 1)):
            model.fit(x[:-1], x[1:], washout=100, progress=False)
            model.predict(x)
            model.predict([x, x[:50]])


def _free_runs(dtype: torch.dtype) -> None:
    x = torch.randn(2, 50, 1, dtype=dtype)
    model = ESN(DiagonalReservoir(2, 8, dtype=dtype), 1, alpha=1.0, feedback=True)
    model.fit(x[:, :-1], x[:, 1:], progress=False)
    model.generate(x, 5)
    model.predict(x, lengths=[50, 20])
    model.step(x[0, 0])
    _, state = model.fit_online(x[0, :-1], x[0, 1:], progress=False)
    model.fit_online(x[0, :1], x[0, :1], state=state)


PARTS: dict[str, Callable[[torch.dtype], None]] = {
    "scan": _scans,
    "rnn": _recurrent_layers,
    "reservoirs": _reservoirs,
    "fit": _fits,
    "generate": _free_runs,
}
