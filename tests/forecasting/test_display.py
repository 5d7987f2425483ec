"""Series in every form go in, and frames and plots with the right times come out."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from diagres import DataWarning, Forecaster
from tests.forecasting.series import seasonal, walk
from tests.helpers import assert_near

VALUES = seasonal(1, 12)[0]
HOURS = pd.date_range("2024-03-30 20:00", periods=14, freq="h", tz="Europe/Paris")  # clocks change
DAYS = pd.date_range("2024-03-25", periods=14, tz="Europe/Paris")
MONTHS = pd.date_range("2020-01-01", periods=14, freq="MS")


@pytest.mark.parametrize(
    ("index", "future"),
    [
        (HOURS[:12], HOURS[12:]),
        (DAYS[:12], DAYS[12:]),
        (MONTHS[:12].to_period(), MONTHS[12:]),
        (MONTHS[:12].strftime("%Y-%m-%d"), MONTHS[12:]),
        (pd.Index(range(1900, 1960, 5)), [1960, 1965]),
        (pd.Index(range(12, 0, -1)), [12, 13]),  # these and the next are labels, not times
        (pd.Index(list("abcdefghijkl")), [12, 13]),
    ],
)
def test_the_times_go_on(index, future):
    table = Forecaster(2, season=1).fit(pd.Series(VALUES, index)).frame(0.6)
    plain = Forecaster(2, season=1).fit(VALUES)
    assert list(table.index) == list(future)
    assert np.array_equal(table.T, [plain.predict(), *plain.interval(0.6)])


def test_long_frames_keep_their_names():
    data = seasonal(2, 20)
    times = pd.date_range("2020-03-31", periods=22, freq="QE")
    columns = {"unique_id": np.repeat(["b", "a"], 20), "ds": [*times[:20]] * 2, "y": data.ravel()}
    table = Forecaster(2).fit(pd.DataFrame(columns)).frame()
    assert list(table.index) == [(name, time) for name in "ba" for time in times[20:]]
    assert np.array_equal(table["forecast"], Forecaster(2, 4).fit(list(data)).predict().ravel())


def test_columns_are_sorted_by_time_and_may_start_late():
    late = np.append([np.nan] * 5, VALUES[:7])
    frame = pd.DataFrame({"when": MONTHS[:12], "a": VALUES, "b": late})[::-1]
    model = Forecaster(2).fit(frame)
    assert_near(model.predict(), Forecaster(2, 1).fit([VALUES, VALUES[:7]]).predict(), 0)
    assert list(model.plot(ax=Figure().subplots()).lines[2].get_xdata()) == list(MONTHS[5:12])


def test_absent_times_warn():
    with pytest.warns(DataWarning, match="2 times are absent"):
        Forecaster(2).fit(pd.Series(VALUES, MONTHS.delete([4, 7])))


@pytest.mark.parametrize(
    ("horizon", "period", "shown", "marker"),
    [(2, 1, 60, "."), (30, 1, 120, "None"), (2, 25, 75, ".")],
)
def test_a_plot_shows_the_recent_past_and_the_band(horizon, period, shown, marker):
    model = Forecaster(horizon, period).fit(walk(140))
    ax = model.plot(0.5, Figure().subplots())
    past, future = ax.lines
    assert np.array_equal(past.get_data(), [np.arange(140 - shown, 140), walk(140)[-shown:]])
    assert np.array_equal(future.get_data(), [140 + np.arange(horizon), model.predict()])
    assert (future.get_marker(), future.get_label()) == (marker, "forecast and 50% interval")
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert set(band) == set(np.concatenate(model.interval(0.5)))


@pytest.mark.parametrize(
    ("series", "message"),
    [
        ([1.0, 2], "at least 3"),
        ([1, np.nan, 2, 3], "step 1"),
        (np.ones((5, 4)), "as a list"),
        ([], "none"),
        (pd.Series(VALUES[:3], MONTHS[[0, 1, 1]]), "2020-02-01 00:00:00 is repeated"),
        (pd.Series(VALUES[:3], [[1, 2, 3]] * 3), "3 levels"),
    ],
)
def test_mistakes_are_named(series, message):
    with pytest.raises(ValueError, match=message):
        Forecaster(3).fit(series)
