"""Files that can be read in more than one way: lists of events, wide tables, flags and markers."""

import numpy as np
import pandas as pd
import pytest

from diagres import DataWarning
from diagres.data import read_series, read_table

DAYS = pd.date_range("2024-03-01", periods=20)


def csv(**columns):
    return pd.DataFrame(columns).to_csv(index=False).encode()


@pytest.mark.parametrize(
    ("times", "spelling", "asks"),
    [
        (DAYS, "%y-%m-%d", True),
        (pd.date_range("2005", periods=20, freq="YS"), "%y-%m-%d", True),
        (pd.date_range("2023", periods=365), "%y-%m-%d", False),
        (pd.bdate_range("2023", periods=90), "%y/%m/%d", False),
        (pd.date_range("2020", periods=40, freq="MS"), "%y-%m-%d", False),
        (pd.date_range("1998", periods=60, freq="MS"), "%y.%m.%d", False),
        (pd.date_range("2001", periods=365), "%y-%m-%d", True),
        (DAYS, "%d.%m.%y", False),
        (DAYS, "%m/%d/%y", False),
        (pd.date_range("2001", periods=20, freq="YE"), "%d/%m/%y", False),
        (pd.date_range("2020", periods=40, freq="MS"), "%d/%m/%y", False),
    ],
)
def test_a_year_of_two_digits_may_come_first(write, times, spelling, asks):
    path = write(csv(date=times.strftime(spelling), v=range(len(times))))
    assert list(read_table(path, yearfirst=spelling[1] == "y").index) == list(times)
    assert read_series(path).flatten().tolist() == list(range(len(times)))
    if asks:
        with pytest.raises(ValueError, match="set yearfirst"):
            read_table(path)
    else:
        assert list(read_table(path).index) == list(times)


@pytest.mark.filterwarnings("ignore:.*absent")
def test_year_ends_need_not_be_complete_to_come_last(write):
    years = pd.date_range("2002", periods=8, freq="YE").delete([1, 4])
    assert list(read_table(write(csv(date=years.strftime("%d-%m-%y"), v=1))).index) == list(years)


def test_an_impossible_date_does_not_move_the_year(write):
    with pytest.raises(ValueError, match=r"row 4.*'29/02/23' is not a date"):
        read_table(write("date,v|27/02/23,1|28/02/23,2|29/02/23,5"))


@pytest.mark.parametrize(
    ("name", "values", "is_kept"),
    [
        ("day", 120 + np.arange(20), True),
        ("period", np.resize([8.5, 7.9, 9.1], 20), True),
        ("T", 20 + np.arange(20), True),
        ("index", 100 + np.arange(20) ** 1.5, True),
        ("hour", np.resize([7, 8, 6], 20), True),
        ("min", np.resize([3, 5, 4], 20), True),
        ("day", DAYS.day_of_year, False),
        ("day", DAYS.day_of_week + 1, False),
        ("week", DAYS.isocalendar().week.to_numpy(int), False),
        ("period", DAYS.strftime("%Y%m"), False),
        ("year", DAYS.year, False),
        ("t", np.arange(20) / 2, False),
        ("id", 500 + np.arange(20), False),
    ],
)
def test_a_column_is_dropped_only_if_it_says_the_time_again(write, name, values, is_kept):
    path = write(csv(date=DAYS, **{name: values}, v=1.5))
    assert read_table(path).columns.tolist() == [name] * is_kept + ["v"]
    assert list(read_table(path).index) == list(DAYS)
    assert read_series(path).shape == (20, 1 + (is_kept or name == "period"))


@pytest.mark.parametrize(
    "content", ["period,height|8.5,1|7.9,2|9.1,3", "year,day,night|2020,12,1|2021,14,2|2022,11,3"]
)
def test_a_measurement_is_no_time(write, content):
    table = read_table(write(content))
    assert (table.shape, table.iloc[:, 1].tolist()) == ((3, 2), [1, 2, 3])


@pytest.mark.parametrize("rows", [30, 390, 410, 900])
def test_the_length_of_a_file_does_not_change_its_numbers(write, rows):
    def path(*cells):
        return write("|".join(["t,v", *(f"{row},{cell}" for row, cell in enumerate(cells))]))

    for cells in (["987", "1.230"] * (rows // 2), ["987"] * rows + ["1.230"]):
        with pytest.raises(ValueError, match="ambiguous"):
            read_table(path(*cells))
    with pytest.warns(DataWarning, match="read as thousands"):
        assert read_table(path(*['"1,234"'] * rows))["v"].iloc[-1] == 1234
    assert read_table(path(*["7"] * rows, '"2,5"'))["v"].iloc[-1] == 2.5
    assert read_table(path(*["7"] * rows, "2.5"))["v"].iloc[-1] == 2.5
    beside_a_point = write("a,v|" + rows * '0.5,"1,234"|')
    assert read_table(beside_a_point, "v")["v"].iloc[-1] == 1234


MONTHS = list(pd.date_range("2024-01", periods=3, freq="MS"))


@pytest.mark.parametrize(
    ("header", "times"),
    [
        ("2024-01,2024-02,2024-03", MONTHS),
        ("Jan24,Feb24,Mar24", MONTHS),
        ("13.01.2024,14.01.2024,15.01.2024", list(pd.date_range("2024-01-13", periods=3))),
        ("2010,2015,2020", [2010, 2015, 2020]),
    ],
)
def test_time_across_the_top_turns_the_table(write, header, times):
    path = write(f"sku,kind,{header}|A,x,1,2,3|B,x,,6,7|Total,,1,8,10")
    table = read_table(path)
    assert (list(table.index), list(table), table.columns.name) == (times, ["A", "B"], "sku")
    np.testing.assert_array_equal(table.T, [[1, 2, 3], [np.nan, 6, 7]])
    assert read_table(path, "a")["A"].tolist() == read_table(path, series="A")["A"].tolist()
    assert read_series(path, "A").tolist() == [[1], [2], [3]]
    assert read_table(path, header.split(",")[1]).iloc[:, 0].tolist() == [2, 6]


@pytest.mark.filterwarnings("ignore:.*end early")
def test_rows_under_counted_names_are_series_of_any_length(write):
    path = write("id,V1,V2,V3,V4|A,1,2|B,5,6,7,8|C,9,10,11")
    with pytest.warns(DataWarning, match="each row is read as a series"):
        table = read_table(path)
    found = {name: column.dropna().tolist() for name, column in table.items()}
    assert found == {"A": [1, 2], "B": [5, 6, 7, 8], "C": [9, 10, 11]}
    assert read_table(path, "B")["B"].tolist() == [5, 6, 7, 8]


@pytest.mark.parametrize("read", [read_table, read_series])
@pytest.mark.parametrize("header", ["", "shop,mon,tue,wed|"])
def test_names_down_the_side_warn(write, read, header):
    path = write(f"{header}A,1,2,3|B,5,6,7")
    rows = np.array([[1, 2, 3], [5, 6, 7]])
    with pytest.warns(DataWarning, match="set across"):
        np.testing.assert_array_equal(read(path), rows)
    np.testing.assert_array_equal(read(path, across=False), rows)
    np.testing.assert_array_equal(read(path, across=True), rows.T)


@pytest.mark.parametrize("skies", [["rain"], ["rain", "sun", "sun", "mist"]])
@pytest.mark.parametrize("repeated", [[1], [1, 20, 33]])
def test_the_weather_does_not_part_series(write, skies, repeated):
    hours = pd.date_range("2024", periods=40, freq="h")
    sky = [*np.resize(skies, 40), *["fog", "mist", "hail"][: len(repeated)]]
    rows = pd.DataFrame({"time": [*hours, *hours[repeated]], "v": 6, "sky": sky})
    path = write(csv(**rows.sort_values("time")))
    with pytest.raises(ValueError, match="both for 2024-01-01T01:00; set repeats"):
        read_table(path)
    assert list(read_table(path, repeats="mean").index) == list(hours)


@pytest.mark.filterwarnings("ignore:.*end early")
@pytest.mark.parametrize(("name", "levels"), [("item", 2), ("phase", 1), ("month_name", 1)])
def test_series_may_follow_one_another(write, name, levels):
    path = write(csv(date=DAYS, **{name: ["B"] * 10 + ["A"] * 10}, v=1))
    assert read_table(path).index.nlevels == levels


@pytest.mark.parametrize("name", ["make", "k"])
def test_one_bad_row_does_not_hide_the_series(write, name):
    rows = "2024-01-01,A,1|2024-01-01,B,2|2024-02-01,A,3|2024-02-01,B,4|2024-02-01,B,5"
    with pytest.raises(ValueError, match=r"rows 5 and 6 .* in the series 'B'"):
        read_table(write(f"date,{name},v|{rows}"))


def test_a_new_product_is_a_series(write):
    path = write(csv(date=[*DAYS, DAYS[-1]], product=["old"] * 20 + ["new"], v=range(21)))
    assert read_table(path).loc["new", "v"].to_dict() == {DAYS[-1]: 20}


def test_exact_copies_are_dropped_unless_they_are_summed(write):
    path = write("date,v|2024-01-01,5|2024-01-02,6|2024-01-02,6|2024-01-03,7")
    with pytest.warns(DataWarning, match=r"rows \[4\] are exact copies"):
        assert read_table(path)["v"].tolist() == [5, 6, 7]
    assert read_table(path, repeats="sum")["v"].tolist() == [5, 12, 7]


@pytest.mark.parametrize("how", ["sum", "mean", "last"])
@pytest.mark.parametrize(
    ("step", "rule"), [("6h", "6h"), ("day", "D"), ("week", "W-MON"), ("month", "MS")]
)
def test_events_are_combined_as_pandas_resamples_them(write, how, step, rule):
    rng = np.random.default_rng(0)
    times = pd.Timestamp("2024") + pd.to_timedelta(rng.integers(0, 10**7, 150), "s")
    amounts = pd.Series(rng.integers(1, 9, 150), times, float)
    path = write(csv(at=times, paid=rng.choice(["cash", "card"], 150), amount=amounts.to_numpy()))
    expected = amounts.sort_index().resample(rule, label="left", closed="left").agg(how).ffill()
    found = read_table(path, repeats=how, step=step, fill=None if how == "sum" else "previous")
    assert found["amount"].to_dict() == pytest.approx(expected.to_dict())
    if (how, step) == ("sum", "day"):
        pd.testing.assert_frame_equal(read_table(path, repeats=how), found)


@pytest.mark.parametrize("days", [[0, 2, 4], [0, 3, 4], [0, 1, 19]])
def test_the_days_between_a_few_sales_are_zero(write, days):
    path = write(csv(order_id=[101, 107, 102], date=DAYS[days], amount=1))
    expected = np.isin(range(days[-1] + 1), days).tolist()
    assert read_table(path, repeats="sum").to_dict("list") == {"amount": expected}


def test_rare_sales_are_filled_with_zeros(write):
    table = read_table(write(csv(date=DAYS[[0, 1, 19]], v=1)), fill="zero")
    assert table["v"].tolist() == [1, 1, *[0] * 17, 1]


def test_rows_are_named_by_all_their_words_if_need_be(write):
    rows = ",Chad,15.4,0,1,2|North,Mali,17.5,3,4,5|South,Mali,12.6,3,4,6"
    table = read_table(write(f"Province,Country,Lat,1/22/20,1/23/20,1/24/20|{rows}"))
    assert table.iloc[0].to_dict() == {"Chad": 0, "North/Mali": 3, "South/Mali": 3}


def test_every_product_of_a_list_runs_to_its_end(write):
    path = write(csv(date=DAYS[[0, 0, 0, 1, 1, 3]], item=list("aababa"), v=[5, 7, 1, 3, 2, 9]))
    table = read_table(path, repeats="sum")["v"]
    assert (table["a"].tolist(), table["b"].tolist()) == ([12, 3, 0, 9], [1, 2, 0, 0])
    assert read_table(path, repeats="sum", series=False)["v"].tolist() == [13, 5, 0, 9]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("v|1|2", {"repeats": "sum"}, "needs a column that gives the time"),
        ("t,v|1,1|2,2", {"step": "day"}, "step needs repeats"),
        ("t,v|1,1|2,2", {"repeats": "sum", "step": "day"}, "step needs dates"),
        ("date,v|2024-01-01,1", {"repeats": "sum", "step": "fortnight"}, "step must be"),
        ("year,v|1,|1,1|2,2", {"repeats": "sum"}, "row 2, column 'v' is missing"),
        ("date,k,v|2024-01-01,a,1", {"time": ["date", "k"]}, "'k' cannot be used"),
        ("date,k,v|2024-01-01,48,1", {"time": ["date", "k"]}, "'k' cannot be used"),
        ("a,b|1,2|4,4|3,5 k", {}, "'5 k' is not a finite number"),
        ("a,b,tag|1,2,x|1,2,345,y|3,4,z", {}, "row 3 has 4 cells"),
    ],
)
def test_what_cannot_be_done_is_refused(write, content, options, message):
    with pytest.raises(ValueError, match=message):
        read_table(write(content), **options)


@pytest.mark.parametrize(
    ("header", "spelling", "frequency", "is_found"),
    [
        ("date;hr", "%Y-%m-%d;%H", "h", True),
        ("date;time", "%d/%m/%Y;%H.%M.%S", "30min", True),
        ("date;time", "%d/%m/%Y;%H%M", "30min", True),
        ("date;time", "%d/%m/%Y;%H.%M", "30min", True),
        ("date", "%d/%m/%Y %H.%M.%S", "30min", True),
        ("yyyy;mm", "%Y;%m", "MS", True),
        ("yy;mm", "%y;%m", "MS", True),
        ("Jahr;Monat;Tag", "%Y;%m;%d", "D", True),
        ("YY;MM;DD;hh;mm", "%Y;%m;%d;%H;%M", "30min", True),
        ("a;b;c;d", "%Y;%m;%d;%H", "h", False),
        ("a;b", "%Y%m%d;%H", "h", False),
    ],
)
def test_time_in_several_columns(write, header, spelling, frequency, is_found):
    times = pd.date_range("2024-03-13", periods=30, freq=frequency)
    path = write("|".join([f"{header};v", *(f"{time};2,5" for time in times.strftime(spelling))]))
    for options in [{"time": header.split(";")}] + [{}] * is_found:
        assert read_table(path, **options).to_dict() == {"v": dict.fromkeys(times, 2.5)}


def test_a_total_may_sum_the_parts_of_the_time_too(write):
    hours = "date,hr,v|2024-01-01,22,1|2024-01-01,23,2|Total,45,3"
    months = "yyyy,mm,v|2024,11,1|2024,12,2|Total,23,3"
    for content in (hours, months):
        assert read_table(write(content)).to_dict("list") == {"v": [1, 2]}


@pytest.mark.parametrize("separator", [" ", ","])
@pytest.mark.parametrize(
    "cells",
    [
        ["8.9", "7.9*", "9.5 Provisional"],
        ["8.9", "7.9 Provisional", "9.5 Provisional"],
        ["8.9e", "7.9(p)", "9.5#"],
        ["8.9*", "7.9#", "9.5# Provisional"],
    ],
)
def test_flags_and_remarks_warn_once(write, separator, cells):
    rows = [f"2020 {month} {cell}" for month, cell in enumerate(cells, 1)]
    with pytest.warns(DataWarning, match="flags or remarks") as caught:
        table = read_table(write("|".join(["yyyy mm tmax", *rows]).replace(" ", separator)))
    assert (table.to_dict("list"), len(caught)) == ({"tmax": [8.9, 7.9, 9.5]}, 1)


@pytest.mark.parametrize(
    ("values", "warns"),
    [
        ([2.6, -200, 2.2, -200], True),
        ([*range(0, 1500, 10), -200, -200], True),
        ([*range(-20, 35), 888, 888], True),
        ([*range(20, 50), -1, -1], True),
        ([*range(30), -1, -1], False),
        ([*range(100, 130), 0, 0], False),
        ([*range(30), 888], False),
        ([10, 11, 12, 13, 30] * 3, False),
    ],
)
def test_any_repeated_value_far_from_the_rest_warns(write, recwarn, values, warns):
    assert read_table(write(csv(v=values)))["v"].tolist() == values
    assert ["set missing" in str(warning.message) for warning in recwarn] == [True] * warns


@pytest.mark.parametrize("zone", ["Asia/Tokyo", "America/New_York", "Europe/Paris"])
def test_offsets_are_kept(write, zone):
    hours = pd.date_range("2024-03-01", "2024-04-10", freq="h", tz=zone)
    hours = hours[hours.hour.isin(range(9, 17))]
    table = read_table(write(csv(at=hours.delete(300), v=1)), fill="previous")
    assert list(map(str, table.index)) == list(map(str, hours))
