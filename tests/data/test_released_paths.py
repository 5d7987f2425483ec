"""The reader's old modules do what they did. Each case is written as for the release."""

import numpy as np
import pytest

from diagres.data import cells, names, ordering, tables, text, timing


def open_sheet():
    table = text.parse(
        "k,year,v\na,2021,2\na,2020,1\nb,2020,3\nb,2021,4\n,Total,10", None, None, None
    )
    _, header = names.find(["v"], table.headers, 3)
    return tables.Sheet(table.cells, header, table)


def test_a_table_assembled_from_the_old_pieces():
    sheet = open_sheet()
    timed = ordering.find_times(own=sheet, given=[], dayfirst=None)
    stacked, keys = ordering.find_stack(own=sheet, timed=timed, series=None, chosen=[2])
    values, is_bad = cells.to_numbers(sheet.frame[2], ".")
    assert (stacked, list(keys), list(timed.times)) == ([0], list("aabb"), [2021, 2020, 2020, 2021])
    assert (values.tolist(), is_bad.any()) == ([2, 1, 3, 4], False)
    assert names.headers([(1, ["a", "b"])], remarks=[], data=[], width=2, is_spaced=False) == [
        ["a", "b"]
    ]


def test_the_old_methods_of_a_sheet():
    sheet = open_sheet()
    found = timing.find_time(sheet.frame, sheet.header, [], None, True)
    assert np.flatnonzero(sheet.totals(found.times)).tolist() == [4]
    with pytest.raises(ValueError, match="row 6, column 'year': 'Total' is not a date"):
        sheet.check_timed(found)
    assert ordering.find_disorder(own=sheet)[1][0] == "row 6 is left out as a total"
