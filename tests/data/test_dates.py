"""The exact time that each way of writing one stands for."""

import datetime

import numpy as np
import pandas as pd
import pytest

from diagres.data import read_series, read_table
from diagres.data._reader.cells import date_spelling
from diagres.data._reader.times import dates


@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        ("2024-03-05T10:20:30.25+05:30", "2024-03-05T04:50:30.25"),
        ("2024-03-05 22:15-0345", "2024-03-06T02:00"),
        ("2024-03-05T00:00+09:00", "2024-03-05"),
        ("5 March 2024 12:10 am", "2024-03-05T00:10"),
        ("March 5th, 2024 1:10:05 p.m.", "2024-03-05T13:10:05"),
        ("2024-Mar-05", "2024-03-05"),
        ("Mar-5-2024", "2024-03-05"),
        ("05MAR2024", "2024-03-05"),
        ("1 de enero de 2024", "2024-01-01"),
        ("14 juil. 2024", "2024-07-14"),
        ("3. März 2024", "2024-03-03"),
        ("Sept 2024", "2024-09-01"),
        ("99-03-05", "1999-03-05"),
        ("2024Q3", "2024-07-01"),
        ("2021-W10", datetime.date.fromisocalendar(2021, 10, 1)),
        ("2020W53", datetime.date.fromisocalendar(2020, 53, 1)),
    ],
)
def test_one_date(cell, expected):
    assert dates.parse([cell])[0] == np.datetime64(expected)


def test_two_digit_years_are_one_stretch_that_ends_within_ten_years():
    now = datetime.date.today().year
    for first, last in [(now - 95, now - 5), (now, now + 10), (now - 92, now - 89), (1997, 2002)]:
        years = list(range(first, last + 1))
        parsed = dates.parse([f"25.12.{year % 100:02}" for year in years])
        assert pd.DatetimeIndex(parsed).year.tolist() == years


def test_a_month_with_two_digits_is_a_day_or_a_year():
    assert dates.parse(["Jan 29", "Jan 30", "Jan 31", "Feb 01", "Feb 02"]) is None
    assert dates.parse(["Jan 19", "Feb 19", "Jan 20", "Feb 20"])[-1] == np.datetime64("2020-02-01")


def test_the_more_regular_order_wins_only_beyond_a_year():
    months = pd.date_range("2020-01-01", periods=30, freq="MS").delete(7)
    for spelling in ("%d/%m/%Y", "%m/%d/%Y"):
        assert dates.parse(list(months.strftime(spelling))).tolist() == list(months)
        with pytest.raises(dates.AmbiguousDatesError):
            dates.parse(list(months[5:14].strftime(spelling)))


NEW_YEAR = pd.date_range("2020-12-29", periods=6)
MINUTES = pd.date_range("2024-02-29 22:40", periods=6, freq="25min")
MONDAYS = pd.date_range("2020-12-14", periods=6, freq="7D")
QUARTERS = pd.date_range("2020-07-01", periods=6, freq="QS")
FRACTIONS = pd.date_range("2024-01-01", periods=6, freq="250ms")


@pytest.mark.parametrize(
    ("header", "times", "spell"),
    [
        ("year,month,day", NEW_YEAR, lambda time: f"{time:%Y,%m,%d}"),
        ("year,day", NEW_YEAR, lambda time: f"{time:%Y,%j}"),
        ("year,week", MONDAYS, lambda time: f"{time:%G,%V}"),
        ("year,quarter", QUARTERS, lambda time: f"{time.year},Q{time.quarter}"),
        ("year,month", QUARTERS, lambda time: f"{time:%Y,%B}"),
        ("year,month,day,hour,minute", MINUTES, lambda time: f"{time:%Y,%m,%d,%H,%M}"),
        ("date,hour,minute", MINUTES, lambda time: f"{time:%Y-%m-%d,%H,%M}"),
        ("date,hour", MINUTES, lambda time: f"{time:%Y-%m-%d %H:%M,%H}"),
        ("date,clock", MINUTES, lambda time: f"{time:%d.%m.%Y,%H:%M}"),
        ("timestamp", MINUTES, lambda time: f"{time.timestamp():.0f}"),
        ("time", FRACTIONS, lambda time: f"{time.timestamp() * 1000:.0f}"),
    ],
)
def test_times_from_numbers_and_from_several_columns(write, header, times, spell):
    rows = [f"{spell(time)},{value}.5" for value, time in enumerate(times)]
    table = read_table(write("|".join([f"{header},v", *reversed(rows)])))
    assert table["v"].to_dict() == {time: value + 0.5 for value, time in enumerate(times)}
    assert list(table) == ["v"]


@pytest.mark.parametrize(
    ("content", "index"),
    [
        ("date,v|250011,1|250012,2", [pd.Timestamp("2500-11-01"), pd.Timestamp("2500-12-01")]),
        ("date,v|202412,1|202413,2", [202412, 202413]),
        ("date,v|20240229,1|20240230,2", [20240229, 20240230]),
        ("date,v|202401.5,1|202402.5,2", [202401.5, 202402.5]),
        ("date,v|7,1|9,2", [7, 9]),
        ("timestamp,v|5000000000,1|5000000001,2", [5000000000, 5000000001]),
        ("t,v|5,1|7,2|9,3", [5, 7, 9]),
        ("hour,v|9,1|7,2|5,3", [5, 7, 9]),
        ("time,v|5.1,1|4.7,2|9.3,3", [0, 1, 2]),
        ("hour,v|22,1|23,2|0,3", [0, 1, 2]),
        ("1990,1.5|1991,2.5|1992,3.5|1993,4.5", [1990, 1991, 1992, 1993]),
        ("1990,1.5|1991,2.5", [0, 1]),
    ],
)
def test_which_numbers_are_times(write, content, index):
    assert list(read_table(write(content)).index) == index


@pytest.mark.parametrize("row", ["2023,13,1", "2023,0,1", "2023,2,29", "2023,,1"])
def test_parts_that_make_no_date_are_refused(write, row):
    with pytest.raises(ValueError, match=r"row 3, column 'year'.* is not a date"):
        read_table(write(f"year,month,day,v|2023,1,1,5|{row},6|2023,1,3,7"))


@pytest.mark.parametrize("word", ["output9", "market01", "setpoint12", "margin2024", "novel 12"])
def test_a_word_that_starts_like_a_month_is_none(word):
    assert not date_spelling.is_date(word)
    assert date_spelling.month_number(word) is None


@pytest.mark.parametrize(
    "names",
    [
        ("GEN01", "GEN02"),
        ("output9", "output10"),
        ("market01", "setpoint12"),
        ("margin2024", "v"),
        ("OUT-10", "set 20"),
        ("dec10", "v"),
    ],
    ids="/".join,
)
def test_names_that_resemble_months_name_their_columns(write, names):
    header = ",".join(names)
    for content in [
        f"date,{header}|2024-01-01,1,2|2024-01-02,3,4",
        f"Exported,on,2024-05-01|date,{header}|2024-01-01,1,2|2024-01-02,3,4",
        f"# date,{header}|2024-01-01,1,2|2024-01-02,3,4",
        f"{header}|1,2|3,4",
        f"{header}|2024-01-01,1,2|2024-01-02,3,4",
    ]:
        assert read_series(write(content)).tolist() == [[1, 2], [3, 4]]
        assert tuple(read_table(write(content))) == names


def test_such_names_are_still_dates_in_a_column_of_dates(write):
    table = read_table(write("mese,v|gen24,NA|feb24,2|mar24,3"), fill="previous")
    assert list(table.index) == list(pd.date_range("2024-01-01", periods=3, freq="MS"))


@pytest.mark.parametrize(
    ("first_row", "message"),
    [("Jan24", "row 2, column 'v' is missing"), ("Jan24,no,data", "row 2 has 3 cells")],
)
def test_a_damaged_row_that_starts_with_such_a_date_is_no_header(write, first_row, message):
    with pytest.raises(ValueError, match=message):
        read_series(write(f"month,v|{first_row}|Feb24,2|Mar24,3"))


def test_such_names_can_label_series(write):
    content = "date,unit,v|2024-01-01,GEN01,1|2024-01-01,GEN02,5|2024-01-02,GEN01,2"
    assert read_table(write(f"{content}|2024-01-02,GEN02,6")).loc["GEN02", "v"].tolist() == [5, 6]
