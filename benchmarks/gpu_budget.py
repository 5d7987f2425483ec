"""Count what would limit a GPU, with none: instructions, launches, waits and traffic.

Kernels are compiled for sm_90, from the real launcher's calls. Models run on a pretend device, with
N = 1024. docs/kernels.md says what each count leaves out.

    python benchmarks/gpu_budget.py [--json] [--steps 1000000]
"""

import argparse
import json
import os
import sys
from pathlib import Path

os.environ.pop("TRITON_INTERPRET", None)

# Run by path, this file sees only its own folder, and `benchmarks` is not installed.
sys.path.append(str(Path(__file__).resolve().parent.parent))

from benchmarks.gpu import device_counts, kernel_counts

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--json", action="store_true", help="print one object")
    parser.add_argument("--steps", type=int, default=1_000_000, help="of the fits")
    options = parser.parse_args()
    found = {
        **kernel_counts.main_loops(),
        **kernel_counts.float64_spills(),
        **kernel_counts.launcher(),
        **device_counts.torch_backend(),
        **device_counts.models(options.steps),
        **device_counts.layers(),
        **device_counts.first_fit(),
        **device_counts.estimators(options.steps),
    }
    table = "\n".join(f"{name:52}{count:.4g}" for name, count in found.items())
    print(json.dumps(found) if options.json else table)
