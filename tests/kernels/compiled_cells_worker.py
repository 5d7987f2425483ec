"""Compile the cells' kernels for NVIDIA and AMD, in a process where Triton is not interpreted."""

import itertools

import torch

from benchmarks.gpu import gpu_compile
from diagres import GatedRNN, ReservoirRNN
from diagres.ops import backends
from diagres_kernels.gpu.cells import launch

if __name__ == "__main__":
    recorded = []
    launch.dispatch = lambda kernel, _, arguments: recorded.append((kernel, arguments))
    backends.choose = lambda *_: "triton"
    settings = [("sm_90", torch.float32, False), ("gfx942", torch.bfloat16, True)]
    for build, (target, dtype, has_resets) in itertools.product([GatedRNN, ReservoirRNN], settings):
        rnn = build(8, 128, dtype=dtype)
        resets = torch.zeros(5, 2, dtype=torch.bool) if has_resets else None
        rnn(torch.ones(5, 2, 8, dtype=dtype), resets=resets)[0].sum().backward()
        assert len(recorded) == 6
        for kernel, arguments in recorded:
            compiled = gpu_compile.compile_launch(arguments, gpu_compile.TARGETS[target], kernel)
            usage = gpu_compile.resources(compiled)
            print(target, kernel.module, kernel.__name__, usage)
            assert usage["atomics"] == 0
        recorded.clear()
