"""Decide whether a table writes one and a half as 1.5 or as 1,5."""

import re
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

from diagres._warnings import DataWarning, warn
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

    @property
    def winner(self) -> str | None:
        if not any(self.votes.values()):
            return None
        return "," if self.votes[","] > self.votes["."] else "."

    def add_column(self, column: "Series", separator: str) -> None:
        if column.dtype.kind == "f":  # which was read with a point, as its spelling left no doubt
            self.votes["."] += int((column.iloc[:_SAMPLE_CELLS].to_numpy() % 1 > 0).sum())
            return
        has_small_integers = any(map(spelling.is_small_integer, column.iloc[:_SAMPLE_CELLS]))
        for row, cell in _telling_cells(column).items():
            number = spelling.bare(spelling.without_flag(cell))
            marks = spelling.decimal_marks(number)
            if len(marks) == 1:
                self.votes[marks[0]] += 1
            elif marks and (mark := _MARK.search(number)):
                self.doubtful.setdefault(mark[0], _Example(row, cell))
                # Beside plain 987, a spreadsheet's 1.234 may be grouped, and anyone's 1.230 is.
                if has_small_integers and (separator == ";" or number.endswith("0")):
                    self.suggests_thousands = True


def decimal_mark(table: "DataFrame", separator: str, others: "DataFrame | None" = None) -> str:
    """The decimal mark of a DataFrame's cells. Raises if they read differently with each.

    Where neither they nor custom settle it, the ``others`` in their file may.
    """
    evidence = _gathered(table, separator)
    mark = evidence.winner or _mark_by_custom(evidence, separator)
    if mark is None and others is not None:
        mark = _gathered(others, separator).winner
    return mark or _doubtful_mark(evidence, separator)


def _gathered(table: "DataFrame", separator: str) -> _Evidence:
    evidence = _Evidence()
    for _, column in table.items():
        evidence.add_column(column, separator)
        if sum(evidence.votes.values()) >= _SAMPLE_CELLS:
            break
    return evidence


def _mark_by_custom(evidence: _Evidence, separator: str) -> str | None:
    """No cell settles it, so go by what such files usually mean, if that is safe."""
    with_comma = evidence.doubtful.get(",")
    if not with_comma:
        return None if evidence.suggests_thousands else "."
    if "." in evidence.doubtful:
        return None
    if separator == ";":  # which is chosen because the comma is taken
        return ","
    return "." if _POINT_CURRENCY.search(with_comma.cell[:2]) else None  # $1,234 or -$1,234


def _doubtful_mark(evidence: _Evidence, separator: str) -> str:
    """Between commas a decimal comma is rare, as it needs quotation marks. Elsewhere, ask."""
    example = evidence.doubtful.get(",") or evidence.doubtful["."]
    doubt = (
        f"row {example.row}: {example.cell!r} is ambiguous, as the mark may be a decimal or a "
        "thousands separator; set decimal to '.' or ','"
    )
    if separator != "," or "." in evidence.doubtful:
        raise ValueError(doubt)
    warn(DataWarning, f"{doubt}. It is read as thousands")
    return "."


def _telling_cells(column: "Series") -> "Series":
    """The first cells; or, if the marks start only further down, the first that have one."""
    first_cells = column.iloc[:_SAMPLE_CELLS]
    if _MARK.search("".join(first_cells)) or not _MARK.search("".join(column.to_numpy(object))):
        return first_cells
    return column[column.str.contains(_MARK.pattern)].iloc[:_SAMPLE_CELLS]
