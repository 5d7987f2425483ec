"""Numbers, the names of columns, and gaps: each rule on both sides of its limit."""

import io
import re

import numpy as np
import pytest

from diagres import DataWarning
from diagres.data import read_series, read_table


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("a;b|1,234;7|1,5;7", [1.234, 1.5]),
        ("a;b|1,234;7|2,500;7", [1.234, 2.5]),
        ("a\tb|1.234\t7|2.500\t1,5", [1234, 2500]),
        ('a|"$1,234"|"$2,500"', [1234, 2500]),
        ('a|"12,34,567.5"|1', [1234567.5, 1]),
        ("a;b|1'234.5;7|2;7", [1234.5, 2]),
        ("a,b|$5,7|6,7|0%,7", [5, 6, 0]),
        ("a;b|" + 210 * "1;7|" + "2,5;7", [*210 * [1], 2.5]),
    ],
)
def test_numbers(write, content, expected):
    assert read_series(write(content))[:, 0].tolist() == expected


@pytest.mark.parametrize(
    ("content", "columns", "message"),
    [
        ("a;b|1,5;7|2,5;7|3.5;7", None, "row 4, column 'a': '3.5' is not a finite number"),
        ("a,b|5%,7|0.5,7", None, "row 3, column 'a': '0.5'"),
        ('a;b|1,5;7|"2|3";7', None, "row 3, column 'a'"),
        ("a;b|1;5 kg|2;6 kg|3;none yet", None, "row 2, column 'b': '5 kg'"),
        ("a,b|1,2", 2, "the columns are ['a', 'b'], or positions 0 to 1"),
        ("a,b|1,2", -3, "no column -3"),
        (",".join("abcdefghijklmn") + "|" + ",".join(14 * "1"), "z", "'l'] and 2 more, or"),
        ("a,b|1,|2,", "b", "column 'b' has no values"),
    ],
)
def test_errors(write, content, columns, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        read_series(write(content), columns)


@pytest.mark.parametrize(
    ("content", "columns", "expected"),
    [
        ("a,b,c|1,2,3", [-1, 0, "-3"], [3, 1, 1]),
        ("a,b|kW,%|1,2", "kw", [1]),
        ("step,v|1,5|2,6", None, [5]),
        ("id,v|2,5|1,6", None, [2, 5]),
        ("day|1|2", None, [1]),
        ("v,w|1,2024-01-01|2,5|3,6", "v", [1]),
    ],
)
def test_the_first_row_of_the_chosen_columns(write, content, columns, expected):
    assert read_series(write(content), columns)[0].tolist() == expected


def test_a_column_that_starts_late_is_read(write):
    rows = [f"1,{'' if row < 45 else 2}" for row in range(60)]
    path = write("|".join(["a,b", *rows]))
    assert read_table(path, fill="previous")["b"].first_valid_index() == 45
    with pytest.warns(DataWarning, match="45 values are made up"):
        assert read_series(path, fill="previous")[0].tolist() == [1, 2]


def test_full_width_letters_and_signs_become_ascii(write):
    assert list(read_table(write("ａ～,！ｚ|1,2"))) == ["a~", "!z"]


@pytest.mark.parametrize(
    ("values", "warns"),
    [
        ([-600, -999, 100], True),  # further than half the range of the others
        ([-700, -999, 100], False),
        ([0, 99999, 60000], True),
        ([0, 99999, 70000], False),
        ([0, -99.9, 5000], True),  # the only negative value
        ([-1, -99.9, 5000], False),
    ],
)
def test_a_usual_marker_warns_only_if_it_stands_apart(write, recwarn, values, warns):
    assert read_series(write("|".join(map(str, values))))[:, 0].tolist() == values
    assert [warning.category for warning in recwarn] == [DataWarning] * warns


def test_gaps_are_filled_as_a_loop_fills_them(write):
    rng = np.random.default_rng(0)
    values = rng.normal(size=40)
    known = np.sort(rng.choice(np.arange(2, 38), 20, replace=False))
    rows = [f"{row},{value if row in known else 'NA'}" for row, value in enumerate(values)]
    path = write("|".join(["t,v", *rows]))
    line = np.interp(range(40), known, values[known])
    held = np.array([values[max(known[known <= row], default=known[0])] for row in range(40)])
    zeros = np.where(np.isin(range(40), known), values, 0)
    is_inside = (np.arange(40) >= known[0]) & (np.arange(40) <= known[-1])
    for fill, expected in {"interpolate": line, "previous": held, "zero": zeros}.items():
        with pytest.warns(DataWarning, match=f"end early: .'v at {known[-1]}'"):
            table = read_table(path, fill=fill)
        np.testing.assert_allclose(table["v"], np.where(is_inside, expected, np.nan), rtol=1e-12)
        with pytest.warns(DataWarning, match="made up"):
            np.testing.assert_allclose(read_series(path, fill=fill)[:, 0], expected, rtol=1e-12)


@pytest.mark.parametrize("fill", [None, "previous"])
def test_a_column_that_ends_early_stays_empty(write, fill):
    path = write("date,old,new|2024-01-01,1,5|2024-01-02,2,6|2024-01-03,N/A,7|2024-01-04,,8")
    with pytest.warns(DataWarning, match="old at 2024-01-02"):
        table = read_table(path, fill=fill)
    np.testing.assert_array_equal(table.T, [[1, 2, np.nan, np.nan], [5, 6, 7, 8]])


@pytest.mark.parametrize(("bad", "message"), [(np.inf, "1 is infinite"), (np.nan, "'1' is miss")])
def test_a_bad_value_in_an_array_is_located(write, bad, message):
    content = io.BytesIO()
    np.save(content, [[1, 2], [3, 4], [5, bad]])
    with pytest.raises(ValueError, match=f"row 3, column {message}"):
        read_table(write(content.getvalue()))
