import os

import pytest
import torch
from hypothesis import settings

# Triton reads this when it is imported.
if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"
os.environ["MPLBACKEND"] = "Agg"
os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"  # for subprocesses

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    for item in items:
        if item.get_closest_marker("gpu") and not torch.cuda.is_available():
            item.add_marker(pytest.mark.skip(reason="needs a GPU"))


@pytest.fixture(autouse=True)
def _repeatable():
    torch.manual_seed(0)
    torch.set_num_threads(1)  # the test processes share the cores


@pytest.fixture(params=["cpu", "cpu-threads", "torch", "triton-one-pass", "triton-split"])
def backend(request, monkeypatch):
    """A backend whose small cases take its large-case paths, with fresh buffers full of NaN."""
    from tests import backends

    return backends.configure(request.param, monkeypatch)


@pytest.fixture
def kernels_at_any_size(monkeypatch):
    """Let small fits and forecasts take the CPU kernels, as large ones do."""
    monkeypatch.setattr("diagres.ops.backends.SMALL_JOB", -1)
