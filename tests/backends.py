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
            monkeypatch.setattr(schedule, "_CUTTING_COST", 1)
            monkeypatch.setattr(layers, "UPDATES_PER_THREAD", 1)
            monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
        return Backend("cpu", "cpu")

    pytest.importorskip("triton")
    from diagres_kernels.gpu import launch, plan

    fresh = launch.allocate
    monkeypatch.setattr(launch, "allocate", lambda *args: fresh(*args).fill_(torch.nan))
    for name, tile in [("WALK", (1, 2, 8, 1)), ("NARROW", (2, 2, 4, 1)), ("DEEP", (4, 2, 8, 1))]:
        monkeypatch.setattr(plan, name, plan.Tile(*tile))
    monkeypatch.setattr(plan, "MIN_CHUNK", 4)
    monkeypatch.setattr(plan, "SHORT", 1 if variant == "triton-split" else 2**30)
    monkeypatch.setattr(launch, "multiprocessors", lambda _: 100 if launch.INTERPRETED else 10**4)
    if launch.INTERPRETED:
        hasten_interpreter(monkeypatch)
    return Backend("triton", "cpu" if launch.INTERPRETED else "cuda", launch.INTERPRETED)


def hasten_interpreter(monkeypatch):
    """Spare the interpreter its two slowest habits."""
    from triton.runtime import interpreter

    # It folds a scan in sequence, which also hides a combine that is not associative. This groups
    # the operands as a GPU does.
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

    # It patches its language again at each call of a helper.
    def call(function, *arguments, **options):
        if function.fn.__module__ in patched:
            return function.rewrite()(*arguments, **options)
        patched.add(function.fn.__module__)
        return patching(function, *arguments, **options)

    def run(launch, *arguments, **options):
        patched.clear()  # a launch ends by undoing its patches
        return running(launch, *arguments, **options)

    patched = set()
    patching = interpreter.InterpretedFunction.__call__
    running = interpreter.GridExecutor.__call__
    monkeypatch.setattr(interpreter.InterpretedFunction, "__call__", call)
    monkeypatch.setattr(interpreter.GridExecutor, "__call__", run)
