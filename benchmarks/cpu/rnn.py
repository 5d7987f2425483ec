"""The speed and memory of the recurrent layers beside `nn.GRU` and `nn.LSTM`, on two threads.

python -m benchmarks.cpu.rnn [training single_step packed] [--shape BATCH TIME WIDTH LAYERS]
"""

import argparse
import functools
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence, pack_sequence

import diagres
from benchmarks.timing import Work, compare, hardware, report

OURS = {"GatedRNN": diagres.GatedRNN, "ReservoirRNN": diagres.ReservoirRNN}
MODELS: dict[str, Callable[..., nn.Module]] = {**OURS, "GRU": nn.GRU, "LSTM": nn.LSTM}

Shapes = dict[tuple[int, ...], float | None]
# (batch, time, width, layers), and how many times the GRU's speed each should reach.
SHAPES: Shapes = {(32, 784, 128, 1): 6, (64, 20, 64, 1): 2, (20, 35, 200, 2): 2}


def training(shapes: Shapes) -> None:
    """Every step has a loss, since a fading gradient would slow the others with denormals."""

    def update(rnn: nn.Module, optimizer: torch.optim.Optimizer, x: Tensor) -> None:
        optimizer.zero_grad()
        rnn(x)[0].square().mean().backward()
        optimizer.step()

    for shape, target in shapes.items():
        batch, steps, width, layers = shape
        x = torch.randn(batch, steps, width)
        works: dict[str, Work] = {}
        for name, build in MODELS.items():
            rnn = build(width, width, layers, batch_first=True)
            works[name] = functools.partial(update, rnn, torch.optim.AdamW(rnn.parameters()), x)
        times = compare(works)
        for name in OURS:
            report(f"{name}, training {shape}", times[name], "GRU", times["GRU"], target)
            report(f"{name}, training {shape}", times[name], "LSTM", times["LSTM"], 1)


def single_step(_: Shapes) -> None:
    x = torch.randn(1, 1, 128)
    with torch.no_grad():
        rnns = {name: build(128, 128, 2) for name, build in MODELS.items()}
        times = compare({name: functools.partial(rnn, x, rnn(x)[1]) for name, rnn in rnns.items()})
    for name in OURS:
        for peer, target in [("GRU", 1.5), ("LSTM", None)]:
            report(f"{name}, one step", times[name], peer, times[peer], target, at_most=True)


def packed(_: Shapes) -> None:
    """One sequence of 1000 steps and 127 of ten, which padding would make 56 times as many."""

    def both_passes(rnn: nn.Module) -> None:
        rnn(x)[0].data.square().mean().backward()

    x = pack_sequence([torch.randn(steps, 64) for steps in [1000] + [10] * 127])
    rnns = {name: MODELS[name](64, 64) for name in [*OURS, "GRU"]}
    times = compare({name: functools.partial(both_passes, rnn) for name, rnn in rnns.items()})
    for name in OURS:
        report(f"{name}, packed", times[name], "GRU", times["GRU"], 1)
        ours, theirs = (_saved_bytes(rnns[key], x) / 1e6 for key in (name, "GRU"))
        sizes = f"{ours:.1f} MB | GRU | {theirs:.1f} MB | {ours / theirs:.2f}× the memory"
        print(f"| {name}, packed, kept for the backward pass | {sizes} | ≤ 1.5× |")


def _saved_bytes(rnn: nn.Module, x: PackedSequence) -> int:
    storages = {}

    def note(tensor: Tensor) -> Tensor:
        storages[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        rnn(x)
    return sum(storages.values())


if __name__ == "__main__":
    sections = {section.__name__: section for section in (training, single_step, packed)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sections", nargs="*", default=list(sections))
    parser.add_argument("--shape", nargs=4, type=int, action="append")
    options = parser.parse_args()
    torch.set_flush_denormal(True)  # the best setting for torch's own layers
    torch.set_num_threads(2)
    torch.manual_seed(0)
    print(hardware(), "\n\n| Work | ms | Beside | ms | Ratio | Target |\n|---|--:|---|--:|---|---|")
    for section in options.sections:
        sections[section](dict.fromkeys(map(tuple, options.shape)) if options.shape else SHAPES)
