"""Run the kernels as compiled for sm_90, in the emulator, against the portable backend.

It needs a process in which Triton is not interpreted.
"""

import re

import pytest
import torch

from benchmarks.gpu import gpu_compile
from diagres_kernels import chunked, cpu, portable
from diagres_kernels.gpu import kernels, launch, plan
from tests.helpers import assert_near
from tests.kernels import ptx


def emulate(edit=lambda text: text):
    def dispatch(programs, arguments):
        target = gpu_compile.TARGETS["sm_90"]
        types = gpu_compile.signature(arguments, target)[1]
        passed = [arguments[name] for name in kernels.sweep.arg_names if types[name] != "constexpr"]
        tensors = [value for value in passed if torch.is_tensor(value)]
        parameters = [value.data_ptr() if torch.is_tensor(value) else value for value in passed]
        text = gpu_compile.compile_launch(arguments, target).asm["ptx"]
        ptx.launch(edit(text), programs, [*parameters, 0, 0], tensors)

    launch.dispatch = dispatch


def check(name, expected, *arguments):
    found, wanted = getattr(launch, name)(*arguments), expected(*arguments)
    for pair in zip(*((r,) if torch.is_tensor(r) else r for r in (found, wanted)), strict=True):
        assert_near(*pair, 1e-5)


def problem(width, steps):
    x = torch.randn(2, steps, width)
    return 0.6 + 0.1 * torch.rand(width), x, x[..., :2].clone(), x[0, :2].clone(), x[:, 0].clone()


def main():
    torch.manual_seed(0)
    plan.DEEP, plan.SHORT, plan.MIN_CHUNK = plan.NARROW, 0, 16  # the emulator has one warp
    launch.multiprocessors = lambda _: 1000
    emulate()
    modes, x, narrow, weight, start = problem(132, 45)  # two blocks of columns, and three chunks
    common, lengths = (modes, narrow, weight, start, 31), torch.tensor([45, 19])
    check("scan", portable.scan, *common, False)
    probes = narrow * (torch.arange(45) < lengths[:, None])[..., None]
    check("probe", lambda *own: chunked.probe(portable, *own), *common, lengths, probes)

    launch.multiprocessors = lambda _: 0.01  # one pass
    check("adjoint", portable.adjoint, modes, x, x.flip(0), 31, True)
    layers = (modes.expand(2, -1), narrow, weight.expand(2, -1, -1), x[:, :2], [31, 5])
    check("cascade", cpu.cascade, *layers, None, 0.7, 0.5)
    modes, x, _, _, start = problem(7, 70)  # the narrow tile, with no aligned row
    arguments = (modes, x, None, start, 2, True)
    check("scan", portable.scan, *arguments)

    for old, new, message in [
        (r"(shfl\.sync\.up\S+\s+\S+ \S+) \d+,", r"\1 1,", "relative error"),
        (r"(st\.global\S+ \[ %rd\d+) \+ 0", r"\1 + 4", "out of bounds"),
    ]:
        emulate(lambda text, old=old, new=new: re.sub(old, new, text))
        with pytest.raises(AssertionError, match=message):
            check("scan", portable.scan, *arguments)


if __name__ == "__main__":
    main()
