"""Turn a column of cells into floats. Python's `float` does it, as it is correctly rounded."""

import contextlib
import re
from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from diagres.data._reader.cells import spelling

if TYPE_CHECKING:
    from pandas import Series

_THOUSANDS_SEPARATORS = {  # by decimal mark
    ".": re.compile(f",|{spelling.GROUPING_SPACE}"),
    ",": re.compile(rf"\.|{spelling.GROUPING_SPACE}"),
}


class Numbers(NamedTuple):
    values: np.ndarray  # NaN for a gap, and infinite for a bad cell
    is_bad: np.ndarray  # neither a finite number nor a gap


def to_numbers(column: "Series", decimal: str) -> Numbers:
    """Read a column with this decimal mark. A cell in another unit than those above it is bad."""
    values = column.to_numpy() if column.dtype.kind == "f" else _all_at_once(column, decimal)
    if values is None:
        codes, distinct = column.factorize()
        values = np.array(_one_by_one(list(distinct), decimal))[codes]
    return Numbers(values, np.isinf(values))


def _all_at_once(column: "Series", decimal: str) -> np.ndarray | None:
    """The fast way, for a column of nothing but plain numbers and gaps. None for any other."""
    cells = column.to_numpy(object)
    text = "\n".join(cells)
    has_line_breaks = text.count("\n") >= len(cells)
    # `float` would take 2021_01 for a number, and a thousands point for a decimal one.
    if has_line_breaks or "_" in text or (decimal != "." and "." in text):
        return None
    if decimal != ".":
        cells = np.array(text.replace(",", ".").split("\n"), object)
    with contextlib.suppress(ValueError):
        return cells.astype(float)
    with contextlib.suppress(ValueError):
        return np.where(column.isin(spelling.GAP_SPELLINGS), "nan", cells).astype(float)
    return None


def _one_by_one(cells: Iterable[str], decimal: str) -> list[float]:
    numbers = []
    column_unit = None  # until a number shows it; "" while the numbers have none
    for cell in cells:
        number = _to_number(cell, decimal)
        if number is None:
            is_gap = spelling.is_gap(cell) or spelling.is_gap(spelling.bare(cell))  # or "$ -"
            number = np.nan if is_gap else np.inf
        elif number != 0:  # zero is the same in every unit
            unit = spelling.unit(cell)
            if column_unit is not None and _units_clash(unit, column_unit):
                number = np.inf
            else:
                column_unit = column_unit or unit
        numbers.append(number)
    return numbers


def _to_number(cell: str, decimal: str) -> float | None:
    number = spelling.bare(cell)
    if not spelling.NUMBERS[decimal].fullmatch(number):
        return None
    ungrouped = _THOUSANDS_SEPARATORS[decimal].sub("", number)
    return float(ungrouped.replace(",", "."))


def _units_clash(first: str, second: str) -> bool:
    """A currency is often written on some rows only, but 0.5 beside 5% may well mean 50%."""
    if first == second:
        return False
    return bool(first and second) or "%" in (first, second)
