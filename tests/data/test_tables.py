"""Files as people have them, with the values and times that they mean."""

import bz2
import gzip
import io
import re
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest

from diagres import DataWarning
from diagres.data import read_series, read_table


def dated(times, name="date"):
    return f"{name},v|" + "|".join(f'"{time}",{10 * i}' for i, time in enumerate(times, 1))


DAYS = pd.date_range("2024-02-27", periods=5)
MONTHS, HOURS = (pd.date_range("1999-10-01", periods=20, freq=f) for f in ("MS", "h"))


@pytest.mark.parametrize(
    ("times", "spelling"),
    [
        *(
            (DAYS, s)
            for s in ["%Y-%m-%d", "%m/%d/%Y", "%d/%m/%y", "%d.%m.%Y", "%Y/%m/%d", "%Y%m%d"]
        ),
        *((DAYS, s) for s in ["%b %d, %Y", "%d-%b-%y", "%A, %d %B %Y", "%Y年%m月%d日"]),
        *((MONTHS, s) for s in ["%Y-%m", "%b-%y", "%B %Y", "%YM%m", "%m/%Y", "%Y%m", "%m/%d/%Y"]),
        *((HOURS, s) for s in ["%Y-%m-%d %H:%M", "%d.%m.%Y %I:%M %p", "%Y-%m-%dT%H:%M:%SZ"]),
    ],
)
def test_dates_in_any_spelling_and_order(write, times, spelling):
    header, *rows = dated(times.strftime(spelling)).split("|")
    for order in (rows, rows[::-1], rows[1::2] + rows[::2]):
        table = read_table(write("|".join([header, *order])))
        assert list(table.index) == list(times)
        assert table["v"].tolist() == [10.0 * i for i in range(1, len(times) + 1)]
    with pytest.warns(DataWarning, match="not in order"):
        assert read_series(write("|".join([header, *order])))[0, 0] == 20


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("year,v|2024,30|2023,20|2022,10", {}, [10, 20, 30]),
        ("2024,30|2023,20|2022,10", {"separator": ","}, [10, 20, 30]),
        ("year,month,v|2024,Jan,30|2023,12,20|2023,Nov,10", {}, [10, 20, 30]),
        ("q,v|2024Q1,30|2023-Q4,20|Q3 2023,10", {}, [10, 20, 30]),
        ("date,time,v|13/1/2024,23:00,10|14/1/2024,1:00,30|14/1/2024,0:00,20", {}, [10, 20, 30]),
        ("at,v|2024-03-31T03:00+02:00,20|2024-03-31T01:00+01:00,10", {}, [10, 20]),
        ("timestamp,v|1700000060,20|1700000000,10", {}, [10, 20]),
        ("when,v|3,20|2,10", {"time": "when"}, [10, 20]),
        ("date,v|01/02/2024,20|02/01/2024,10", {"dayfirst": True}, [10, 20]),
        ("month,v|Jan 30,10|Jan 31,20|Feb 01,30|Feb 02,40|Feb 03,50", {}, [10, 20, 30, 40, 50]),
        ("year,v|2021,10|2022,20|2023,30|Total,60", {}, [10, 20, 30]),
        ("month,v|Jan,10|Feb,20|Mar,30|Total,60", {}, [10, 20, 30]),
        ("date,v|2024-01-01,10|2024-01-02,20|,30", {}, [10, 20]),
        ("date,v|2024-01-01,10|2024-01-02,20||Source: own survey, 2024, p. 3", {}, [10, 20]),
        ("date,v|2024-01-01,10|date,v|2024-01-02,20", {}, [10, 20]),
        (
            "date,v|2024-03-01,10|2024-03-02,20|2024-03-05,50",
            {"fill": "interpolate"},
            [10, 20, 30, 40, 50],
        ),
        ("date,v|2024-02-29,10|2024-03-01,20|2024-03-04,30", {"fill": "interpolate"}, [10, 20, 30]),
        (
            "date,v|2024-01-31,10|2024-02-29,20|2024-04-30,40",
            {"fill": "previous"},
            [10, 20, 20, 40],
        ),
        (
            "country,2021,2022,2023|Aland,10,11,12|Bland,20,21,22",
            {"columns": "aland"},
            [10, 11, 12],
        ),
        (
            "id,ds,y|a,2024-01-01,1|a,2024-01-02,2|b,2024-01-01,7|b,2024-01-02,8",
            {"series": "b"},
            [7, 8],
        ),
    ],
)
def test_time_is_understood(write, content, options, expected):
    assert read_table(write(content), **options).to_numpy().tolist() == [[v] for v in expected]


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("# flow in litres|1 7.5|2 7.6|3 7.7", {"columns": 1}, [7.5, 7.6, 7.7]),
        (
            "year  mean temp  rain|2021  9.5  700|2022  9.8  650",
            {"columns": "mean temp"},
            [9.5, 9.8],
        ),
        ("% year value|2021 9.5|2022 9.8", {"columns": "year"}, [2021, 2022]),
        ("date,v|,-|2024-01-01,1|2024-01-02,2", {"columns": "v"}, [1, 2]),
        ("time,temp|s,degC|0,4.5|1,5.5", {}, [4.5, 5.5]),
        (
            "Source,Survey||country,2021,2022|A,10,11|B,20,21",
            {"columns": "2022", "header": True},
            [11, 21],
        ),
        ('v|$10.50|"$1,100.00"|($2.00)|-$3', {}, [10.5, 1100, -2, -3]),
        ("year;v|2021;10,50 €|2022;1.100,00 €", {}, [10.5, 1100]),
        ("year,v|2021,USD 10.50|2022,USD 11.00", {}, [10.5, 11]),
        ("year,v|2021,1.5%|2022,-2%", {}, [1.5, -2]),
        ("year,v|2020,1|2021,***|2022,..|2023,:|2024,5", {"fill": "interpolate"}, [1, 2, 3, 4, 5]),
        ("v|4.5|-999.0|x|6", {"fill": "interpolate", "missing": [-999, "x"]}, [4.5, 5, 5.5, 6]),
        ("year,v,note,empty|2021,10,,|2022,20,2 late,|2023,30,,", {}, [10, 20, 30]),
        (
            "town,v,w|Old Town,1,1|New Town,,|Far Town,3,",
            {"columns": "v", "fill": "previous"},
            [1, 1, 3],
        ),
        ("v|1|# a remark, with commas|2||Source: us", {}, [1, 2]),
    ],
)
def test_both_readers_agree(write, content, options, expected):
    assert read_table(write(content), **options).to_numpy().tolist() == [[v] for v in expected]
    assert read_series(write(content), **options).tolist() == [[v] for v in expected]


@pytest.mark.parametrize(
    ("content", "columns", "message"),
    [
        ("# flow in litres|1 7.5|2 7.6|3 7.7", "flow", "no header, use positions"),
        ("# flow readings|1 7.5|2 7.6|3 7.7", "flow", "no header, use positions"),
        ("year mean temp rain|2021 9.5 700|2022 9.8 650", "temp", "no column 'temp'"),
        ("Rain in town|year temp snow|2021 9.5 700|2022 9.8 650", "rain", "no column 'rain'"),
        *(
            (f"v,w|1.5,1|{e},3|4.5,4", "v", "row 3")
            for e in ("###", "#NV", "#¡DIV/0!", "#ЗНАЧ!", "#YOK")
        ),
        ("v|1.5|#N/D|4.5", "v", "row 3"),
        ("v|$1|€2", "v", "row 3.*unit"),
        ("v,w|1,1|2021_01,2", "v", "row 3"),
        ("date,v|01/02/2024,1|01/03/2024,2", "v", "dayfirst"),
        (
            "date,v|2024-01-01,1|2024-01-02,2|2024-01-02,3",
            "v",
            "rows 3 and 4 are both for 2024-01-02",
        ),
        ("date,v|2024-01-01,1|,7|2024-01-03,2", "v", "row 3, column 'date'"),
        ('[{"a": 1}]', None, "JSON"),
    ],
)
def test_doubts_are_errors(write, content, columns, message):
    with pytest.raises(ValueError, match=message):
        read_table(write(content), columns)


@pytest.mark.parametrize("read", [read_table, read_series])
@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("v|4.5|-999|5.5", "missing to -999"),
        ("year,v|2020,1|2021,2|2024,3", "2 (times|dates) are absent"),
    ],
)
def test_doubts_that_warn(write, read, content, message):
    with pytest.warns(DataWarning, match=message):
        assert len(read(write(content))) == 3


def test_stacked_series(write):
    path = write("ds,shop,y|2024-01-02,a,2|2024-01-02,b,200|2024-01-01,a,1|2024-01-01,b,100")
    table = read_table(path)
    assert (table.index.names, table.loc["b", "y"].tolist()) == (["shop", "ds"], [100, 200])
    with pytest.warns(DataWarning, match="2024-01-01 is repeated"):
        assert read_series(path).flatten().tolist() == [2, 200, 1, 100]


def test_every_format_gives_the_same_table(write, monkeypatch):
    index = pd.date_range("2020-01-01", periods=420, name="day", unit="us")
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(420, 2)).round(9), index, ["a", "b"])
    text, book, archive = frame.to_csv().encode(), io.BytesIO(), io.BytesIO()
    with pd.ExcelWriter(book) as writer:
        frame[:1].to_excel(writer, sheet_name="Other")
        frame[::-1].to_excel(writer, sheet_name="Data", startrow=2)
    with zipfile.ZipFile(archive, "w") as file:
        file.writestr("table.csv", text)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text)))
    tables = [
        read_table(write(c)) for c in (gzip.compress(text), archive.getvalue(), frame.to_parquet())
    ]
    for table in [*tables, read_table("-"), read_table(write(book.getvalue()), sheet="data")]:
        pd.testing.assert_frame_equal(table, frame, check_freq=False, check_exact=True)
    for content in (gzip.compress(text), frame.to_parquet(), book.getvalue()):
        with pytest.raises(ValueError, match=r"damaged|cannot be read"):
            read_table(write(content[:-30]))


@pytest.mark.parametrize("level", range(1, 10))
def test_bzip2_of_any_level(write, level):
    assert read_series(write(bz2.compress(b"v\n1\n2\n", level))).tolist() == [[1], [2]]


def test_faults_far_into_a_long_file_are_found(write):
    rows = [f"{i},{i % 7}" for i in range(2000)]
    assert read_series(write("|".join(["t,v", *rows, "2000,1.5"])))[-1] == 1.5
    for bad, message in [
        ("2000,1,2", "row 2002 has 3 cells"),
        ('2000,"1', "row 2002 opens a quot"),
    ]:
        with pytest.raises(ValueError, match=message):
            read_series(write("|".join(["t,v", *rows, bad, "2001,1"])))


@pytest.mark.parametrize("ending", ["", "|,Total,1", "||Source: us", "|store,year,v"])
def test_long_files_take_the_same_forms(write, ending):
    rows = [
        f"{store},{2400 - i},{'NA' if i == 300 else i + 0.5}"
        for store in (7, 8)
        for i in range(400)
    ]
    table = read_table(write("|".join(["store,year,v", *rows]) + ending), fill="interpolate")
    assert table.loc["8", "v"].tolist() == [i + 0.5 for i in range(400)][::-1]


def outcome(path):
    try:
        return read_series(path, fill="previous")[-12:].tolist()
    except ValueError as error:
        return re.sub(r"row \d+", "row", str(error))


@pytest.mark.parametrize(
    ("header", "pattern"),
    [("a,b", "{},2.5"), ("a", "{}"), ("a b", "{} 2.5"), ("a;b", "{};2.5"), ("a,b", '"{}",2.5')],
)
def test_a_long_file_reads_as_a_short_one_does(write, header, pattern):
    """Only long files are read as floats, by other engines."""
    cells = [
        "NA",
        "nan",
        "NAN",
        "",
        " 7 ",
        "inf",
        "1e400",
        "0x10",
        "1_0",
        "+.5",
        "x",
        "0.1" + 30 * "3",
    ]
    odd = [pattern.format(cell) for cell in cells]
    for row in [*odd, *(row.replace("2.5", "NA") for row in odd[:4]), "", header]:
        rows = [pattern.format(i + 0.25) for i in range(410)]
        short, long = (
            outcome(write("|".join([header, *rows[start:-5], row, *rows[-5:]])))
            for start in (395, 0)
        )
        assert long == short, row


def test_a_row_of_gaps_in_a_long_file_is_reported(write):
    with pytest.raises(ValueError, match="row 602, column 'a' is missing"):
        read_series(write("|".join(["a,b", *600 * ["1.5,2.5"], "NA,NA", "1.5,2.5"])))
