"""Peak memory of each path of a fit, with N = 1024. Linux only.

python -m benchmarks.cpu.memory [--steps 1000000]
"""

import argparse
import subprocess
import sys

WARM_UP_STEPS = 8000  # enough to reach the kernels that a long fit uses

# A new process, whose peak is read before and after. The baseline has the data and imports.
MEASURE = """
import re, numpy, torch, diagres_kernels.cpu
from diagres import ESN, CascadeReservoir, DiagonalReservoir
def peak():
    return int(re.search("VmHWM:(.*)kB", open("/proc/self/status").read())[1]) / 1024
def diagonal(**options):
    return DiagonalReservoir(1, 1024, seed=0, **options)
torch.set_num_threads(2)
double = torch.float64
series = numpy.random.default_rng(0).standard_normal({steps} + 1)
before = peak()
model = {model}
model.fit(series[:-1], series[1:], 100, progress=False).predict(series)
print(f"{{peak() - before:.0f}}")
"""
MODELS = {
    "Linear, float32: the Stein equation": "ESN(diagonal(), 1)",
    "Linear, float64: halving": "ESN(diagonal(dtype=double), 1)",
    "The same at radius 0.99": "ESN(diagonal(spectral_radius=0.99, dtype=double), 1, alpha=1e-9)",
    "Mixed, float32: the Gram matrix": "ESN(diagonal(), 1, 'mixed')",
    "Cascade, float64": "ESN(CascadeReservoir(1, 1024, seed=0, dtype=double), 1)",
    "Mixed, float64: QR": "ESN(diagonal(dtype=double), 1, 'mixed', solver='qr')",
}


def measure(model: str, steps: int) -> str:
    code = MEASURE.format(model=model, steps=steps)
    return subprocess.check_output([sys.executable, "-c", code], text=True).strip()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--steps", type=int, default=1_000_000)
    steps = parser.parse_args().steps
    print("| Model and path | MB |\n|---|--:|")
    for name, model in MODELS.items():
        measure(model, WARM_UP_STEPS)  # so that no kernel is compiled while it is measured
        print(f"| {name} | {measure(model, steps)} |", flush=True)
