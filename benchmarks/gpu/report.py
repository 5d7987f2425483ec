"""Run the check, the GPU tests and a ten-minute sweep, and write one page about this card.

    make gpu-report

Each part has a process of its own, so a crash in one is reported and costs no other. With
``--device cpu`` it runs small, which only shows that the command works.
"""

import argparse
import importlib.metadata
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import torch

ROOT = Path(__file__).resolve().parents[2]
PEERS = ("accelerated-scan", "flash-linear-attention", "philtorch")


class Size(NamedTuple):
    tests: list[str]
    shapes: list[tuple[int, int, int]]
    minutes: float


SIZES = {
    # A training batch, a large one, one long sequence, and enough sequences for the one-warp tile.
    "cuda": Size(
        ["tests/ops", "tests/kernels", "tests/models/test_devices.py"],
        [(32, 784, 128), (16, 4096, 512), (1, 100_000, 1024), (256, 512, 1024)],
        minutes=10,
    ),
    "cpu": Size(["tests/kernels/test_portable.py", "-k", "digits"], [(2, 50, 8)], minutes=0.01),
}


class Outcome(NamedTuple):
    has_passed: bool
    output: str

    @property
    def verdict(self) -> str:
        return "passed" if self.has_passed else "FAILED"

    @property
    def quoted(self) -> str:
        return f"```text\n{self.output.strip()}\n```"


def run(*arguments: object) -> Outcome:
    command = [sys.executable, *map(str, arguments)]
    print(*command, flush=True)
    result = subprocess.run(
        command, cwd=ROOT, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, check=False
    )
    return Outcome(result.returncode == 0, result.stdout)


def peer_versions() -> str:
    def version(package: str) -> str:
        try:
            return importlib.metadata.version(package)
        except importlib.metadata.PackageNotFoundError:
            return "not installed"

    return "\n".join(f"- {package}: {version(package)}" for package in PEERS)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--device", choices=SIZES, default="cuda")
    parser.add_argument("--output", type=Path, default=Path("outputs/gpu-report"))
    options = parser.parse_args()
    if options.device == "cuda" and not torch.cuda.is_available():
        parser.error("there is no GPU here; --device cpu runs a small report")
    size = SIZES[options.device]
    folder = options.output.resolve()
    folder.mkdir(parents=True, exist_ok=True)

    check = run("-m", "diagres", "check")
    tests = run("-m", "pytest", "-q", "--tb=short", *size.tests)
    shapes = [word for shape in size.shapes for word in ("--shape", *shape)]
    settings = ["--device", options.device, "--minutes", size.minutes, "--output", folder]
    sweep = run("benchmarks/throughput.py", *settings, *shapes)

    stem = f"throughput_{options.device}"
    speeds = sweep.quoted  # the rows before a crash, and its traceback
    if sweep.has_passed:
        table = (folder / f"{stem}.md").read_text("utf-8")
        speeds = f"![Steps a second]({stem}.png)\n\n{table}"
    sections = [
        f"# diagres on {options.device}",
        f"The check {check.verdict}, the tests {tests.verdict} and the sweep {sweep.verdict}.",
        f"## Speed\n\n{speeds}",
        f"## Other libraries\n\n{peer_versions()}",
        f"## Versions and `diagres check`\n\n{check.quoted}",
        f"## Tests\n\n{tests.quoted}",
    ]
    page = folder / "report.md"
    page.write_text("\n\n".join(sections) + "\n", "utf-8")
    print(sections[1], f"See {page}")
    return 0 if check.has_passed and tests.has_passed and sweep.has_passed else 1


if __name__ == "__main__":
    sys.exit(main())
