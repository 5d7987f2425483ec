"""Stacked series, totals, and the order of rows."""

import itertools

import numpy as np
import pytest

from diagres import DataWarning
from diagres.data import read_series, read_table


def test_shuffled_rows_return_to_their_series_and_times(write):
    rng = np.random.default_rng(0)
    keys = list(itertools.product("NS", "abc", range(2020, 2024)))
    values = dict(zip(keys, rng.normal(size=len(keys)), strict=True))
    rows = [f"{area},{kind},{year},{value}" for (area, kind, year), value in values.items()]
    table = read_table(write("|".join(["area,kind,year,v", *rng.permutation(rows)])))
    assert table.index.names == ["area/kind", "year"]
    for area, kind in itertools.product("NS", "abc"):
        expected = [(year, values[area, kind, year]) for year in range(2020, 2024)]
        assert list(table.loc[f"{area}/{kind}", "v"].items()) == expected


def test_series_without_times_keep_the_order_of_the_file(write):
    rows = [f"{'ab'[row % 2]},{row}" for row in range(60)]
    table = read_table(write("|".join(["k,v", *rows])), series="k")
    assert table.loc["b", "v"].to_dict() == dict(enumerate(range(1, 60, 2)))


@pytest.mark.parametrize(
    ("content", "levels"),
    [
        ("ticker,year,v|a,2020,1|a,2021,2|b,2022,3|b,2023,4", ["ticker", "year"]),
        ("ticker,year,v|a,2020,1|b,2021,2|c,2022,3|c,2023,4", ["year"]),
        ("k,ticker,t,v|x,a,0,1|x,a,1,2|y,b,0,3|y,b,1,4", ["ticker", "t"]),
        ("t,k,v|0,a,1|0,b,2|1,a,3|1,b,4|2,a,5|2,b,6", ["k", "t"]),
    ],
)
@pytest.mark.filterwarnings("ignore:.*end early")
def test_which_column_labels_the_series(write, content, levels):
    assert read_table(write(content)).index.names == levels


def test_a_remark_on_a_repeated_row_is_no_series(write):
    with pytest.raises(ValueError, match="rows 3 and 4 are both for 2021"):
        read_table(write("year,v,note|2020,1,a|2021,2,b|2021,2,again"))


def test_irregular_times_warn(write):
    with pytest.warns(DataWarning, match="the times in 't' are irregular"):
        assert list(read_table(write("t,v|0,1|1,2|2.5,3|3.2,4")).index) == [0, 1, 2.5, 3.2]


def test_a_last_row_without_a_time_is_a_total_only_if_it_adds_up(write):
    rows = "year,v|2020,100|2021,200|2022,300|"
    assert len(read_table(write(rows + ",600.5"))) == 3
    with pytest.raises(ValueError, match="row 5, column 'year'"):
        read_table(write(rows + ",601"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("year,v|2020,1|2021,2|Total,3", "row 4 is left out as a total"),
        ("v,year|1,2020|2,2021", r"the columns \['year'\] give the time"),
    ],
)
def test_file_order_says_how_it_differs(write, content, message):
    with pytest.warns(DataWarning, match=message):
        assert read_series(write(content))[:, 0].tolist() == [1, 2]
