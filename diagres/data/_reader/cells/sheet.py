"""From a table's cells to its observations: which columns hold values, and which rows count."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from diagres._warnings import DataWarning, warn
from diagres.data._reader.cells import names
from diagres.data._reader.cells import spelling as cells
from diagres.data._reader.gaps import Marker
from diagres.data._reader.layout.text import Table
from diagres.data._reader.times import columns as timing
from diagres.data._reader.times import dates

if TYPE_CHECKING:
    from pandas import DataFrame, Series


@dataclass
class Sheet:
    """A table whose header is settled. Rows keep their line numbers as they are dropped."""

    frame: "DataFrame"
    header: list[str]
    table: Table
    missing: Sequence[Marker] = ()

    def label(self, column: int) -> str:
        return self.header[column] or str(column)

    def positions(self, columns: names.Columns) -> list[int]:
        headers = [self.header, *self.table.headers] if self.table.headers else []
        return names.find(names.as_list(columns) or [], headers, len(self.header))[0]

    def spelt_row(self, number: int) -> "Series":
        return self.frame.loc[[number]].apply(cells.spelt).iloc[0]

    def value_columns(self) -> list[int]:
        """All but dates, words and empty columns."""
        chosen = []
        for column, own in self.frame.items():
            if own.dtype.kind == "f":
                chosen += [column] if own.notna().any() else []
                continue
            some = cells.sample(own)
            if not some or timing.holds_dates(own):
                continue
            if any(map(cells.is_number, some)) or not self._holds_words(column):
                chosen.append(column)
        return chosen

    def numbers(self, chosen: list[int], decimal: str | None) -> np.ndarray:
        """(rows, columns), with NaN for gaps and markers."""
        frame, values = self.frame[sorted(set(chosen))], np.empty((len(self.frame), len(chosen)))
        if words := [marker for marker in self.missing if isinstance(marker, str)]:
            frame = frame.mask(frame.isin(words), "")
        decimal = decimal or self.table.decimal or cells.decimal_mark(frame, self.table.separator)
        for position, column in enumerate(chosen):
            values[:, position], bad = cells.to_numbers(frame[column], decimal)
            if bad.any():
                row, advice = (
                    frame.index[bad][0],
                    "correct it, leave it empty, or name it in missing",
                )
                if not np.isfinite(values[:, position]).any():
                    advice = "choose columns that hold numbers"
                raise ValueError(
                    f"row {row}, column {self.label(column)!r}: {self.spelt_row(row)[column]!r} "
                    "is not a "
                    f"finite number with the decimal mark {decimal!r} and one unit; "
                    f"{advice}"
                )
        return values

    def totals(self, times: np.ndarray | None) -> np.ndarray:
        """The rows that sum others up: they say so and have no time, or are last and add up."""
        frame, found = self.frame, np.zeros(len(self.frame), bool)
        timeless = [len(frame) - 1] if times is None else np.flatnonzero(np.isnan(times))
        for position in timeless if len(frame) > 2 else ():
            row = self.spelt_row(frame.index[position])
            words = [column for column, cell in row.items() if timing.is_total(cell)]
            if words and (times is not None or frame[words[0]].isin([row[words[0]]]).sum() == 1):
                found[position] = True
            elif position == len(frame) - 1 and times is not None:
                found[position] = any(_adds_up(frame[c]) for c in frame if cells.is_number(row[c]))
        return found

    def check_timed(self, found: timing.Timing) -> None:
        if (absent := np.isnan(found.times)).any():
            row = self.frame.index[absent][0]
            spelt = " ".join(self.spelt_row(row)[found.columns])
            raise ValueError(
                f"row {row}, column {self.label(found.columns[0])!r}: {spelt!r} is not a date or a "
                "time; correct or remove the row"
            )

    def is_counter(self, column: int, kinds: set[str]) -> bool:
        """Whether a column has one of these names, and counts up."""
        if not self.table.headers or names.kind(self.header[column]) not in kinds:
            return False
        numbers, _ = cells.to_numbers(
            own if (own := self.frame[column]).dtype.kind == "f" else own.str.replace(",", "."), "."
        )
        return bool(np.isfinite(numbers).all() and (np.diff(numbers) > 0).all())

    def _holds_words(self, column: int) -> bool:
        """Labels or remarks. A column of "5 kg", or with any number in it, is reported instead."""
        filled = [cell for cell in set(self.frame[column]) if not cells.is_gap(cell)]
        quantities = [cell for cell in filled if re.match(r"\W*(\d|inf)", cell, re.IGNORECASE)]
        is_mostly = self.frame[column].isin(quantities).mean() > 0.5
        if any(map(cells.is_number, quantities)) or is_mostly:
            return False
        if all(map(cells.is_formula_error, filled)):  # someone meant it to hold numbers
            message = f"it holds only spreadsheet errors like {min(filled)}"
            warn(DataWarning, f"column {self.label(column)!r} is left out: {message}")
        return True


def transposed(table: Table, wanted: Sequence[str | int]) -> Table:
    """Turn a table with one series in each row, under years or dates, if such a row is wanted."""
    header = (table.headers or [[]])[0]
    timed = [
        i
        for i, name in enumerate(header)
        if re.fullmatch(r"[12]\d{3}", name) or dates.is_date(name)
    ]
    keys = {names.key(name) for name in wanted if isinstance(name, str)}
    if len(timed) < 2 or not keys or keys & set(map(names.key, header)):
        return table
    frame = table.cells.apply(cells.spelt)
    for column in range(timed[0]):
        if keys <= set(map(names.key, frame[column])):
            rows = [[header[i], *frame[i]] for i in timed]
            turned = type(frame)(rows, [i + 1 for i in timed], dtype=object)
            return Table(turned, [["period", *frame[column]]], table.separator, table.decimal)
    return table


def _adds_up(column: "Series") -> bool:
    numbers, bad = min(
        (cells.to_numbers(column, mark) for mark in ".,"), key=lambda own: own[1].sum()
    )
    return (
        not bad.any()
        and numbers[-1] != 0
        and bool(np.isclose(np.nansum(numbers[:-1]), numbers[-1], 1e-3))
    )
