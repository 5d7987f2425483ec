"""Forecasters of commit 6a00175 open and predict as they did, and a seed still gives them."""

import pickle

import pytest
import torch

import diagres
from tests.helpers import ROOT, assert_near
from tests.release.forecasters import CASES, outputs

FOLDER = ROOT / "tests/release/6a00175"
RECORDS = torch.load(FOLDER / "forecasters.pt", weights_only=False)
each_case = pytest.mark.parametrize("name", CASES)


def assert_as_released(model, name, tolerance):
    found = outputs(model, CASES[name])
    assert found["labels"] == RECORDS[name]["labels"]
    for key, expected in RECORDS[name]["numbers"].items():
        assert_near(found["numbers"][key], expected, tolerance)


def test_the_records_hold_every_kind_of_member():
    ensembles = [RECORDS[name]["labels"]["members"] for name in CASES]
    assert set().union(*ensembles) == {"Local", "Pooled", "Direct", "ClosedLoop"}
    assert max(map(len, ensembles)) > 1


@each_case
def test_released_forecasters_open_whole(name, tmp_path):
    loaded = CASES[name].blank()
    loaded.load_state_dict(RECORDS[name]["state_dict"])
    opened = diagres.load(FOLDER / f"forecaster_{name}.safetensors")
    for model in (loaded, opened):
        assert_as_released(model, name, 1e-9)
    pytest.importorskip("numpy._core", reason="NumPy 1.26.0 cannot read the pickles of NumPy 2")
    unpickled = pickle.loads(RECORDS[name]["pickle"])
    diagres.save(unpickled, tmp_path / "again")
    for model in (unpickled, diagres.load(tmp_path / "again")):
        assert_as_released(model, name, 1e-9)


@each_case
def test_a_seed_gives_the_released_forecasts(name):
    """A new fit sizes its intervals in another way, but these series need no new member."""
    found = outputs(CASES[name].fitted(), CASES[name])
    assert found["labels"] == RECORDS[name]["labels"]
    for key in ("forecast", "new forecast"):
        assert_near(found["numbers"][key], RECORDS[name]["numbers"][key], 1e-7)


def test_an_unfitted_forecaster_opens():
    loaded = diagres.Forecaster(3).fit([1.0, 2, 3])
    loaded.load_state_dict(RECORDS["unfitted"]["state_dict"])
    for model in (loaded, pickle.loads(RECORDS["unfitted"]["pickle"])):
        with pytest.raises(diagres.NotFittedError):
            model.predict()


def test_a_fit_assembled_from_the_released_pieces():
    from diagres.forecasting import backtests, direct, local, packing, panel

    name = "hourly_in_a_zone"
    series = panel.read_panel("series", CASES[name].series(0))
    chosen = backtests.choose(series.values, local.Local(6, 24), [direct.Direct(6, 24)])
    rebuilt = backtests.Ensemble(chosen.local, chosen.members, chosen.growth, chosen.quantiles)
    expected = RECORDS[name]["numbers"]
    for ensemble in (pickle.loads(pickle.dumps(rebuilt)), packing.unpack(packing.pack(rebuilt))):
        upper = ensemble.forecast(series.ends()) + ensemble.half_widths(series.ends(), 0.9)
        assert_near(upper[0], expected["interval"][1], 1e-9)
