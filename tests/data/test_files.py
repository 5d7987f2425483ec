import importlib.util
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from diagres.data import read_series

CLEAN = "Température,Load\n1.5,-20\n2.25,1234.5\n0.125,7\n"
VALUES = [[1.5, -20], [2.25, 1234.5], [0.125, 7]]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
DATASETS = (
    Path(importlib.util.find_spec("statsmodels").origin).parent / "datasets"
)  # slow to import


def led_by(*firsts):
    return "".join(f"{a},{b}\n" for a, b in zip(firsts, CLEAN.splitlines(), strict=True))


SAME_TABLE = {
    **{
        name: CLEAN.encode(name)
        for name in ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]
    },
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "padded": CLEAN.replace(",", " , "),
    "semicolons": GERMAN,
    "spaces and decimal commas": GERMAN.replace(";", " "),
    "thousands": GERMAN.replace("1234", "1.234"),
    "quoted thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "declared": "sep=;\n" + GERMAN,
    "title": "Results of run 12\n\n" + CLEAN,
    "padded title": "Results,\n,\n" + CLEAN,
    "dated title": "Exported,2024-05-01\n" + CLEAN,
    "comments": "# by a logger\n# " + CLEAN.replace(",", " "),
    "units": CLEAN.replace("Load\n", "Load\ndegC,kW\n"),
    "empty rows": CLEAN.replace("\n", "\r\n\r\n,\r\n"),
    "old Mac": CLEAN.replace("\n", "\r"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "remarks": CLEAN.replace("\n", ",checked\n"),
    "full width": CLEAN.replace("1.5", "１．５"),
    "case": CLEAN.upper(),
    "minus sign": CLEAN.replace("-", "\u2212"),
    "index": led_by("", 0, 1, 2),
    "years": led_by("Year", 1990, 1991, 1992),
    "dates": led_by("when", "30.01.2024", "31.01.2024", "01.02.2024"),
    "timestamps": led_by("at", *(f"2024-01-0{day} 10:00:00" for day in (1, 2, 3))),
}


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, *arguments, **options):
        path = tmp_path / "series.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_series(path, *arguments, **options).tolist()

    return write_and_read


@pytest.mark.parametrize("name", SAME_TABLE)
def test_saved_forms_give_the_same_numbers(read, name):
    assert read(SAME_TABLE[name]) == VALUES
    assert read(SAME_TABLE[name], ["load", "température"]) == [row[::-1] for row in VALUES]


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        (CLEAN.partition("\n")[2], {}, VALUES),
        ("1\n2.5\n", {}, [[1], [2.5]]),
        ('Report\n2024-05-01\n""\nx\n1\n', {"columns": "x"}, [[1]]),
        ("x\n1,5\n2,25\n", {}, [[1.5], [2.25]]),
        ("a,b\n1,5\n2,25\n", {}, [[1, 5], [2, 25]]),
        ("1,5\n2,25\n", {"decimal": ","}, [[1.5], [2.25]]),
        ("1,5\n2,25\n", {"separator": ","}, [[1, 5], [2, 25]]),
        ("1 200\n2 300\n", {}, [[1, 200], [2, 300]]),
        ("2019,2020\n1.5,2\n", {"header": True, "columns": "2020"}, [[2]]),
        ("a,b\n1,4\n2,4\n3,NA\n4,8\n", {"fill": "interpolate", "columns": 1}, [[4], [4], [6], [8]]),
        ('a\n1\n""\n3\n', {"fill": "previous"}, [[1], [1], [3]]),
        ("вес,b\n1.5,2\n".encode("cp1251"), {"columns": "ВЕС", "encoding": "cp1251"}, [[1.5]]),
    ],
)
def test_other_layouts(read, content, options, expected):
    assert read(content, **options) == expected


@pytest.mark.parametrize(
    ("content", "columns", "message"),
    [
        ("", None, "no numbers"),
        ("a,b\n", None, "no numbers"),
        ("a,b\n1,2\n\n3,\n", None, "row 4, column 'b' is missing"),
        ("a,b\n1,2\n3,x\n4,5\n", None, "row 3, column 'b': 'x'"),
        ("a,b\noops,2\n3,4\n", None, "row 2, column 'a': 'oops'"),
        ("a,b\n1,2\nx,y\n3,4\n", None, "row 3, column 'a': 'x'"),
        ("a,b\n1,2\n3,inf\n", None, "row 3, column 'b': 'inf'"),
        ("a,b\n1,2\n3,4,5\n6,7\n", None, "row 3 has 3 cells"),
        ("a;b\n1,5;2\n2.5;3\n", None, "is not a finite number"),
        ("1,5\n2,25\n", None, "ambiguous"),
        ("a\n#DIV/0!\n1\n", None, "row 2: '#DIV/0!'"),
        ("a\nabout 2\n1\n2\n3\n", None, "row 2.*'about 2'"),
        ("a\tb\n1\t20\n2\t3.000\n", None, "'3.000' is ambiguous"),
        ("a\tb\n1,234\t2\n", None, "'1,234' is ambiguous"),
        ("a;b\n987;1\n1.234;2\n", None, "'1.234' is ambiguous"),
        ("d,a\n2024-01-01,1\n2024-01-02,2\nTotal,3\n", "a", "row 4, column 'd': 'Total'"),
        ("ab,AB\n1,2\n", "Ab", "ambiguous"),
        (CLEAN, "speed", "no column 'speed'.*Load"),
        (b"PK\x03\x04\x14\x00", None, "binary"),
    ],
)
def test_problems_are_named(read, content, columns, message):
    with pytest.raises(ValueError, match=message):
        read(content, columns)


def test_newest_first_warns(read):
    with pytest.warns(UserWarning, match="run backwards"):
        assert read("d,a\n2024-01-02,1\n2024-01-01,2\n") == [[1], [2]]


@pytest.mark.parametrize("error", ["#DIV/0!", "#NAME?", "#WERT!", "Err:502", "####"])
def test_a_column_of_spreadsheet_errors_warns(read, error):
    with pytest.warns(UserWarning, match="column 'ratio' is left out"):
        assert read(f"a,ratio\n1,{error}\n2,{error}\n") == [[1], [2]]


def test_numpy_and_pandas_files_are_exact(tmp_path):
    values = np.random.default_rng(0).standard_normal((50, 3)) * [1e-9, 1, 1e12]
    np.save(tmp_path / "a.npy", values)
    np.savetxt(tmp_path / "b.txt", values, header="x y z")
    pd.DataFrame(values).to_csv(tmp_path / "c.csv")
    for path in tmp_path.iterdir():
        assert np.array_equal(read_series(path), values)
    np.save(tmp_path / "a.npy", np.array([{}]))
    with pytest.raises(ValueError, match="pickles are never loaded"):
        read_series(tmp_path / "a.npy")


def test_real_files():
    sunspots = pd.read_csv(DATASETS / "sunspots/sunspots.csv")
    assert np.array_equal(
        read_series(DATASETS / "sunspots/sunspots.csv")[:, 0], sunspots.SUNACTIVITY
    )
    with pytest.raises(ValueError, match="row 8, column 'co2'"):
        read_series(DATASETS / "co2/co2.csv")
