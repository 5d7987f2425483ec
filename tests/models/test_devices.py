import shutil

import pytest
import torch

from diagres import DiagresWarning
from diagres.ops import backends
from tests.helpers import run_python


@pytest.mark.parametrize(
    "name", ["pretend", "pretend-apple", pytest.param("cuda", marks=pytest.mark.gpu)]
)
def test_every_model_on_a_device(name, tmp_path):
    pytest.importorskip("triton")
    assert run_python("-m", "tests.models.on_device", name).returncode == 0


def test_no_c_compiler_falls_back_with_a_warning(monkeypatch):
    pytest.importorskip("triton")
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setattr(shutil, "which", lambda name: None)
    monkeypatch.setattr(backends, "_has_triton", backends._has_triton.__wrapped__)
    with pytest.warns(DiagresWarning, match="C compiler"):
        assert backends.choose("auto", torch.device("cuda")) == "torch"
