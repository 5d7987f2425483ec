"""A table's cells, as its layout gives them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass
class Table:
    cells: "DataFrame"  # indexed by line number: strings, or floats in a long file's plain columns
    headers: list[list[str]]  # lines that may name the columns, the likeliest first
    separator: str
    decimal: str | None = None  # if the format fixes it
    remarked: Sequence[int] = ()  # the rows that had words after their last cell


def is_year(cell: str) -> bool:
    return re.fullmatch(r"[12]\d{3}", cell) is not None
