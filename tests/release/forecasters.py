"""Forecasters that between them hold every kind of member, and the recorder of their files.

Commit 6a00175 wrote the files, by the command below. They must never be written again.

PYTHONPATH=RELEASE:RELEASE/kernels python tests/release/forecasters.py tests/release/6a00175
"""

import pickle
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

import diagres


class Case(NamedTuple):
    settings: dict
    series: Callable  # of a seed: 0 for the fit, and 1 for a new history of the same kind

    def blank(self):
        return diagres.Forecaster(**self.settings)

    def fitted(self):
        return self.blank().fit(self.series(0))


def seasonal_walks(seed, count, steps, period):
    rng = np.random.default_rng(seed)
    logs = rng.normal(0.01, 0.02, (count, steps)).cumsum(1) + rng.normal(0, 0.02, (count, steps))
    logs += rng.normal(0, 0.1, (count, period))[:, np.arange(steps) % period]
    return np.exp(logs + rng.normal(0, 2, (count, 1)))


def month_ends(seed):
    dates = pd.date_range("2019-01-31", periods=50, freq="ME")
    return pd.Series(seasonal_walks(seed, 1, 50, 12)[0], dates, name="sales")


def short_and_signed(seed):
    rng = np.random.default_rng(seed)
    return [rng.normal(size=steps).cumsum() for steps in (3, 9, 20)]


def quarterly_shops(seed):
    columns = {
        "unique_id": np.repeat([f"shop {number}" for number in range(64)], 48),
        "ds": np.tile(pd.date_range("2010-01-01", periods=48, freq="QS"), 64),
        "y": seasonal_walks(seed, 64, 48, 4).ravel(),
    }
    return pd.DataFrame(columns)


def damped_trends(seed):
    rng = np.random.default_rng(seed)
    steps = pd.DataFrame(rng.normal(size=(40, 84))).ewm(alpha=0.3).mean()
    return list(steps.cumsum().to_numpy().T)


def hourly_in_a_zone(seed):
    rng = np.random.default_rng(seed)
    hours = pd.date_range("2024-03-10", periods=700, freq="h", tz="Europe/Paris")
    weather = pd.Series(rng.normal(size=700)).rolling(6, 1).sum().to_numpy()
    return pd.Series(3 * np.sin(np.arange(700) * np.pi / 12) + weather, hours)


def sines(seed):
    time = np.arange(300) + 77 * seed
    return np.sin(0.2 * time) + np.sin(0.311 * time)


def rising_sines(seed):
    values = sines(seed) + 0.05 * np.arange(300)
    return pd.DataFrame({"a": values, "b": 2 - values}, pd.RangeIndex(1700, 2000, name="year"))


def logistic_map(seed):
    values = [0.3 + 0.1 * seed]
    for _ in range(399):
        values.append(3.8 * values[-1] * (1 - values[-1]))
    return np.array(values)


def mackey_glass(seed):
    return diagres.data.mackey_glass(600 + 50 * seed)[-600:, 0]


CASES = {
    "month_ends": Case({"horizon": 14}, month_ends),
    "short_and_signed": Case({"horizon": 5}, short_and_signed),
    "quarterly_shops": Case({"horizon": 4, "seed": 3}, quarterly_shops),
    "damped_trends": Case({"horizon": 3, "season": 1}, damped_trends),
    "hourly_in_a_zone": Case({"horizon": 6, "units": 8}, hourly_in_a_zone),
    "sines": Case({"horizon": 10, "units": 12, "seed": 1}, sines),
    "rising_sines": Case({"horizon": 5, "units": 12, "season": 1}, rising_sines),
    "logistic_map": Case({"horizon": 2, "units": 20, "features": "mixed"}, logistic_map),
    "mackey_glass": Case({"horizon": 12, "units": 16}, mackey_glass),
}


def outputs(model, case):
    """All that a user can ask of a fitted forecaster: the numbers, and the labels."""
    history = case.series(1)
    numbers = {
        "forecast": model.predict(),
        "interval": torch.stack(model.interval(0.9)),
        "new forecast": model.predict(history),
        "new interval": torch.stack(model.interval(0.5, history)),
    }
    labels = {
        "members": model.members,
        "period": model.period,
        "index": [str(label) for label in model.frame().index],
    }
    return {"numbers": numbers, "labels": labels}


def record(folder):
    records = {}
    for name, case in CASES.items():
        model = case.fitted()
        print(name, model.members, model.period)
        diagres.save(model, folder / f"forecaster_{name}.safetensors")
        records[name] = outputs(model, case)
        records[name]["state_dict"] = model.state_dict()
        records[name]["pickle"] = pickle.dumps(model)
    unfitted = diagres.Forecaster(3)
    records["unfitted"] = {"state_dict": unfitted.state_dict(), "pickle": pickle.dumps(unfitted)}
    torch.save(records, folder / "forecasters.pt")


if __name__ == "__main__":
    print("recording", diagres.__file__)
    record(Path(sys.argv[1]))
