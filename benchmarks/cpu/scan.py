"""The scan with eigenvalues for each step, and at every width and dtype, on two threads.

python -m benchmarks.cpu.scan [bandwidth peers widths] [--shape 8 2000 300]
"""

import argparse
import functools
import itertools
from collections.abc import Callable

import torch
from torch import Tensor

import diagres
from benchmarks.cpu import scan_peers
from benchmarks.timing import Work, compare, hardware, report

Shape = tuple[int, ...]

SHAPES: list[Shape] = [(32, 784, 128), (16, 4096, 512), (1, 100_000, 256)]
WIDTHS = [1, 2, 3, 5, 8, 13, 16, 17, 24, 33, 100]
NUMBERS = 1 << 24  # in each tensor of the sweep over widths, which no cache holds


def operands(shape: Shape, dtype: torch.dtype) -> list[Tensor]:
    """Eigenvalues with moduli from 0.5 to 1, and a drive."""
    moduli = 0.5 + 0.5 * torch.rand(shape)
    eigenvalues = moduli * torch.randn(shape, dtype=dtype).sgn() if dtype.is_complex else moduli
    return [eigenvalues.to(dtype), torch.randn(shape, dtype=dtype)]


def with_gradients(function: Callable[..., Tensor], arguments: list[Tensor]) -> Work:
    leaves = [tensor.detach().requires_grad_() for tensor in arguments]
    cotangent = torch.randn_like(leaves[1])
    return lambda: torch.autograd.grad(function(*leaves), leaves, cotangent)


def bandwidth(shapes: list[Shape]) -> None:
    """An addition reads and writes as much as the forward pass, and has no recurrence."""
    for shape, dtype in itertools.product(shapes, [torch.float32, torch.complex64]):
        eigenvalues, x = arguments = operands(shape, dtype)
        works: dict[str, Work] = {
            "add": functools.partial(torch.add, eigenvalues, x, out=torch.empty_like(x)),
            "forward": functools.partial(diagres.scan, eigenvalues, x),
            "both": with_gradients(diagres.scan, arguments),
        }
        times, name = compare(works), f"{shape}, {_name(dtype)}"
        report(f"Forward {name}", times["forward"], "`torch.add`", times["add"], 1.6, True)
        report(f"With gradients {name}", times["both"], "`torch.add`", times["add"], 4.5, True)


def peers(shapes: list[Shape]) -> None:
    for shape, dtype in itertools.product(shapes[-2:], [torch.float32, torch.complex64]):
        eigenvalues, x = arguments = operands(shape, dtype)
        ours: list[Work] = [
            functools.partial(diagres.scan, eigenvalues, x),
            with_gradients(diagres.scan, arguments),
        ]
        for peer, build in scan_peers.PEERS.items():
            name = f"{shape}, {_name(dtype)}"
            try:
                theirs = build(*arguments)
            except (ImportError, NotImplementedError) as error:
                print(f"| {name} | | {peer} | | did not run: {error} | |")
                continue
            for label, target, *pair in zip(
                ["Forward", "With gradients"], [2, 3], ours, theirs, strict=True
            ):
                times = compare(dict(zip(["ours", "theirs"], pair, strict=True)), rounds=3)
                report(f"{label} {name}", times["ours"], peer, times["theirs"], target)


def widths(_: list[Shape]) -> None:
    """Each time as a multiple of a copy that moves as many bytes: one sequence / 256 sequences."""
    dtypes = [torch.float32, torch.bfloat16, torch.float16]
    columns = list(itertools.product(dtypes, ["fixed", "per step"]))
    print("\n| Width | " + " | ".join(f"{_name(dtype)}, {kind}" for dtype, kind in columns) + " |")
    print("|--:" * (len(columns) + 1) + "|")
    for width in WIDTHS:
        cells = [
            " / ".join(f"{_over_a_copy(batch, width, *column):.1f}" for batch in (1, 256))
            for column in columns
        ]
        print(f"| {width} | " + " | ".join(cells) + " |", flush=True)


def _over_a_copy(batch: int, width: int, dtype: torch.dtype, kind: str) -> float:
    eigenvalues, x = (t.to(dtype) for t in _numbers())
    shape = (batch, NUMBERS // (batch * width), width)
    eigenvalues, x = (t[: batch * shape[1] * width].view(shape) for t in (eigenvalues, x))
    is_fixed = kind == "fixed"
    source = x.new_ones(x.numel() * (2 if is_fixed else 3) // 2)  # read and written
    works: dict[str, Work] = {
        "scan": functools.partial(diagres.scan, eigenvalues[0, 0] if is_fixed else eigenvalues, x),
        "copy": functools.partial(torch.empty_like(source).copy_, source),
    }
    times = compare(works, rounds=3, pause=0)
    return times["scan"] / times["copy"]


@functools.cache
def _numbers() -> list[Tensor]:
    return operands((NUMBERS,), torch.float32)


def _name(dtype: torch.dtype) -> str:
    return str(dtype).removeprefix("torch.")


if __name__ == "__main__":
    sections = {section.__name__: section for section in (bandwidth, peers, widths)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sections", nargs="*", default=list(sections))
    parser.add_argument("--shape", nargs=3, type=int, action="append")
    options = parser.parse_args()
    torch.set_num_threads(2)
    torch.manual_seed(0)
    print(hardware(), "\n\n| Work | ms | Beside | ms | Ratio | Target |\n|---|--:|---|--:|---|---|")
    for section in options.sections:
        sections[section]([tuple(shape) for shape in options.shape or SHAPES])
