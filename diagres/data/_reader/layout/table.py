"""A table's cells, as its layout gives them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from diagres import _checks
from diagres.data._reader.cells import date_spelling, names, samples

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass
class Table:
    cells: "DataFrame"  # indexed by line number: strings, or floats in a long file's plain columns
    headers: list[list[str]]  # lines that may name the columns, the likeliest first
    separator: str
    decimal: str | None = None  # if the format fixes it


def is_year(cell: str) -> bool:
    return re.fullmatch(r"[12]\d{3}", cell) is not None


def transposed(table: Table, wanted: Sequence[str | int]) -> Table:
    """Turn a table with one series in each row, under years or dates, if such a row is wanted."""
    header = table.headers[0] if table.headers else []
    periods = [
        column for column, name in enumerate(header) if is_year(name) or date_spelling.is_date(name)
    ]
    wanted_keys = names.keys_of(wanted)
    if len(periods) < 2 or not wanted_keys or wanted_keys & names.keys_of(header):
        return table

    frame = table.cells.apply(samples.spelt)
    for label_column in range(periods[0]):
        labels = list(frame[label_column])
        if wanted_keys <= names.keys_of(labels):
            rows = [[header[column], *frame[column]] for column in periods]
            row_numbers = [column + 1 for column in periods]
            pandas = _checks.import_extra("pandas", "data")
            cells = pandas.DataFrame(rows, row_numbers, dtype=object)
            return Table(cells, [["period", *labels]], table.separator, table.decimal)
    return table
