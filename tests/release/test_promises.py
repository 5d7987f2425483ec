"""Programs and files of the releases keep working. Each release wrote its own folder."""

import functools
import importlib
import json
import pickle

import lightning
import pytest
import torch

import diagres
from tests.helpers import ROOT, assert_near
from tests.lightning.test_lightning import QUIET
from tests.release import cases

FILES = ROOT / "tests/release/format_1"
SECOND_RELEASE = ROOT / "tests/release/6a00175"
OUTPUTS, STATE_DICTS = (torch.load(FILES / f"{name}.pt") for name in ("outputs", "state_dicts"))
PICKLES = pickle.loads((FILES / "models.pickle").read_bytes())
each_model = pytest.mark.parametrize("name", cases.MODELS)


def assert_released_outputs(model, name):
    found = cases.outputs(model)
    assert found.dtype == OUTPUTS[name].dtype
    assert_near(found, OUTPUTS[name], 1e-10 if found.dtype == torch.float64 else 2e-5)


def incompatibility(old, new):
    """Say how a call that fitted the parameters ``old`` may not fit ``new``."""
    by_name = {
        name: (position, kind, default) for position, (name, kind, default) in enumerate(new)
    }
    for position, (name, kind, default) in enumerate(old):
        if name not in by_name:
            return f"{name} is gone"
        new_position, new_kind, new_default = by_name.pop(name)
        if kind.startswith("POSITIONAL") and (position, kind) != (new_position, new_kind):
            return f"{name} has moved"
        if default is not None and default != new_default:
            return f"{name} has another default"
    required = [n for n, (_, kind, default) in by_name.items() if not default and "VAR" not in kind]
    return f"{required} are newly required" if required else None


@pytest.mark.parametrize("release", [FILES, SECOND_RELEASE], ids=lambda folder: folder.name)
def test_every_released_signature_still_fits(release):
    faults = {}
    for name, old in json.loads((release / "signatures.json").read_text()).items():
        module, _, attributes = name.partition(":")
        try:
            value = functools.reduce(
                getattr, attributes.split("."), importlib.import_module(module)
            )
        except (ImportError, AttributeError) as error:
            faults[name] = str(error)
            continue
        if old is not None and (fault := incompatibility(old, cases.parameters(value))):
            faults[name] = fault
    assert not faults


@each_model
def test_a_seed_gives_the_released_model(name):
    model = cases.MODELS[name]()
    assert_released_outputs(model, name)
    torch.testing.assert_close(
        *(
            {k: v for k, v in s.items() if "extra" not in k}
            for s in (model.state_dict(), STATE_DICTS[name])
        ),
        rtol=1e-3,
        atol=1e-5,
    )
    assert list(model.state_dict()) == list(STATE_DICTS[name])


@pytest.mark.parametrize("name", cases.SERIES)
def test_a_seed_gives_the_released_series(name):
    assert_near(cases.SERIES[name](), OUTPUTS[name], 1e-9)


@each_model
def test_saved_models_open_whole(name, tmp_path):
    blank = cases.MODELS[name]()
    for tensor in blank.state_dict().values():
        tensor.zero_()
    blank.load_state_dict(STATE_DICTS[name])
    for model in (blank, diagres.load(FILES / f"{name}.safetensors"), pickle.loads(PICKLES[name])):
        torch.testing.assert_close(model.state_dict(), STATE_DICTS[name], rtol=0, atol=0)
        assert_released_outputs(model, name)
        diagres.save(model, tmp_path / "again")
        assert_released_outputs(diagres.load(tmp_path / "again"), name)


@pytest.mark.parametrize("name", ["linear", "auto", "feedback", "diagonalized", "classifier"])
def test_a_pickled_fit_resumes(name):
    old, new = pickle.loads(PICKLES[name]), cases.MODELS[name]()
    targets = cases.LABELS if name == "classifier" else cases.TARGETS
    for model in (old, new):
        model.partial_fit(cases.INPUTS.flip(1), targets)
    assert_near(old.predict(cases.INPUTS), new.predict(cases.INPUTS), 1e-4)
    assert_near(old.readout.weight, new.readout.weight, 1e-4)


@pytest.mark.parametrize("name", cases.MODULES)
@pytest.mark.filterwarnings("ignore:::lightning")
def test_lightning_checkpoints_open_and_resume(name):
    path, module = FILES / f"{name}.ckpt", cases.MODULES[name]()
    assert_released_outputs(type(module).load_from_checkpoint(path, weights_only=True), name)
    trainer = lightning.Trainer(max_epochs=2, enable_checkpointing=False, **QUIET)
    trainer.fit(module, cases.loader(module), ckpt_path=path)
    assert trainer.global_step == 4


@pytest.mark.parametrize("name", cases.RECURRENT)
def test_recurrent_layers_are_the_released_ones(name):
    record = torch.load(SECOND_RELEASE / "recurrent.pt", weights_only=False)[name]
    seeded = cases.as_if_trained(cases.RECURRENT[name]())
    loaded = cases.RECURRENT[name]()
    loaded.load_state_dict(record["state_dict"])
    opened = diagres.load(SECOND_RELEASE / f"{name}.safetensors")
    for rnn in (seeded, loaded, opened, record["module"]):
        assert list(rnn.state_dict()) == list(record["state_dict"])
        torch.testing.assert_close(rnn.state_dict(), record["state_dict"])
        for found, expected in zip(cases.recurrent_outputs(rnn), record["outputs"], strict=True):
            assert_near(found, expected, 1e-10 if found.dtype == torch.float64 else 2e-5)
