"""Recognise the rows that sum others up. They have no time of their own."""

import re
from typing import TYPE_CHECKING

import numpy as np

from diagres.data._reader.cells import spelling
from diagres.data._reader.cells.numbers import to_numbers
from diagres.data._reader.cells.sheet import Sheet

if TYPE_CHECKING:
    from pandas import Series

_TOTAL = re.compile(
    r"\W*(?:(?:grand|sub|annual|year)[ -]?)?(?:total\w*|totaal|sum|summe|somme|suma|average|mean"
    r"|(?:ins)?gesamt\w*|итого|всего|合計|合计|总计)\b",
    re.IGNORECASE,
)
_MIN_ROWS = 3  # a total, and two rows for it to sum
_ROUNDING = 1e-3  # relative: a total is often computed before its terms are rounded for display


def is_total(cell: str) -> bool:
    return _TOTAL.match(cell) is not None


def find_totals(sheet: Sheet, times: np.ndarray | None) -> np.ndarray:
    """Mark the rows that have no time, and either say that they are totals or end and add up."""
    frame = sheet.frame
    found = np.zeros(len(frame), bool)
    if len(frame) < _MIN_ROWS:
        return found
    if times is None:
        found[-1] = _ends_with_lone_total(sheet)
        return found
    for position in np.flatnonzero(np.isnan(times)):
        row = sheet.spelt_row(frame.index[position])
        if any(map(is_total, row)):
            found[position] = True
        elif position == len(frame) - 1:
            numeric = [column for column in frame if spelling.is_number(row[column])]
            found[position] = any(_adds_up(frame[column]) for column in numeric)
    return found


def _ends_with_lone_total(sheet: Sheet) -> bool:
    """Without times, a word such as "mean" may be a label like any other, if other rows have it."""
    for column, cell in sheet.spelt_row(sheet.frame.index[-1]).items():
        if is_total(cell):
            return bool(sheet.frame[column].isin([cell]).sum() == 1)
    return False


def _adds_up(column: "Series") -> bool:
    """Whether the last number is the sum of those above. The decimal mark is not yet known."""
    readings = (to_numbers(column, decimal) for decimal in ".,")
    values = next((reading.values for reading in readings if not reading.is_bad.any()), None)
    if values is None or values[-1] == 0:
        return False
    return bool(np.isclose(np.nansum(values[:-1]), values[-1], rtol=_ROUNDING))
