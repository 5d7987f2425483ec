"""Where a table starts and ends, and which line names its columns."""

import io

import openpyxl
import pandas as pd
import pytest

from diagres.data import read_series, read_table
from diagres.data._reader.layout import text

ROWS = [[1.5, 2], [3.5, 4]]


@pytest.mark.parametrize(
    ("content", "names", "values"),
    [
        ("Title|Run,7|Made,2024-05-01|a,b|1.5,2|3.5,4", "ab", ROWS),
        ("Run,7|1,2,3,4|5,6,7,8", "0123", [[1, 2, 3, 4], [5, 6, 7, 8]]),
        ("x,1.5,2|y,3.5,4", "12", ROWS),
        ("k,a,b|x,1.5,2|y,3.5,4", "ab", ROWS),
        ("k,a,b,|x,1.5,2|y,3.5,4", "ab", ROWS),
        ("a b|s kW|1.5 2|3.5 4", "ab", ROWS),
        ("s,kW||a,b|1.5,2|3.5,4", "ab", ROWS),
        ("a,b||s,kW|1.5,2|3.5,4", ["s", "kW"], ROWS),
        ("x,y|a,kW|1.5,2|3.5,4", "xy", ROWS),
        ("x,y|b,kW|1.5,2|3.5,4", ["b", "kW"], ROWS),
        ("Title|date,a,b|-,-,-|2024-01-01,1.5,2|2024-01-02,3.5,4", "ab", ROWS),
        ("a b|x 1.5 2|y 3.5 4", "ab", ROWS),  # as R writes it
        ("a b c|1 5 6 7|2 5 6 7|3 5 6 7|4 5 6 7", "abc", 4 * [[5, 6, 7]]),
        ("Title|x,1.5|y,3.5", "1", [[1.5], [3.5]]),
        ("# one|# two|# a b|1.5 2|# c d|3.5 4", "ab", ROWS),
        ("Title|0,1,2|1.5,2.5,3.5", "012", [[0, 1, 2], [1.5, 2.5, 3.5]]),
        (",0,1|0,1.5,2|1,3.5,4", "01", ROWS),
        ("k,2020,2021,2022,2023|x,1,2,3,4", "x", [[1], [2], [3], [4]]),
        ("x,2020,2021|y,1,2", "12", [[2020, 2021], [1, 2]]),
        ("Title|a|1.5|3.5", "a", [[1.5], [3.5]]),
        ("Title||run 2|1.5|3.5", ["run 2"], [[1.5], [3.5]]),
        ("run 2|1.5|3.5", ["run 2"], [[1.5], [3.5]]),
        ("Title|a,b|1,5|2,25", "ab", [[1, 5], [2, 25]]),
        ("Title, by us|a|1,5|2,25", "a", [[1.5], [2.25]]),
        ("a,b|7, .5|9, .25", "ab", [[7, 0.5], [9, 0.25]]),
        ("a;b|1,5;2|3,5;4", "ab", ROWS),
        ("a,b,note|1.5,2,x;1|3.5,4,y", "ab", ROWS),
        ("k;v|run 1000 of 2000 done;5|run 1001 of 2000 done;6", "v", [[5], [6]]),
        ("1 5 6|2 7 8", "012", [[1, 5, 6], [2, 7, 8]]),
        ('a,b,note|1.5,2,"two|lines"|3.5,4,', "ab", ROWS),
        (30 * "|" + 'a,b,note|1.5,2,"two|lines"|3.5,4,', "ab", ROWS),
        ("a,b|1.5,2|3.5,4|Provisional figures", "ab", ROWS),
        ("a,b|1.5,2|3.5,4||Notes" + 20 * "|More", "ab", ROWS),
        ("a,b|1.5,2|3.5,4|##########!!!", "ab", ROWS),
        ("a,b|1.5,2|3.5,4|Total,6", "ab", ROWS),
    ],
)
def test_the_header_and_the_rows(write, content, names, values):
    table = read_table(write(content))
    assert (list(table), table.to_numpy().tolist()) == (list(names), values)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("0,1|1.5,2.5|3.5,4.5", "row 1 is ambiguous: it may be data or column numbers"),
        ("Title|a|about 2|1|3", "row 3: 'about 2' is ambiguous"),
        ("a,b|1,2|3,4|oops", "row 4, column 'a': 'oops'"),
        ("a|1|2|not known", "row 4, column 'a': 'not known'"),
        ("a|1|#DIV/0!|2", "row 3, column 'a': '#DIV/0!'"),
        ("# one||# two|a,b|# three|1,2|3,x", "row 7, column 'b'"),
        ('a,b|1,2|3,"x|' + 25 * "4,5|", "row 3 opens a quotation"),
        ("a,b|" + 410 * "1,2|" + '3,"x|' + 25 * "4,5|" + '6,y"', "row 412 opens a quotation"),
    ],
)
def test_errors_name_their_row(write, content, message):
    with pytest.raises(ValueError, match=message):
        read_table(write(content))


def test_a_header_below_a_long_preamble_is_found(write):
    table = read_table(write(500 * "# a remark|" + "# a,b|" + 450 * "1.5,2|"))
    assert (list(table), len(table)) == (["a", "b"], 450)


@pytest.mark.parametrize(("rows", "kinds"), [(20, "OO"), (450, "Of")])
def test_only_a_long_text_takes_the_fast_way_to_floats(rows, kinds):
    table = text.parse("date,v\n" + rows * "2024-01-01,1.5\n", None, None, None)
    assert [dtype.kind for dtype in table.cells.dtypes] == list(kinds)


def test_rows_under_periods_are_turned(write):
    path = write("k,2021,2022,2023|x,1,2,3|y,4,,6")
    assert read_table(path, "x")["x"].to_dict() == {2021: 1, 2022: 2, 2023: 3}
    with pytest.raises(ValueError, match="row 3, column 'y' is missing"):
        read_table(path, "y")


def test_a_sheet_is_read_as_it_is_shown(write):
    book = openpyxl.Workbook()
    for row in [["share", "v"], [0.015, 2], [0.25], [0.5, 4]]:
        book.active.append(row)
    for cell in book.active["A"]:
        cell.number_format = "0.0%"
    content = io.BytesIO()
    book.save(content)
    found = read_series(write(content.getvalue()), fill="interpolate")
    assert found.tolist() == [[1.5, 2], [25, 3], [50, 4]]


def test_the_rows_of_parquet_count_from_one(write):
    with pytest.raises(ValueError, match="row 2, column 'v' is missing"):
        read_table(write(pd.DataFrame({"v": [1, None, 3]}).to_parquet()))
