import os
import subprocess
import sys
from pathlib import Path

import mpmath
import numpy as np
import pytest
import torch

ROOT = Path(__file__).parent.parent
DOUBLE = {"dtype": torch.float64}


def assert_near(found, expected, tolerance):
    """Compare relative to the largest expected value. NaN never passes."""
    found, expected = (torch.as_tensor(v).detach().cpu().resolve_conj() for v in (found, expected))
    assert found.shape == expected.shape
    if expected.numel():
        error, scale = (found - expected).abs().max(), expected.abs().max()
        assert error <= tolerance * scale, f"relative error {error / scale:.2e}"


def noise(*shape, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).standard_normal(shape))


def exact_ridge(x, y, alpha):
    """The weights, and the bias as a last row, from normal equations in 80 digits."""
    with mpmath.workdps(80):
        design = mpmath.matrix(torch.cat([x, torch.ones(len(x), 1)], 1).tolist())
        normal = design.T * design + mpmath.diag([alpha] * x.shape[1] + [0])
        solution = mpmath.lu_solve(normal, design.T * mpmath.matrix(y.tolist()))
    return torch.from_numpy(np.array(solution.tolist(), float))


def run_python(*arguments, cwd=ROOT, check=True, **environment):
    """Run a fresh interpreter. An environment variable given as None is removed."""
    merged = {key: value for key, value in (os.environ | environment).items() if value is not None}
    command = [sys.executable, *map(str, arguments)]
    result = subprocess.run(
        command, cwd=cwd, env=merged, capture_output=True, text=True, timeout=900
    )
    assert not (check and result.returncode), result.stdout[-2000:] + result.stderr[-4000:]
    return result


IS_OLDEST_TORCH = torch.__version__ < "2.10"
needs_pretend_device = pytest.mark.skipif(
    IS_OLDEST_TORCH, reason="torch 2.9 cannot register a device from Python"
)
