"""Set each backend up so that small tests reach all of its code."""

from typing import NamedTuple

import numpy as np
import pytest
import torch


class Backend(NamedTuple):
    name: str
    device: str
    is_interpreted: bool = False


def configure(variant, monkeypatch):
    if variant == "torch":
        return Backend("torch", "cpu")
    if variant.startswith("cpu"):
        from diagres_kernels.cpu import layers, resources, schedule

        allocate = resources.allocate

        def poisoned(shape, dtype):
            array = allocate(shape, dtype)
            array.fill(np.nan)
            return array

        monkeypatch.setattr(resources, "allocate", poisoned)
        if variant == "cpu-threads":
            monkeypatch.setattr(schedule, "ELEMENTS_PER_THREAD", 1)
            monkeypatch.setattr(layers, "UPDATES_PER_THREAD", 1)
            monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
        return Backend("cpu", "cpu")

    pytest.importorskip("triton")
    from diagres_kernels.gpu import launch, plan

    fresh = launch.allocate
    monkeypatch.setattr(launch, "allocate", lambda *args: fresh(*args).fill_(torch.nan))
    monkeypatch.setattr(plan, "WIDE", plan.Tile(4, 8))
    monkeypatch.setattr(plan, "NARROW", plan.Tile(4, 4))
    monkeypatch.setattr(plan, "MIN_CHUNK", 4 if variant == "triton-split" else 2**30)
    monkeypatch.setattr(launch, "multiprocessors", lambda _: 100)
    if launch.INTERPRETED:
        scan_as_a_tree(monkeypatch)
    return Backend("triton", "cpu" if launch.INTERPRETED else "cuda", launch.INTERPRETED)


def scan_as_a_tree(monkeypatch):
    """Triton's interpreter folds a scan in sequence, which hides a combine that is not associative.

    This groups the operands as a GPU does, and is far faster too.
    """
    from triton.runtime import interpreter

    def tree(self, inputs):
        data = [tensor.handle.data.copy() for tensor in inputs]
        size, shift = len(data[0]), 1
        while shift < size:
            operands = [np.roll(part, shift, 0) for part in data] + data
            tensors = [self.to_tensor(part, inputs[0].dtype) for part in operands]
            for part, combined in zip(data, self.combine_fn.fn(*tensors), strict=True):
                part[shift:] = combined.handle.data[shift:]
            shift *= 2
        return [self.to_tensor(part, inputs[0].dtype) for part in data]

    monkeypatch.setattr(interpreter.ScanOps, "generic_scan", tree)
