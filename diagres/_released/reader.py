"""Released names of the file reader's modules, which are now the stages in `data._reader`."""

from collections.abc import Sequence
from types import ModuleType

import numpy as np

from diagres._released import Contents
from diagres.data._reader import gaps
from diagres.data._reader.cells import (
    across,
    date_spelling,
    decimals,
    names,
    numbers,
    samples,
    spelling,
)
from diagres.data._reader.cells.sheet import Sheet
from diagres.data._reader.layout import body, footer, lines, table, text
from diagres.data._reader.layout.headers import find_headers
from diagres.data._reader.open import content, formats
from diagres.data._reader.series import labels, order
from diagres.data._reader.times import calendar, columns, dates, rows, totals
from diagres.data._reader.times.columns import Timing

NumberedCells = tuple[int, list[str]]

# Functions whose arguments had other names or plainer types.


def headers(
    above: Sequence[NumberedCells],
    remarks: Sequence[NumberedCells],
    data: list[list[str]],
    width: int,
    is_spaced: bool,
) -> list[list[str]]:
    titles = [lines.Row(*row) for row in above]
    comments = [lines.Row(*row) for row in remarks]
    return find_headers(titles, comments, data, width, is_spaced)


def find_times(own: Sheet, given: list[int], dayfirst: bool | None) -> Timing | None:
    return rows.find_times(own, given, dayfirst)


def find_disorder(own: Sheet) -> rows.Disorder:
    return rows.find_disorder(own)


def find_stack(
    own: Sheet, timed: Timing | None, series: names.Columns, chosen: list[int]
) -> labels.Stack:
    return labels.find_stack(own, timed, series, chosen)


def transposed(table: table.Table, wanted: Sequence[str | int]) -> table.Table:
    if not table.headers:
        return table
    sheet = Sheet(table.cells, table.headers[0], table)
    top = across.find_top(sheet)
    has_rows = across.named_rows(sheet, top, wanted) is not None
    return across.turned(sheet, top, wanted, None) if has_rows else table


# Methods of `Sheet` that belong to a later stage.


def sheet_totals(self: Sheet, times: np.ndarray | None) -> np.ndarray:
    return totals.find_totals(self, times)


def check_timed(self: Sheet, found: Timing) -> None:
    rows.refuse_timeless(self, found.columns, np.isnan(found.times))


def _public(*modules: ModuleType) -> dict[str, object]:
    """The members of the modules that one released module was split into."""
    members = {name: value for module in modules for name, value in vars(module).items()}
    return {name: value for name, value in members.items() if not name.startswith("_")}


ATTRIBUTES: dict[object, dict[str, object]] = {
    Sheet: {"totals": sheet_totals, "check_timed": check_timed},
}
MODULES: dict[str, Contents] = {
    "diagres.data.body": _public(lines, footer, body),
    "diagres.data.calendar": calendar,
    "diagres.data.cells": _public(decimals, numbers, samples, spelling),
    "diagres.data.dates": _public(date_spelling, dates),
    "diagres.data.gaps": gaps,
    "diagres.data.names": {**_public(names), "headers": headers, "Row": NumberedCells},
    "diagres.data.ordering": {
        "find_times": find_times,
        "find_disorder": find_disorder,
        "find_stack": find_stack,
        "in_time": order.in_time,
    },
    "diagres.data.sources": _public(content, formats),
    "diagres.data.tables": {"Sheet": Sheet, "transposed": transposed},
    "diagres.data.text": {"Table": table.Table, "decode": content.decode, "parse": text.parse},
    "diagres.data.timing": {
        "Timing": Timing,
        "find_time": columns.find_time,
        "find_labels": labels.find_labels,
        "holds_dates": samples.holds_dates,
        "is_total": totals.is_total,
    },
}
