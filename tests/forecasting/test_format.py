"""The stored form of a forecaster: its names, its version, and what a bad one does."""

import copy
import dataclasses
import json
import pickle

import numpy as np
import pandas as pd
import pytest
import safetensors.torch
import torch

import diagres
from diagres import Forecaster
from diagres.forecasting import _format
from diagres.forecasting._members import Member
from tests.forecasting.series import seasonal


@pytest.fixture
def model():
    hours = pd.date_range("2024-01-01", periods=9, freq="h", tz="Asia/Tokyo")
    return Forecaster(2).fit(pd.Series(seasonal(1, 9)[0], hours, name="load"))


def contents(model):
    return safetensors.torch.load(model.state_dict()["_extra_state"].numpy().tobytes())


def as_bytes(content):
    return torch.frombuffer(bytearray(content), dtype=torch.uint8)


def test_the_stored_form_is_the_documented_one(model):
    tensors = contents(model)
    panel, fit, regression = json.loads(tensors["tree"].numpy().tobytes())
    assert tensors["version"].item() == 2
    assert (panel["class"], fit["class"], regression) == ("Panel", "Model", None)
    assert list(fit["fields"]) == ["dense", "sparse", "periods", "tidies"]
    ensemble = fit["fields"]["dense"]["fields"]
    assert list(ensemble) == ["local", "members", "growth", "quantiles", "skews", "power"]
    assert ensemble["local"]["fields"] == {"horizon": 2, "period": 1, "uses_ends": True}
    assert panel["fields"]["step"]["fields"] == {"unit": "microsecond", "size": 3600e6}
    assert np.array_equal(tensors[panel["fields"]["values"][0]["tensor"]], seasonal(1, 9)[0])


def test_every_field_of_every_member_is_stored():
    kinds = [cls for cls in Member.__subclasses__() if cls.__module__.startswith("diagres.")]
    assert len(kinds) >= 4
    for cls in kinds:
        stored = _format._RECORDS[cls.kind].fields.values()
        assert set(stored) == {field.name for field in dataclasses.fields(cls)}


def test_a_pickle_names_no_internal_class(model):
    content = pickle.dumps(model)
    assert content.count(b"diagres.") == content.count(b"diagres.forecasting.forecaster") == 1
    for twin in (pickle.loads(content), copy.deepcopy(model)):
        pd.testing.assert_frame_equal(twin.frame(), model.frame(), check_exact=True)


def test_a_newer_version_asks_for_an_upgrade(model, tmp_path, monkeypatch):
    with monkeypatch.context() as newer:
        newer.setattr(_format, "VERSION", 3)
        diagres.save(model, tmp_path / "model")
        state = model.state_dict()
        pickled = pickle.dumps(model)
    for load in (
        lambda: diagres.load(tmp_path / "model"),
        lambda: model.load_state_dict(state),
        lambda: pickle.loads(pickled),
    ):
        with pytest.raises(ValueError, match=r"version 3, newer .* \(2\); upgrade diagres"):
            load()


@pytest.mark.parametrize(
    ("old", "new"), [(b'"Local"', b'"Other"'), (b'"zone"', b'"area"'), (b"dtype", b"     ")]
)
def test_damage_is_reported_and_loses_nothing(model, old, new):
    expected = model.predict()
    damaged = model.state_dict()["_extra_state"].numpy().tobytes().replace(old, new)
    with pytest.raises(ValueError, match="damaged"):
        model.load_state_dict({"_extra_state": as_bytes(damaged)})
    assert torch.equal(model.predict(), expected)


def test_another_horizon_is_refused(model):
    with pytest.raises(ValueError, match="horizon 2, not 3"):
        Forecaster(3).load_state_dict(model.state_dict())
