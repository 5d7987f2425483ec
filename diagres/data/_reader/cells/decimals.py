"""Decide whether a table writes one and a half as 1.5 or as 1,5."""

import re
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

from diagres.data._reader.cells import spelling

if TYPE_CHECKING:
    from pandas import DataFrame, Series

_SAMPLE_CELLS = 200  # from each column, and votes in all: enough to outvote a few damaged cells
_MARK = re.compile("[.,]")
_POINT_CURRENCY = re.compile("[$£¥₹]")  # of countries that write a decimal point


class _Example(NamedTuple):
    row: Hashable
    cell: str


@dataclass
class _Evidence:
    # How many cells are numbers with one mark only, such as 1.5 or 1.234,5.
    votes: dict[str, int] = field(default_factory=lambda: {".": 0, ",": 0})
    # The first cell that is a number either way, such as 1.234, by the mark that it holds.
    doubtful: dict[str, _Example] = field(default_factory=dict)
    suggests_thousands: bool = False

    def add_column(self, column: "Series", separator: str) -> None:
        has_small_integers = any(map(_is_small_integer, column.iloc[:_SAMPLE_CELLS]))
        for row, cell in _telling_cells(column).items():
            marks = spelling.decimal_marks(cell)
            number = spelling.bare(cell)
            if len(marks) == 1:
                self.votes[marks[0]] += 1
            elif marks and (mark := _MARK.search(number)):
                self.doubtful.setdefault(mark[0], _Example(row, cell))
                # Beside plain 987, a spreadsheet's 1.234 may be grouped, and anyone's 1.230 is.
                if has_small_integers and (separator == ";" or number.endswith("0")):
                    self.suggests_thousands = True


def decimal_mark(table: "DataFrame", separator: str) -> str:
    """The decimal mark of a DataFrame's cells. Raises if they read differently with each."""
    evidence = _Evidence()
    for _, column in table.items():
        evidence.add_column(column, separator)
        if sum(evidence.votes.values()) >= _SAMPLE_CELLS:
            break
    if any(evidence.votes.values()):
        return "," if evidence.votes[","] > evidence.votes["."] else "."
    return _mark_by_custom(evidence, separator)


def _mark_by_custom(evidence: _Evidence, separator: str) -> str:
    """No cell settles it, so go by what such files usually mean, if that is safe."""
    with_comma = evidence.doubtful.get(",")
    with_point = evidence.doubtful.get(".")
    if not with_comma and not evidence.suggests_thousands:
        return "."
    if with_comma and not with_point:
        if separator == ";":  # which is chosen because the comma is taken
            return ","
        if _POINT_CURRENCY.search(with_comma.cell[:2]):  # $1,234 or -$1,234
            return "."
    example = with_comma or evidence.doubtful["."]
    raise ValueError(
        f"row {example.row}: {example.cell!r} is ambiguous, as the mark may be a decimal or a "
        "thousands separator; set decimal to '.' or ','"
    )


def _telling_cells(column: "Series") -> "Series":
    """The first cells; or, if the marks start only further down, the first that have one."""
    first_cells = column.iloc[:_SAMPLE_CELLS]
    if _MARK.search("".join(first_cells)) or not _MARK.search("".join(column.to_numpy(object))):
        return first_cells
    return column[column.str.contains(_MARK.pattern)].iloc[:_SAMPLE_CELLS]


def _is_small_integer(cell: str) -> bool:
    """Too small to have a thousands separator."""
    return re.fullmatch(r"[-+]?\d{1,3}", spelling.bare(cell)) is not None
