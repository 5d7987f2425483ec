"""The budget's counts of whole calls, on the pretend device: launches, waits, bytes and flops."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any
from unittest import mock

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map

import diagres
from benchmarks.gpu import kernel_counts, pretend_device
from benchmarks.gpu.pretend_device import DEVICE, LAUNCHES, WAITS
from diagres.estimators import ESNRegressor
from diagres_kernels import portable
from diagres_kernels.gpu import launch

SIZE = 1024
WASHOUT = 100
SCAN_SHAPE = (2, 4096, 128)
_PRODUCTS = ("mm", "addmm", "addmm_", "bmm", "baddbmm", "baddbmm_")
_OVERWRITING = ("copy_", "zero_", "fill_")  # which do not read their first argument


@dataclasses.dataclass
class Cost:
    launches: int = 0
    waits: int = 0
    bytes_moved: int = 0  # by torch's operations
    float64_flops: int = 0  # in matrix products

    def add(self, name: str, args: Any, result: Any) -> None:
        """An operation reads each of its operands once, and writes each of its results once."""
        operands = args[1:] if name in _OVERWRITING else args
        tensors = [t for t in tree_leaves((operands, result)) if isinstance(t, Tensor)]
        self.bytes_moved += sum(tensor.numel() * tensor.itemsize for tensor in tensors)
        if name in _PRODUCTS and result.dtype in (torch.float64, torch.complex128):
            flops_per_term = 8 if result.is_complex() else 2
            self.float64_flops += flops_per_term * result.numel() * args[-1].shape[-2]


@contextlib.contextmanager
def measuring() -> Iterator[Cost]:
    """`pretend_device.counting`, with a cost that is complete when the block ends."""
    cost = Cost()
    run = pretend_device._run

    def metered(op: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        name = op.overloadpacket.__name__
        before = LAUNCHES[name]
        result = run(op, args, kwargs)
        if LAUNCHES[name] > before:  # so not a view, nor an op that is made of others
            cost.add(name, args, result)
        return result

    with mock.patch.object(pretend_device, "_run", metered), pretend_device.counting():
        yield cost
    cost.launches = LAUNCHES.total()
    cost.waits = WAITS.total()


def torch_backend() -> dict[str, float]:
    """Complex scans on the torch backend. Bytes are over the least: so many tensors like ``x``."""
    noise = torch.randn(SCAN_SHAPE, dtype=torch.complex64)
    pairs = SCAN_SHAPE[-1]
    with pretend_device.counting():
        eigenvalues = (0.9 * noise[0, 0].sgn()).to(DEVICE).requires_grad_()
        x = noise.to(DEVICE).requires_grad_()
        cotangent = noise.to(DEVICE)
        gates = torch.view_as_real(0.9 * noise.sgn()).flatten(-2).to(DEVICE)
        drive = torch.view_as_real(noise).flatten(-2).to(DEVICE)
    with measuring() as fixed_forward:
        states = diagres.scan(eigenvalues, x, backend="torch")
    with measuring() as fixed_backward:
        torch.autograd.grad(states, (eigenvalues, x), cotangent)
    with measuring() as per_step_forward:
        states = portable.scan_per_step(gates, drive, None, pairs, False, drive.dtype)
    with measuring() as per_step_backward:
        portable.adjoint_per_step(gates, drive, states, None, pairs, False)

    counts: dict[str, float] = {}
    for name, cost, tensors in [
        ("scan", fixed_forward, 2),
        ("scan_backward", fixed_backward, 3),
        ("per_step", per_step_forward, 3),
        ("per_step_backward", per_step_backward, 5),
    ]:
        counts[f"torch_{name}_launches"] = cost.launches
        counts[f"torch_{name}_bytes_ratio"] = cost.bytes_moved / (tensors * noise.nbytes)
    return counts


def _model_and_series(features: str | None, steps: int) -> tuple[diagres.ESN, Tensor]:
    noise = torch.randn(steps + 1, 1, generator=torch.Generator().manual_seed(0))
    with pretend_device.counting():
        reservoir = diagres.DiagonalReservoir(1, SIZE, seed=0, device=DEVICE)
        return diagres.ESN(reservoir, 1, features), noise.to(DEVICE)


def _added_launches(model: diagres.ESN, prompt: Tensor, steps: int) -> int:
    """What ``steps`` more steps of `generate` cost."""
    with measuring() as short:
        model.generate(prompt, 10)
    with measuring() as long:
        model.generate(prompt, 10 + steps)
    return long.launches - short.launches


def models(steps: int) -> dict[str, float]:
    counts: dict[str, float] = {}
    alone = []
    batched = []
    for name, features in [("linear", None), ("mixed", "mixed")]:
        model, series = _model_and_series(features, steps)
        with measuring() as fit:
            model.fit(series[:-1], series[1:], WASHOUT, progress=False)
            prompt = series[:200]
            prompts = prompt.expand(16, -1, -1)
        counts[f"{name}_fit_launches"] = fit.launches
        counts[f"{name}_fit_syncs"] = fit.waits
        counts[f"{name}_fit_float64_flops"] = fit.float64_flops
        alone.append(_added_launches(model, prompt, 1000))
        batched.append(_added_launches(model, prompts, 10) / 10)
    counts["generate_launches"] = max(alone)
    counts["batched_generate_launches_per_step"] = max(batched)
    return counts


def first_fit() -> dict[str, float]:
    """The kernels that Triton builds for a first linear fit and prediction."""
    model, series = _model_and_series(None, 20_000)
    with mock.patch.object(launch, "dispatch", wraps=launch.dispatch) as dispatch, measuring():
        model.fit(series[:-1], series[1:], WASHOUT, progress=False).predict(series)

    def on_host(value: Any) -> Any:
        return value.host if isinstance(value, pretend_device.OnDevice) else value

    launches = [tree_map(on_host, call.args[1]) for call in dispatch.call_args_list]
    return {"first_fit_compilations": kernel_counts.compilations(launches)}


def estimators(steps: int) -> dict[str, float]:
    """An `ESNRegressor` with its defaults, on 5,000 steps, or on fewer beside short fits."""
    series = torch.randn(
        min(5000, steps // 10) + 1, 1, generator=torch.Generator().manual_seed(0)
    ).numpy()
    with measuring() as fit:
        ESNRegressor(device=str(DEVICE)).fit(series[:-1], series[1:, 0])
    decompositions = sum(
        count for name, count in LAUNCHES.items() if name.endswith(("qr", "svd", "eigh"))
    )
    return {
        "regressor_fit_launches": fit.launches,
        "regressor_fit_syncs": fit.waits,
        "regressor_fit_decompositions": decompositions,
    }


def layers() -> dict[str, float]:
    """A forward and a backward pass through two recurrent layers and a mean square."""
    counts: dict[str, float] = {}
    for name, build in [("gated", diagres.GatedRNN), ("reservoir", diagres.ReservoirRNN)]:
        with pretend_device.counting():
            rnn = build(3, 128, num_layers=2, batch_first=True, device=DEVICE)
            x = torch.randn(8, 100, 3).to(DEVICE)
        with measuring() as step:
            rnn(x)[0].square().mean().backward()
        counts[f"{name}_rnn_training_launches"] = step.launches
        counts[f"{name}_rnn_training_syncs"] = step.waits
    return counts
