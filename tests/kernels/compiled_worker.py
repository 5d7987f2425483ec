"""Run the kernels as compiled for sm_90, in the emulator, against other backends and the loop.

It needs a process in which Triton is not interpreted.
"""

import re
import sys

import pytest
import torch

from benchmarks.gpu import gpu_compile
from diagres_kernels import chunked, cpu, portable
from diagres_kernels.gpu import kernels, launch, plan
from tests.helpers import assert_near
from tests.kernels import cases, ptx


def emulate(edit=lambda text: text):
    def dispatch(programs, arguments):
        target = gpu_compile.TARGETS["sm_90"]
        types = gpu_compile.signature(arguments, target)[1]
        passed = [arguments[name] for name in kernels.sweep.arg_names if types[name] != "constexpr"]
        tensors = [value for value in passed if torch.is_tensor(value)]
        parameters = [value.data_ptr() if torch.is_tensor(value) else value for value in passed]
        text = gpu_compile.compile_launch(arguments, target).asm["ptx"]
        ptx.launch(edit(text), programs, arguments["num_warps"], [*parameters, 0, 0], tensors)

    launch.dispatch = dispatch


def check(name, expected, *arguments):
    found, wanted = getattr(launch, name)(*arguments), expected(*arguments)
    for pair in zip(*((r,) if torch.is_tensor(r) else r for r in (found, wanted)), strict=True):
        assert_near(*pair, 1e-5)


def problem(width, steps):
    x = torch.randn(2, steps, width)
    return 0.6 + 0.1 * torch.rand(width), x, x[..., :2].clone(), x[0, :2].clone(), x[:, 0].clone()


def check_per_step(shape, eigenvalue_shape, is_complex, reverse):
    eigenvalues, x, initial, pairs = cases.per_step_problem(shape, eigenvalue_shape, is_complex)
    arguments = (eigenvalues, x, initial, pairs, reverse, torch.randn_like(x))
    found = cases.per_step_results(launch, *arguments)
    for pair in zip(found, cases.per_step_answers(*arguments), strict=True):
        assert_near(*pair, 1e-5)


def one_warp():
    modes, x, narrow, weight, start = problem(132, 45)  # two blocks of columns
    common = (modes, narrow, weight, start, 31)
    lengths = torch.tensor([45, 19])
    probes = narrow * (torch.arange(45) < lengths[:, None])[..., None]
    with launch.forced(plan.WALK, 16):  # whose carries take the four-warp tile
        check("scan", portable.scan, *common, False)
        check("probe", lambda *rest: chunked.probe(portable, *rest), *common, lengths, probes)
    with launch.forced(plan.WALK):
        check("adjoint", portable.adjoint, modes, x, x.flip(0), 31, True)
        layers = (modes.expand(2, -1), narrow, weight.expand(2, -1, -1), x[:, :2], [31, 5])
        check("cascade", cpu.cascade, *layers, None, 0.7, 0.5)


def four_warps():
    modes, x, _, _, start = problem(36, 150)  # two blocks of columns, a whole trip and a tail
    arguments = (modes, x, None, start, 7, False)
    with launch.forced(plan.DEEP):
        check("scan", portable.scan, *arguments)
        check("adjoint", portable.adjoint, modes, x, x.flip(0), 7, True)
        check_per_step((2, 150, 6), (2, 150, 6), is_complex=True, reverse=False)

        # The emulator must be able to fail.
        for old, new, message in [
            (r"bar(rier)?\.sync\s+0;", "", "relative error"),
            (r"(st\.global\S+ \[ %rd\d+) \+ 0", r"\1 + 16", "out of bounds"),
        ]:
            emulate(lambda text, old=old, new=new: re.sub(old, new, text))
            with pytest.raises(AssertionError, match=message):
                check("scan", portable.scan, *arguments)


def per_step():
    with launch.forced(plan.WALK, 16):
        check_per_step((2, 37, 8), (2, 37, 8), is_complex=False, reverse=True)
    with launch.forced(plan.NARROW):  # half precision, one gate for all modes, and no aligned row
        gates, x, initial, _ = cases.per_step_problem((2, 70, 7), (1, 70, 1), is_complex=False)
        arguments = (gates.bfloat16(), x.half(), initial, 0, False)
        found = launch.scan_per_step(*arguments, torch.bfloat16)
        expected = portable.scan_per_step(*arguments, torch.float32)
        assert_near(found, expected, torch.finfo(torch.bfloat16).eps / 2)


if __name__ == "__main__":
    torch.manual_seed(0)
    emulate()
    {"one_warp": one_warp, "four_warps": four_warps, "per_step": per_step}[sys.argv[1]]()
