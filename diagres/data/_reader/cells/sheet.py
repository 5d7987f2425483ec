"""A table whose header is settled: which of its columns hold values, and what those are."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from diagres._warnings import DataWarning, warn
from diagres.data._reader.cells import names, samples, spelling
from diagres.data._reader.cells.decimals import decimal_mark
from diagres.data._reader.cells.numbers import Numbers, to_numbers
from diagres.data._reader.gaps import Marker
from diagres.data._reader.layout.table import Table

if TYPE_CHECKING:
    from pandas import DataFrame, Series

_STARTS_AS_NUMBER = re.compile(r"\W*(\d|inf)", re.IGNORECASE)


@dataclass
class Sheet:
    frame: "DataFrame"  # the rows that still count, which keep their line numbers as others go
    header: list[str]  # empty names if the file has none
    table: Table
    missing: Sequence[Marker] = ()

    @property
    def has_header(self) -> bool:
        return bool(self.table.headers)

    def label(self, column: int) -> str:
        return self.header[column] or str(column)

    def labels(self, columns: list[int]) -> list[str]:
        return [self.label(column) for column in columns]

    def positions(self, columns: names.Columns) -> list[int]:
        headers = [self.header, *self.table.headers] if self.has_header else []
        return names.find(names.as_list(columns) or [], headers, len(self.header)).positions

    def spelt_row(self, number: int) -> "Series":
        """The cells of the row with this line number, as strings."""
        return self.frame.loc[[number]].apply(samples.spelt).iloc[0]

    def drop_rows(self, is_dropped: np.ndarray) -> None:
        if is_dropped.any():  # a copy of a long table takes time
            self.frame = self.frame[~is_dropped]

    def value_columns(self) -> list[int]:
        """All but dates, words and empty columns."""
        return [column for column in self.frame if self._holds_values(column)]

    def is_counter(self, column: int, kinds: set[str]) -> bool:
        """Whether a column has one of these names, and counts up."""
        if not self.has_header or names.kind(self.header[column]) not in kinds:
            return False
        cells = self.frame[column]
        if cells.dtype.kind != "f":
            cells = cells.str.replace(",", ".")
        counts = to_numbers(cells, ".").values
        return bool(np.isfinite(counts).all() and (np.diff(counts) > 0).all())

    def numbers(self, chosen: list[int], decimal: str | None) -> np.ndarray:
        """(rows, columns), with NaN for gaps and for the markers that are words."""
        frame = self.frame[sorted(set(chosen))]
        marker_words = [marker for marker in self.missing if isinstance(marker, str)]
        if marker_words:
            frame = frame.mask(frame.isin(marker_words), "")
        table = self.table
        decimal = decimal or table.decimal or decimal_mark(frame, table.separator, self.frame)
        values = np.empty((len(frame), len(chosen)))
        flagged = set(table.remarked)
        for position, column in enumerate(chosen):
            numbers = to_numbers(frame[column], decimal)
            if numbers.is_bad.any() and frame[column].dtype.kind != "f":
                flagged.update(frame.index[numbers.is_bad])
                numbers = to_numbers(frame[column].map(spelling.without_flag), decimal)
            if numbers.is_bad.any():
                raise self._bad_cell(column, numbers, decimal)
            values[:, position] = numbers.values
        if flagged:
            warn(
                DataWarning,
                f"the rows {names.listed(sorted(flagged))} have flags or remarks beside their "
                "values, which are left out; such values may be estimated or provisional",
            )
        return values

    def _bad_cell(self, column: int, numbers: Numbers, decimal: str) -> ValueError:
        row = self.frame.index[numbers.is_bad][0]
        cell = self.spelt_row(row)[column]
        if np.isfinite(numbers.values).any():
            advice = "correct it, leave it empty, or name it in missing"
        else:
            advice = "choose columns that hold numbers"
        return ValueError(
            f"row {row}, column {self.label(column)!r}: {cell!r} is not a finite number with the "
            f"decimal mark {decimal!r} and one unit; {advice}"
        )

    def _holds_values(self, column: int) -> bool:
        cells = self.frame[column]
        if cells.dtype.kind == "f":
            return bool(cells.notna().any())
        sample = samples.sample(cells)
        if not sample or samples.holds_dates(cells):
            return False
        if any(map(spelling.is_number, sample)):
            return True
        distinct = [cell for cell in cells.unique() if not spelling.is_gap(cell)]
        if _holds_quantities(cells, distinct):
            return True  # so that its bad cells are reported, and it is not dropped in silence
        if all(map(spelling.is_formula_error, distinct)):  # someone meant it to hold numbers
            warn(
                DataWarning,
                f"column {self.label(column)!r} is left out: it holds only spreadsheet errors "
                f"like {min(distinct)}",
            )
        return False


def _holds_quantities(column: "Series", distinct: list[str]) -> bool:
    """Whether a column has any number at all, or mostly the likes of "5 kg"."""
    quantities = [cell for cell in distinct if _STARTS_AS_NUMBER.match(cell)]
    if any(map(spelling.is_number, quantities)):
        return True
    return bool(column.isin(quantities).sum() > len(column) / 2)
