"""Whether to halve strides: with which memory, from which length, and at what cost."""

from dataclasses import dataclass

import torch

from diagres._engine.halving.memory import lags_remembered
from diagres._engine.training import TrainingData
from diagres._engine.wiring import Wiring
from diagres.reservoirs.diagonal import System
from diagres_kernels import layout

MIN_WORK = 1 << 28  # samples × units², below which QR on the states is quick anyway
_MIN_GAIN = 2  # in counted work over QR on the states, whose one large matrix suits BLAS better
_MAX_RADIUS = 1 + 1e-12  # the unit circle, after rounding; beyond it the powers may overflow
_STRIDES = [2**power for power in range(1, 13)]


@dataclass(frozen=True)
class Plan:
    wiring: Wiring
    data: TrainingData
    system: System
    stride: int
    lags: int | None  # that stand for the state; None to carry the state itself
    head: int  # leading steps that the lags cannot describe, which are taken from the states


def plan(wiring: Wiring, data: TrainingData) -> Plan | None:
    """Return how to take this path, if it applies and costs less than QR on the states."""
    reservoir = wiring.linear_reservoir
    if reservoir is None or reservoir.dtype != torch.float64 or data.has_gaps:
        return None
    units = reservoir.hidden_size
    if data.count * units**2 < MIN_WORK:
        return None
    system = reservoir._system()
    radius = float(layout.unpack(system.eigenvalues, system.pairs).abs().max())
    if not radius <= _MAX_RADIUS:
        return None

    lags, head = _lags_and_head(wiring, data, system, radius)
    size = units if lags is None else lags * reservoir.input_size
    others = wiring.direct_size + wiring.output_size
    samples = min(data.count, data.narrow_rows)  # in one block
    longest = int(data.inputs.lengths.max()) - data.washout
    costs = {
        stride: _work(samples, size, reservoir.input_size + others, stride)
        for stride in _STRIDES
        if stride <= longest
    }
    if not costs or _MIN_GAIN * min(costs.values()) > samples * (units + others) ** 2:
        return None
    return Plan(wiring, data, system, min(costs, key=costs.__getitem__), lags, head)


def _lags_and_head(
    wiring: Wiring, data: TrainingData, system: System, radius: float
) -> tuple[int | None, int]:
    """Take the lags if their factor, with the rows of the head, is smaller than the state's."""
    reservoir = wiring.reservoir
    lags = lags_remembered(radius)
    if lags * reservoir.input_size > reservoir.hidden_size:
        return None, 0
    head = int(lags) if system.has_bias or bool(data.initial.any()) else 0
    head_rows = int((data.inputs.lengths.clamp(max=head) - data.washout).clamp(min=0).sum())
    is_smaller = lags * reservoir.input_size + head_rows <= reservoir.hidden_size
    return (int(lags), head) if is_smaller else (None, 0)


def _work(samples: int, size: int, columns_per_step: int, stride: int) -> float:
    """Multiply-adds, roughly: QR of the longest strides, and of a staircase for each halving."""
    work = samples / stride * (size + stride * columns_per_step) ** 2
    while stride := stride // 2:
        work += (size + stride * columns_per_step) ** 3
    return work
