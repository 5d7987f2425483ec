"""Time calls side by side."""

import platform
import statistics
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch

Work = Callable[[], Any]


def seconds(work: Work, device: str = "cpu", repeats: int = 1) -> float:
    synchronize = torch.get_device_module(device).synchronize
    synchronize()
    start = time.perf_counter()
    for _ in range(repeats):
        work()
    synchronize()
    return (time.perf_counter() - start) / repeats


def compare(
    works: Mapping[str, Work], device: str = "cpu", rounds: int = 7, pause: float = 0.1
) -> dict[str, float]:
    """Return each call's median seconds. They take turns, so that drift affects all alike."""
    repeats = {}
    for name, work in works.items():
        seconds(work, device)  # compiles, and warms the caches
        repeats[name] = max(1, int(0.05 / seconds(work, device)))
    times: dict[str, list[float]] = {name: [] for name in works}
    for _ in range(rounds):
        for name, work in works.items():
            time.sleep(pause)  # the last library's threads spin for a moment before they sleep
            times[name].append(seconds(work, device, repeats[name]))
    return {name: statistics.median(values) for name, values in times.items()}


def hardware(device: str = "cpu") -> str:
    if torch.device(device).type == "cuda":
        return f"{torch.cuda.get_device_name(device)}, torch {torch.__version__}"
    info = Path("/proc/cpuinfo")
    names = (
        [line for line in info.read_text().splitlines() if "model name" in line]
        if info.exists()
        else []
    )
    name = names[0].partition(": ")[2] if names else platform.machine()
    return f"{name}, {torch.get_num_threads()} threads, torch {torch.__version__}"


def report(
    work: str, ours: float, peer: str, theirs: float, target: float | None, at_most: bool = False
) -> None:
    """Print a row of the table, from two times in seconds."""
    ratio = ours / theirs if at_most else theirs / ours
    wording, verdict = f"{ratio:.2f}× the time" if at_most else f"{ratio:.1f}× as fast", ""
    if target is not None:
        is_met = ratio <= target if at_most else ratio >= target
        verdict = f"{'≤' if at_most else '≥'} {target}×{'' if is_met else ' (missed)'}"
    times = f"{1e3 * ours:.4g} | {peer} | {1e3 * theirs:.5g}"
    print(f"| {work} | {times} | {wording} | {verdict} |", flush=True)
