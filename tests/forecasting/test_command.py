"""The numbers that ``diagres forecast`` prints and writes."""

import argparse
import csv
import warnings

import numpy as np
import pandas as pd
import pytest

from diagres import DiagresWarning, Forecaster, TooLargeError, _checks
from diagres.forecasting import _display, _report, command
from diagres.forecasting._panel import read_panel
from tests.forecasting.series import seasonal, tensors


def run(*arguments):
    parser = argparse.ArgumentParser()
    command.add_arguments(parser)
    command.run(parser.parse_args(map(str, arguments)))


def test_the_table_and_the_report(tmp_path, capsys):
    values = 1000 * seasonal(1, 40, seed=4)[0]
    quarters = pd.date_range("2010-01-01", periods=46, freq="QS", name="when")
    pd.Series(values, quarters[:40], name="sales").to_csv(tmp_path / "in.csv")
    run(tmp_path / "in.csv", "--horizon", 6, "--level", 0.6, "--output", tmp_path / "out.csv")

    table = pd.read_csv(tmp_path / "out.csv")
    assert list(table) == ["step", "sales", "date", "lower", "upper"]
    assert table["step"].tolist() == [1, 2, 3, 4, 5, 6]
    assert table["date"].tolist() == list(quarters[40:].strftime("%Y-%m-%d"))
    expected = Forecaster(6, 4).fit(values).frame(0.6)
    np.testing.assert_allclose(table[["sales", "lower", "upper"]], expected, rtol=1e-9)

    blind = Forecaster(6, 4).fit(values[:32])
    errors = []
    for end in range(32, 40):
        futures = [blind.predict(values[:end]), [values[end - 1]] * 6, [*values[end - 4 : end]] * 2]
        for ahead, actual in enumerate(values[end : end + 6]):
            errors.append([ahead, *(float(future[ahead]) - actual for future in futures)])
    errors = np.array(errors)
    heading, _, first, every, _ = capsys.readouterr().out.splitlines()
    assert heading.startswith("sales: 40 steps, season 4, Local;")
    for line, rows in [(first, errors[errors[:, 0] == 0]), (every, errors)]:
        rmse = np.sqrt(np.mean(rows[:, 1:] ** 2, 0))
        assert line.split()[-3:] == [f"{error:.4g}" for error in rmse]


@pytest.mark.parametrize(
    ("steps", "ending"), [(3, "too short to hold anything out"), (12, "1 to 2")]
)
def test_the_report_reaches_no_further_than_what_is_held_out(steps, ending, capsys):
    values = [5.0] * steps
    _report.print_report("x", Forecaster(9).fit(values))
    assert ending in capsys.readouterr().out.splitlines()[-1]


@pytest.mark.parametrize(
    ("scores", "winner"),
    [
        ((3, 2, 4), "naive"),
        ((3, 4, 2), "seasonal naive"),
        ((1, 2, 2), None),
        ((2 + 1e-7, 2, 3), None),
    ],
)
def test_a_better_naive_forecast_is_named(scores, winner):
    with warnings.catch_warnings(record=True, action="always", category=DiagresWarning) as caught:
        _report._warn_if_beaten(_report._Scores(*scores), tensors([[np.nan, -1000]])[0])
    named = [str(warning.message).partition(" forecast")[0] for warning in caught]
    assert named == ([f"the {winner}"] if winner else [])


@pytest.mark.parametrize(
    ("index", "time"),
    [
        (range(3), []),
        (range(7, 10), [10]),
        (pd.date_range("2024-01-01", periods=3, freq="min"), ["2024-01-01 00:03:00"]),
    ],
)
def test_several_series_are_written_with_harmless_names(index, time, tmp_path):
    frame = pd.DataFrame({"=a": [2.0] * 3, "b": [3.0] * 3}, index)
    panel = read_panel("x", frame)
    model = Forecaster(1).fit(frame)
    bands = model._bands(model._past(), 0.8)
    _display.write_rows(tmp_path / "out.csv", _display.as_rows(panel, bands, "y"))
    with open(tmp_path / "out.csv") as file:
        header, *rows = csv.reader(file, quoting=csv.QUOTE_NONNUMERIC)
    assert rows == [[1, 2, *time, 2, 2, "'=a"], [1, 3, *time, 3, 3, "b"]]
    assert (len(header), header[-3:]) == (len(rows[0]), ["lower", "upper", "series"])


def test_impossible_requests_are_refused(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(_checks, "_memory_limit", lambda device: 1e9)
    (tmp_path / "in.csv").write_text("a,b\n" + "1.5,2\n" * 9)
    with pytest.raises(TooLargeError, match=r"need 4\.0 GB"):
        run("in.csv", "--horizon", 10**6)
    with pytest.raises(ValueError, match="--units must be at most"):
        run("in.csv", "--units", 10**7)
    with pytest.raises(ValueError, match="choose one with --column"):
        run("in.csv")
