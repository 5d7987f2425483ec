"""The recurrent module, and its configs on files in the format of Fashion-MNIST."""

import gzip
import struct

import numpy as np
import pytest
import torch

from diagres.lightning import FashionMnistData, RecurrentModule
from diagres.lightning.cli import run
from tests.helpers import assert_near
from tests.lightning.test_lightning import command

pytestmark = pytest.mark.filterwarnings("ignore:::lightning", "ignore:::jsonargparse")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Small images, whose last row is bright in class 1. Only the training files are compressed."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    for part, count, opener, suffix in [("train", 400, gzip.open, ".gz"), ("t10k", 50, open, "")]:
        labels = rng.integers(2, size=count, dtype=np.uint8)
        images = rng.integers(100, size=(count, 3, 4), dtype=np.uint8)
        images[:, -1] += 150 * labels[:, None]
        for name, array in [("images-idx3", images), ("labels-idx1", labels)]:
            with opener(tmp_path / f"{part}-{name}-ubyte{suffix}", "wb") as file:
                header = struct.pack(f">{1 + array.ndim}I", 2048 + array.ndim, *array.shape)
                file.write(header + array.tobytes())
    return tmp_path


@pytest.mark.parametrize("cell", ["gated", "reservoir", "gru"])
def test_each_config_learns_and_is_tested_from_its_checkpoint(cell, folder):
    small = [f"--data.path={folder}", "--model.hidden_size=16", "--trainer.max_epochs=3"]
    run(command("fit", f"fashion_{cell}", *small, "--model.learning_rate=0.02"))
    saved = f"--ckpt_path={max(folder.rglob('*.ckpt'))}"
    tested = run(command("test", f"fashion_{cell}", *small, saved))
    assert type(tested.model.rnn).__name__.lower().startswith(cell)
    assert tested.trainer.callback_metrics["test_accuracy"] > 0.95


def test_padding_reaches_neither_outputs_nor_gradients():
    module, x = RecurrentModule(2, 3, task="classification"), torch.randn(2, 9, 2)
    x[1, 4:] = torch.nan
    logits = module(x, torch.tensor([9, 4]))
    assert_near(logits[1], module(x[1:, :4])[0], 1e-5)
    assert all(g.isfinite().all() for g in torch.autograd.grad(logits.sum(), module.parameters()))


@pytest.mark.parametrize("name", ["train-images-idx3-ubyte.gz", "t10k-labels-idx1-ubyte"])
def test_a_truncated_file_is_named(name, folder):
    (folder / name).write_bytes((folder / name).read_bytes()[:-9])
    with pytest.raises(ValueError, match=f"{name} is truncated"):
        FashionMnistData(folder)
