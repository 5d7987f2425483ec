import json
import os
import sys

import pytest
import safetensors.torch
import torch

import diagres
from diagres import saving
from tests.helpers import ROOT, assert_near, noise
from tests.reservoirs.test_convention import RESERVOIRS

FORMAT_1 = ROOT / "tests/release/two_sines.safetensors"


def round_trip(model, path):
    before = torch.get_rng_state()
    diagres.save(model, path)
    loaded = diagres.load(path)
    assert torch.equal(torch.get_rng_state(), before)
    assert type(loaded) is type(model)
    torch.testing.assert_close(loaded.state_dict(), model.state_dict(), rtol=0, atol=0)
    assert [p.requires_grad for p in loaded.parameters()] == [
        p.requires_grad for p in model.parameters()
    ]
    return loaded


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", RESERVOIRS)
def test_every_reservoir_round_trips_in_an_esn(name, dtype, tmp_path):
    features = [None, "square", "tanh", "mixed"][len(name) % 4]
    model = diagres.ESN(
        RESERVOIRS[name](seed=0, dtype=dtype),
        1,
        features,
        [0.1, 1.0],
        feedback=True,
        gain=features and 0.7,
    )
    loaded = round_trip(model.fit(noise(80), noise(80, seed=1)), tmp_path / "model")
    assert torch.equal(loaded.predict(noise(9)), model.predict(noise(9)))
    assert loaded.readout.selected_alpha == model.readout.selected_alpha
    assert loaded.readout.alpha == [0.1, 1.0]


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float64])
def test_other_models_round_trip(dtype, tmp_path):
    x = noise(6, 9, 2).to(dtype)
    reservoir = diagres.DiagonalReservoir.from_dense(diagres.DenseReservoir(2, 9, seed=0)).to(dtype)
    models = [
        diagres.ReservoirLayer(2, 7, bidirectional=True, spectrum="golden", dtype=dtype),
        diagres.SequenceClassifier(reservoir, 2, pooling="max").fit(x, [0, 1] * 3),
        diagres.Ridge(2, 2).fit(x, x),
    ]
    for model in models:
        assert torch.equal(round_trip(model, tmp_path / "model")(x), model(x))
    with pytest.raises(diagres.NotFittedError):
        round_trip(diagres.ESN(reservoir, 1), tmp_path / "model").predict(x)


def test_format_1_still_opens():
    """The file holds a linear ESN of 12 units that was fitted to continue two sines."""
    series = diagres.data.mso(420, 2)
    assert_near(diagres.load(FORMAT_1).generate(series[:400], 20), series[400:], 1e-8)


def test_an_interrupted_save_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "model"
    diagres.save(diagres.Ridge(2, 2), path)
    before = path.read_bytes()

    def interrupt(_):
        raise KeyboardInterrupt

    monkeypatch.setattr(os, "fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        diagres.save(diagres.Ridge(3, 3), path)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


def test_bad_files(tmp_path):
    whole, path = FORMAT_1.read_bytes(), tmp_path / "model"
    config = json.dumps({"model": {"class": "os.system", "settings": {}}, "complex": []})
    tensors = {"x": torch.ones(1)}  # safetensors 0.4.0 cannot read a file that has none
    own = {
        "format": "diagres",
        "format_version": "1",
        "config": config,
        "sha256": saving._checksum(config, tensors),
    }
    cases = [(whole[:cut], "truncated") for cut in (0, 5, 100, -1)] + [
        (b"time,value\n0,1\n", "not a diagres model"),
        (whole[:-1] + bytes([whole[-1] ^ 1]), "damaged"),
        (safetensors.torch.save({"x": torch.ones(1)}), "not a diagres model"),
        (safetensors.torch.save(tensors, own | {"format_version": "2"}), "version 2, newer"),
        (safetensors.torch.save(tensors, own), "not one of diagres's classes"),
    ]
    for content, message in cases:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            diagres.load(path)
    with pytest.raises(TypeError, match="got ReLU"):
        diagres.save(diagres.ESN(diagres.DiagonalReservoir(1, 3), 1, torch.nn.ReLU()), path)


def test_an_altered_header_is_noticed(tmp_path):
    path = tmp_path / "model"
    diagres.save(diagres.ESN(diagres.DiagonalReservoir(1, 4), 1).fit(noise(9), noise(9)), path)
    released = (ROOT / "tests/release/format_1/linear.safetensors").read_bytes()
    for content in (path.read_bytes(), released):
        for old, new in [
            (b'"readout.weight":{"dtype":"F32"', b'"readout.weight":{"dtype":"I32"'),
            (b'"readout.bias":{"dtype', b'"readout.biaz":{"dtype'),
            (
                b'"readout.weight":{"dtype":"F32","shape":[4,1]',
                b'"readout.weight":{"dtype":"F32","shape":[1,4]',
            ),
        ]:
            if old in content:
                path.write_bytes(content.replace(old, new))
                with pytest.raises(ValueError, match="not describe a valid"):
                    diagres.load(path)
    diagres.save(diagres.Ridge(2, 1).fit(noise(9, 2).float(), noise(9)).half(), path)
    size = int.from_bytes((content := path.read_bytes())[:8], "little")
    header = content[8 : 8 + size].replace(b'"F16"', b'"BF16"')
    path.write_bytes(len(header).to_bytes(8, "little") + header + content[8 + size :])
    with pytest.raises(ValueError, match=r"saved as torch\.float16"):
        diagres.load(path)


def test_modes_and_frozen_parameters_are_kept(tmp_path):
    layer = diagres.ReservoirLayer(2, 4).eval()
    layer.reservoir.requires_grad_(False)
    assert not any(module.training for module in round_trip(layer, tmp_path / "model").modules())
    with pytest.raises(TypeError, match=r"\(model, path\)"):
        diagres.save(tmp_path / "model", layer)


@pytest.mark.skipif(sys.platform == "win32", reason="needs locks and pipes")
def test_save_removes_what_a_killed_save_left_and_spares_special_files(tmp_path):
    import fcntl

    abandoned, busy = (tmp_path / f".diagres-{digit * 16}.tmp" for digit in "01")
    abandoned.write_bytes(b"half")
    busy.write_bytes(b"half")
    with busy.open() as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        diagres.save(diagres.Ridge(2, 2), tmp_path / "model")
    assert (abandoned.exists(), busy.exists()) == (False, True)

    os.mkfifo(pipe := tmp_path / "pipe")
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    diagres.save(diagres.Ridge(2, 2), pipe)
    assert len(os.read(reader, 10**5)) == (tmp_path / "model").stat().st_size
    os.close(reader)
    assert pipe.is_fifo()
