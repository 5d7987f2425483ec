"""Sweep batch, time and size on a GPU or the CPU, forward and backward, beside other libraries.

    python benchmarks/throughput.py --device cuda

"Reservoir" rows project one input and scan it; "scan" rows scan a full-width complex input;
"per-step" rows scan a real input with a gate for every element; "layer" rows are a whole layer;
"fit" rows fit an ESN. GB/s counts the least traffic that the work needs, or for a fit that of its
states, so it compares with a copy on the same device. Last, unless it has a time limit, it tries
other launch constants, and prints the best.
"""

import argparse
import ctypes
import functools
import itertools
import json
import math
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

# Run by path, this file sees only its own folder, and `benchmarks` is not installed.
sys.path.append(str(Path(__file__).resolve().parent.parent))

import diagres
from benchmarks.cpu import launch_constants, peers
from benchmarks.gpu import gated_peers
from benchmarks.timing import Work, compare, hardware

Shape = tuple[int, int, int]
SHAPES = {
    "cpu": [(1, 20_000, 64), (1, 20_000, 1024), (16, 1024, 512), (32, 256, 128)],
    "cuda": list(itertools.product([1, 16, 256], [1024, 16_384, 1_000_000], [64, 1024])),
}
MAX_SEQUENTIAL_STEPS = 20_000
# Arrays of the states' size that must move: (forward, forward and backward).
TRAFFIC = {"reservoir": (1, 3), "scan": (2, 5), "per-step": (3, 8), "layer": (2, 5), "fit": (1, 1)}


def differentiated(
    run: Callable[..., Tensor], arguments: list[Tensor], leaves: list[Tensor], backward: bool
) -> Work:
    if not backward:
        return torch.no_grad()(lambda: run(*arguments))
    for leaf in leaves:
        leaf.requires_grad_()
    cotangent = torch.randn_like(run(*arguments))
    return lambda: torch.autograd.grad(run(*arguments), leaves, cotangent)


def prepare_reservoir(name: str, shape: Shape, device: str, backward: bool) -> Work:
    batch, steps, hidden = shape
    inputs = torch.randn(batch, steps, 1, device=device)
    backend = "torch" if name == "torch backend" else "auto"
    module: Any = diagres.DiagonalReservoir(1, hidden, backend=backend, seed=0, device=device)
    if name in ("jax", "ReservoirPy") and device != "cpu":
        raise NotImplementedError("compared on the CPU only")
    if name in ("dense", "nn.RNN", "ReservoirPy") and steps > MAX_SEQUENTIAL_STEPS:
        raise NotImplementedError(f"sequential, and more than {MAX_SEQUENTIAL_STEPS} steps")
    if name == "jax":
        return peers.jax_scan(module, inputs, backward)
    if name == "ReservoirPy":
        if backward:
            raise NotImplementedError("has no gradients")
        node, _ = peers.reservoirpy_nodes(module, jax=False)[name]
        return peers.reservoirpy_run(node, inputs)
    if name == "nn.RNN":  # the same cost, though it cannot be linear
        module = torch.nn.RNN(1, hidden, bias=False, batch_first=True, device=device)
    elif name == "dense":
        expected, module = module(inputs[0, :99])[0], module.to_dense()
        peers.check(name, module(inputs[0, :99])[0], expected)
    weights = [*module.parameters(), *module.buffers()]
    return differentiated(lambda x: module(x)[0], [inputs], weights, backward)


def prepare_scan(name: str, shape: Shape, device: str, backward: bool) -> Work:
    x = torch.randn(*shape[:2], shape[2] // 2, dtype=torch.complex64, device=device)
    run: Callable[..., Tensor] = diagres.scan
    arguments = [0.9 * x[0, 0].sgn(), x]
    if name in SCAN_PEERS:
        run, arguments = SCAN_PEERS[name](*arguments)
    return differentiated(run, arguments, arguments, backward)


def prepare_per_step(name: str, shape: Shape, device: str, backward: bool) -> Work:
    run: Callable[..., Tensor] = diagres.scan
    arguments = [torch.randn(shape, device=device).sigmoid_(), torch.randn(shape, device=device)]
    if name in gated_peers.PEERS:
        run, arguments = gated_peers.PEERS[name](*arguments)
    return differentiated(run, arguments, arguments, backward)


def prepare_layer(name: str, shape: Shape, device: str, backward: bool) -> Work:
    if name == "nn.GRU" and shape[1] > MAX_SEQUENTIAL_STEPS:
        raise NotImplementedError(f"sequential, and more than {MAX_SEQUENTIAL_STEPS} steps")
    x, width = torch.randn(shape, device=device), shape[2]
    if name == "ReservoirLayer":
        layer = diagres.ReservoirLayer(width, width, device=device)
        return differentiated(layer, [x], [p for p in layer.parameters() if p.numel()], backward)
    build = torch.nn.GRU if name == "nn.GRU" else diagres.ReservoirRNN
    rnn = build(width, width, batch_first=True, device=device)
    return differentiated(lambda x: rnn(x)[0], [x], list(rnn.parameters()), backward)


def prepare_fit(name: str, shape: Shape, device: str, backward: bool) -> Work:
    if backward or (name == "dense" and shape[1] > MAX_SEQUENTIAL_STEPS):
        raise NotImplementedError("has no gradients" if backward else "sequential, and too long")
    kinds: dict[str, Any] = {"cascade": diagres.CascadeReservoir, "dense": diagres.DenseReservoir}
    reservoir = kinds.get(name, diagres.DiagonalReservoir)(1, shape[2], seed=0, device=device)
    model = diagres.ESN(reservoir, 1, "mixed" if name == "mixed" else None, alpha=1.0)
    x = torch.randn(*shape[:2], 1, device=device)
    return functools.partial(model.fit, x, x.roll(1, 1), progress=False)


SCAN_PEERS = {
    "philtorch": peers.philtorch_scan,
    "accelerated-scan": peers.accelerated_scan,
    "flash-linear-attention": peers.hgrn_scan,
}
PREPARERS = {
    "reservoir": prepare_reservoir,
    "scan": prepare_scan,
    "per-step": prepare_per_step,
    "layer": prepare_layer,
    "fit": prepare_fit,
}
CONTENDERS = {
    "reservoir": ["diagres", "torch backend", "dense", "nn.RNN", "jax", "ReservoirPy"],
    "scan": ["diagres", *SCAN_PEERS],
    "per-step": ["diagres", *gated_peers.PEERS],
    "layer": ["ReservoirLayer", "ReservoirRNN", "nn.GRU"],
    "fit": ["linear", "mixed", "cascade", "dense"],
}


def peak_megabytes(work: Work, device: str) -> float | None:
    """What one call adds: to torch's allocations on a GPU, and to the resident set on Linux."""
    if device != "cpu":
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        work()
        return (torch.cuda.max_memory_allocated(device) - before) / 1e6

    def high_water_mark() -> float:
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6

    try:
        ctypes.CDLL("libc.so.6").malloc_trim(0)  # or freed memory would be reused, unseen
        Path("/proc/self/clear_refs").write_text("5")
    except OSError:
        return None
    resident = high_water_mark()
    work()
    return max(0.0, high_water_mark() - resident)


def measure(
    kind: str, name: str, shape: Shape, device: str, backward: bool, copy_rate: float
) -> dict[str, Any]:
    size = 4 * shape[0] * shape[1] * shape[2]
    try:
        diagres._checks.fits_in_memory(
            "it", size, "too large", torch.device(device), copies=8 if backward else 3
        )
        work = PREPARERS[kind](name, shape, device, backward)
        seconds = compare({name: work}, device, rounds=3)[name]
        peak = peak_megabytes(work, device)
    except (ImportError, NotImplementedError, MemoryError, torch.OutOfMemoryError) as error:
        return {"skipped": str(error).splitlines()[0][:100]}
    except Exception as error:  # one library's crash must not cost the other rows
        return {
            "skipped": f"FAILED with {type(error).__name__}: {' '.join(str(error).split())[:200]}"
        }
    rate = TRAFFIC[kind][backward] * size / seconds / 1e9
    return {
        "steps_per_second": shape[0] * shape[1] / seconds,
        "gb_per_second": rate,
        "share_of_copy": rate / copy_rate,
        "peak_mb": peak,
    }


def table_row(row: dict[str, Any]) -> str:
    start = f"| {row['shape']} | {row['pass']} | {row['kind']} | {row['name']} |"
    if "skipped" in row:
        return f"{start} skipped: {row['skipped']} | | | |"
    peak = "" if row["peak_mb"] is None else f"{row['peak_mb']:.0f}"
    rates = "{steps_per_second:.3g} | {gb_per_second:.2f} | {share_of_copy:.0%}".format(**row)
    return f"{start} {rates} | {peak} |"


def plot(rows: list[dict[str, Any]], shapes: list[Any], title: str) -> Figure:
    figure = Figure(figsize=(11, 17), layout="constrained")
    figure.suptitle(title)
    panels = itertools.product(CONTENDERS, ["forward", "forward and backward"])
    for ax, (kind, direction) in zip(
        figure.subplots(len(CONTENDERS), 2, sharex=True).flat, panels, strict=True
    ):
        for colour, name in enumerate(CONTENDERS[kind]):
            found = [
                r for r in rows if (r["kind"], r["pass"], r["name"]) == (kind, direction, name)
            ]
            if any("skipped" not in r for r in found):
                ax.semilogy([r.get("steps_per_second") for r in found], f"C{colour}o", label=name)
        ax.set(title=f"{kind}, {direction}", ylabel="steps a second")
        ax.set_xticks(range(len(shapes)), map(str, shapes), rotation=45, ha="right")
        if ax.lines:
            ax.legend()
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "--device", choices=SHAPES, default="cuda" if torch.cuda.is_available() else "cpu"
    )
    parser.add_argument(
        "--shape", type=int, nargs=3, action="append", metavar=("BATCH", "TIME", "HIDDEN")
    )
    parser.add_argument("--output", type=Path, default=Path("outputs"))
    parser.add_argument(
        "--minutes", type=float, default=math.inf, help="skip the rows that would start later"
    )
    options = parser.parse_args()
    device, shapes = options.device, list(map(tuple, options.shape or SHAPES[options.device]))
    if device == "cuda" and not torch.cuda.is_available():
        parser.error("there is no GPU here; use --device cpu")

    source, target = torch.ones(2, 2**26, device=device)
    copy_rate = (
        2 * source.nbytes / compare({"": functools.partial(target.copy_, source)}, device)[""] / 1e9
    )
    del source, target
    title, rows = f"{hardware(device)}; a copy moves {copy_rate:.0f} GB/s", []
    lines = [
        title,
        "",
        "| Shape | Pass | Work | Library | Steps/s | GB/s | Of a copy | Peak MB |",
        "|---" * 8 + "|",
    ]
    print("\n".join(lines))
    deadline = time.monotonic() + 60 * options.minutes
    for shape, backward, (kind, names) in itertools.product(
        shapes, (False, True), CONTENDERS.items()
    ):
        for name in names:
            row = {
                "shape": shape,
                "pass": "forward and backward" if backward else "forward",
                "kind": kind,
                "name": name,
            }
            if time.monotonic() < deadline:
                rows.append(row | measure(kind, name, shape, device, backward, copy_rate))
            else:
                rows.append(row | {"skipped": "out of time"})
            print(table_row(rows[-1]), flush=True)

    tuned = launch_constants.sweep(device) if deadline == math.inf else []
    print("", *tuned, sep="\n")

    options.output.mkdir(parents=True, exist_ok=True)
    stem = options.output / f"throughput_{device}"
    stem.with_suffix(".md").write_text(
        "\n".join([*lines, *map(table_row, rows), "", *tuned, ""]), "utf-8"
    )
    stem.with_suffix(".json").write_text(json.dumps({"hardware": title, "results": rows}, indent=1))
    plot(rows, shapes, title).savefig(stem.with_suffix(".png"), dpi=90)


if __name__ == "__main__":
    main()
