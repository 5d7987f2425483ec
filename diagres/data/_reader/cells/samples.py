"""Judge a column by a few of its cells, so that the cost does not grow with the file."""

import math
from typing import TYPE_CHECKING

from diagres.data._reader.cells import date_spelling, spelling

if TYPE_CHECKING:
    from pandas import Series

HEAD_ROWS = 50  # a column keeps one spelling, so its start shows it even among gaps and notes

# A column may change its content, or start late, so a sample also reaches to its end.
_LEADING_CELLS = 20
_SPREAD_CELLS = 30


def spelt(column: "Series") -> "Series":
    """A column as strings. In a long file, pandas has already read the plain numbers."""
    if column.dtype.kind != "f":
        return column
    return column.map(_spelt_number).astype(object)


def _spelt_number(number: float) -> str:
    return "" if math.isnan(number) else f"{number:.15g}"  # the digits that a float always keeps


def sample(column: "Series") -> list[str]:
    """Some cells that are not gaps, from the start and from all over; none only if all are gaps."""
    stride = len(column) // _SPREAD_CELLS + 1
    leading = _filled(column.iloc[:_LEADING_CELLS])
    spread = _filled(column.iloc[_LEADING_CELLS::stride])
    return [*leading, *spread] or _filled(column.drop_duplicates())


def _filled(column: "Series") -> list[str]:
    return [cell for cell in spelt(column) if not spelling.is_gap(cell)]


def holds_dates(column: "Series") -> bool:
    """Whether most of the first cells are dates or times of day."""
    if column.dtype.kind == "f":
        return False
    cells = sample(column.iloc[:HEAD_ROWS])
    return sum(map(date_spelling.is_date, cells)) > len(cells) / 2
