"""The grid of a series' times, against pandas's calendar."""

import pickle

import numpy as np
import pandas as pd
import pytest

from diagres.data._reader.times import calendar
from diagres.data._reader.times.calendar import Step


def days(*spelt):
    return np.array(spelt, "M8[us]")


@pytest.mark.parametrize(
    ("frequency", "period"),
    {
        **{"D": 7, "B": 5, "W": 52, "28D": None, "2D": None},
        **{"MS": 12, "ME": 12, "QE": 4, "5MS": 1, "YS": 1},
        **{"h": 24, "15min": 96, "5min": 288, "7min": None, "min": None},
    }.items(),
)
def test_the_calendar_follows_pandas(frequency, period):
    times = pd.date_range("2019-11-30 09:30", periods=40, freq=frequency).to_numpy("M8[us]")
    step = calendar.find_step([times[:25]])
    assert step.period == period
    assert np.array_equal(step.following(times[:25], 15), times[25:])
    thinned = np.delete(times, [3, 4, 20])
    assert np.array_equal(step.completed(thinned), times)
    assert calendar.count_absent(step, [thinned, thinned[:5], times]) == 5


def open_times(frequency, is_open, weeks=5):
    times = pd.date_range("2024-01-03", "2025", freq=frequency)
    times = times[times < times[0] + pd.Timedelta(weeks=weeks)]
    return times[is_open(times)].to_numpy("M8[us]")


@pytest.mark.parametrize(
    ("frequency", "is_open", "periods"),
    [
        ("D", lambda t: t.day_of_week < 6, (6,)),
        ("D", lambda t: t.day_of_week.isin([0, 2, 4]), (3,)),
        ("D", lambda t: ~t.day_of_week.isin([4, 5]), (5,)),
        ("h", lambda t: t.hour >= 0, (24, 168)),
        ("h", lambda t: t.day_of_week < 5, (24, 120)),
        ("h", lambda t: t.hour.isin(range(9, 17)), (8, 56)),
        ("h", lambda t: t.hour.isin([22, 23, 0, 1]), (4, 28)),
        ("30min", lambda t: t.hour.isin([9, 10, 14]) & (t.day_of_week < 5), (6, 30)),
        ("h", lambda t: (t.hour >= 9) & (t.hour < np.where(t.day_of_week == 5, 13, 17)), (52,)),
    ],
)
def test_closed_hours_and_days_are_no_gaps(frequency, is_open, periods):
    times = open_times(frequency, is_open)
    past = times[:-4]
    step = calendar.find_step([np.delete(past, 4)])
    assert step.periods == periods
    assert np.array_equal(step.completed(np.delete(past, 4)), past)
    assert np.array_equal(step.following(past, 4), times[-4:])


def test_gaps_at_random_close_nothing():
    rng = np.random.default_rng(0)
    for share in (0.03, 0.1, 0.4):
        times = open_times("h", lambda t, share=share: rng.random(len(t)) > share, weeks=3)
        assert calendar.find_step([times]) == Step("microsecond", calendar.HOUR)


def test_weeks_that_a_holiday_moves_have_no_timetable():
    fridays = pd.date_range("2024-01-05", periods=40, freq="7D").to_numpy("M8[us]", copy=True)
    fridays[12] -= np.timedelta64(1, "D")
    assert calendar.find_step([fridays]) is None


def test_a_day_of_the_month_is_kept_where_the_month_has_it():
    times = days("2023-10-30", "2023-11-30", "2023-12-30")
    expected = [pd.Timestamp(times[-1]) + pd.DateOffset(months=count) for count in (1, 2, 3)]
    assert calendar.find_step([times]).following(times, 3).tolist() == expected


def test_numbers_go_on_by_their_step():
    times = np.array([1.0, 1.25, 1.5, 2.25])
    step = calendar.find_step([times, times[:1]])
    assert (step, step.period) == (Step("number", 0.25), None)
    assert step.following(times, 2).tolist() == [2.5, 2.75]
    assert step.completed(times).tolist() == [1, 1.25, 1.5, 1.75, 2, 2.25]


@pytest.mark.parametrize(
    ("times", "size"),
    [
        ([0, 100, 209, 309, 402], 100),  # jitter within a tenth of a step
        ([0, 100, 212, 312, 412], None),
        ([0, 1, 3, 6, 8], 1),  # most intervals hold absent times
        ([0, 1, 2, 22], 1),  # as sparse as three intervals may be
        ([0, 1, 2, 23], None),
        ([5], None),
    ],
)
def test_what_counts_as_a_grid(times, size):
    assert calendar.find_step([np.array(times)]) == (size and Step("number", size))


@pytest.mark.parametrize(
    ("times", "unit"),
    [
        (days("2024-01-31", "2024-02-29", "2024-03-28", "2024-04-30"), "month"),  # working days
        (days("2023-02-01", "2023-03-01"), "month"),  # four weeks apart, but only once
        (days("2024-01-01", "2024-02-15", "2024-03-31"), "microsecond"),
        (days("2024-01-04", "2024-01-05", "2024-01-08"), "weekday"),  # Thursday, Friday, Monday
        (days("2024-01-01", "2024-01-02", "2024-01-05"), "microsecond"),  # within one week
        (days("2024-01-04", "2024-01-05", "2024-01-06", "2024-01-09"), "microsecond"),
    ],
)
def test_the_unit_of_a_step(times, unit):
    assert calendar.find_step([times]).unit == unit


def test_a_step_that_the_release_pickled_opens():
    assert pickle.loads(b"cdiagres.data.calendar\nStep\n(Vmonth\nF3.0\ntR.") == Step("month", 3)
