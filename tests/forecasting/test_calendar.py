"""The forecaster on real calendars: early ends, absent days, opening hours and time zones."""

import argparse
import datetime
import pickle

import dateutil.tz
import numpy as np
import pandas as pd
import pytest

from diagres import DataWarning, Forecaster
from diagres.forecasting import command

DAYS = pd.date_range("2024-01-01", periods=12)


def test_a_series_that_ends_early_is_forecast_from_its_end():
    wide = pd.DataFrame({"old": [1.0] * 5 + [np.nan] * 7, "new": 2.0}, DAYS)
    stacked = pd.concat({name: column.dropna() for name, column in wide.items()})
    for table in (wide, stacked):
        with pytest.warns(DataWarning, match="old at 2024-01-05"):
            future = Forecaster(1).fit(table).frame()["forecast"]
        assert future.to_dict() == {("old", DAYS[5]): 1, ("new", pd.Timestamp("2024-01-13")): 2}


def future_of(values, times, horizon):
    model = Forecaster(horizon).fit(pd.Series(values, times))
    table = model.frame()
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(model)).frame(), table)
    return table["forecast"]


def test_absent_days_do_not_shift_the_season():
    days = pd.bdate_range("2024-01-01", periods=105)
    values = np.resize([10, 10, 10, 10, 30.0], 105)
    kept = np.delete(np.arange(100), [33, 71, 92, 94])
    with pytest.warns(DataWarning, match="4 times are absent"):
        future = future_of(values[kept], days[kept], 5)
    assert list(future.index) == list(days[100:])
    np.testing.assert_allclose(future, values[100:], rtol=1e-3)


def test_a_backtest_keeps_the_positions_of_its_history():
    model = Forecaster(2).fit(np.arange(12.0))
    with pytest.warns(DataWarning, match="1 times are absent.*skipped"):
        assert model.backtest(pd.Series(1.0, DAYS.delete(3)), 5).shape == (1, 5, 2)


@pytest.mark.parametrize("zone", [None, "America/New_York"])
def test_closed_hours_are_not_forecast(zone):
    hours = pd.date_range(
        "2024-02-24", "2024-03-11", freq="h", tz=zone
    )  # clocks change on the 10th
    hours = hours[hours.hour.isin(range(9, 17))]
    values = np.resize([5, 9, 14, 30, 22, 12, 9, 6.0], len(hours))
    future = future_of(values[:-8], hours[:-8], 8)
    assert list(future.index) == list(hours[-8:])
    np.testing.assert_allclose(future, values[-8:], rtol=1e-3)


@pytest.mark.parametrize("frequency", ["h", "D", "B", "MS"])
@pytest.mark.parametrize(
    "zone",
    [
        "Europe/Berlin",
        pytest.param(
            dateutil.tz.gettz("Europe/Berlin"),
            marks=pytest.mark.skipif(pd.__version__ < "3", reason="pandas 2 fails on some builds"),
        ),
        datetime.timezone(datetime.timedelta(hours=5.5), "India"),
    ],
)
def test_the_zone_and_its_clock_are_kept(frequency, zone):
    times = pd.date_range(end="2024-04-01 09:00", periods=48, freq=frequency, tz=zone)
    horizon = 36 if frequency == "h" else 4
    future = future_of(1.0, times[:-horizon], horizon)
    assert list(map(str, future.index)) == list(map(str, times[-horizon:]))


def test_a_short_history_keeps_the_opening_hours_of_the_fit():
    hours = pd.date_range("2024-01-01", "2024-01-15", freq="h")
    hours = hours[hours.hour.isin(range(9, 17))]
    trade = pd.Series(np.resize([5, 9, 14, 30, 22, 12, 9, 6.0], len(hours)), hours)
    model = Forecaster(4).fit(trade)
    assert model.predict(trade[-16:]).tolist() == model.predict(trade.to_numpy()[-16:]).tolist()


def test_days_that_are_even_in_utc_stay_so():
    times = pd.date_range("2024-03-25", "2024-10-30", tz="UTC").tz_convert("Europe/Berlin")
    assert list(future_of(1.0, times[:-6], 6).index) == list(times[-6:])


def test_each_series_keeps_its_own_zone():
    hours = pd.date_range("2024-01-01", periods=11, freq="h", tz="UTC")
    indices = [hours.tz_convert(zone) for zone in ("Europe/Berlin", "Asia/Tokyo")]
    table = Forecaster(2).fit([pd.Series(1.0, index[:9]) for index in indices]).frame()
    for row, index in enumerate(indices):
        assert list(map(str, table.loc[row].index)) == list(map(str, index[9:]))


def forecast_file(tmp_path, content, *arguments):
    (tmp_path / "in.csv").write_text(content)
    parser = argparse.ArgumentParser()
    command.add_arguments(parser)
    paths = [str(tmp_path / "in.csv"), "--output", str(tmp_path / "out.csv")]
    command.run(parser.parse_args([*paths, "--horizon", "1", *arguments]))
    return pd.read_csv(tmp_path / "out.csv")


@pytest.mark.parametrize(("offset", "written"), [("+09:00", "+09:00"), ("Z", "+00:00")])
def test_the_command_writes_the_offset(tmp_path, offset, written):
    rows = "".join(f"2024-01-01T0{hour}:00{offset},1\n" for hour in range(4, 10))
    assert forecast_file(tmp_path, f"at,v\n{rows}")["date"][0] == f"2024-01-01 10:00:00{written}"


def test_the_command_forecasts_every_row_of_a_wide_table(tmp_path):
    table = forecast_file(tmp_path, "sku,2024-01,2024-02,2024-03\nA,1,1,1\nB,5,5,5")
    found = table[["series", "date", "forecast"]].to_numpy().tolist()
    assert found == [["A", "2024-04-01", 1], ["B", "2024-04-01", 5]]


def test_the_command_sums_a_list_of_sales(tmp_path):
    rows = "".join(f"24-03-0{day},{item},2\n" for day in range(1, 7) for item in "aab")
    options = ["--repeats", "sum", "--step", "day", "--no-series", "--yearfirst"]
    table = forecast_file(tmp_path, f"date,item,v\n{rows}", *options)
    assert table[["date", "v"]].to_numpy().tolist() == [["2024-03-07", 6]]
