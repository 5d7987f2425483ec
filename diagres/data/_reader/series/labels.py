"""Find the columns that tell apart the series that a table stacks, and each row's label."""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from diagres import _checks
from diagres.data._reader.cells import date_spelling, names, samples, spelling
from diagres.data._reader.cells.sheet import Sheet
from diagres.data._reader.times.columns import Timing

if TYPE_CHECKING:
    from pandas import DataFrame, Series

# Such a column holds labels even if they are numbers.
_IDENTIFIER = re.compile(r"(^| )(id|store|shop|item|sku|station|site|sensor|code)$")
_MIN_SERIES_ROWS = 2  # a remark on a row that was entered twice is no series, nor is a row's id


class Stack(NamedTuple):
    columns: list[int]  # none if the table holds one series
    labels: "Series"  # of each row that is to be read, by line number


def find_stack(
    sheet: Sheet, timing: Timing | None, series: names.Columns, chosen: list[int]
) -> Stack:
    """``series`` names the columns of labels, or the one series to read; ``chosen`` hold values."""
    only_label = None
    try:
        columns = sheet.positions(series)
    except ValueError:
        columns = []
        only_label = str(series)
    if timing and not columns:
        columns = find_labels(sheet.frame, sheet.header, timing.times, [*timing.columns, *chosen])
    labels = _row_labels(sheet.frame, columns)
    if only_label is None:
        return Stack(columns, labels)

    is_wanted = labels == only_label
    if not is_wanted.any():
        raise ValueError(
            f"series must be one of the columns {names.listed(sheet.header)} or one of the series "
            f"{names.listed(labels[labels != ''].unique())}, got {series!r}"
        )
    return Stack(columns, labels[is_wanted])


def find_labels(
    frame: "DataFrame", header: list[str], times: np.ndarray, skip: Sequence[int]
) -> list[int]:
    """The columns that explain why times are repeated, or else one that is named as a series."""
    searched = [column for column in list(frame)[: names.KEY_COLUMNS] if column not in skip]
    declared = [
        column
        for column in searched
        if names.kind(header[column]) in names.SERIES and frame[column].nunique() > 1
    ]
    time_codes = _codes_if_repeated(times)
    if time_codes is None:
        most_series = len(times) / _MIN_SERIES_ROWS
        return [column for column in declared[:1] if frame[column].nunique() <= most_series]

    others = [column for column in searched if column not in declared]
    likely = declared + [column for column in others if _may_label(frame[column], header[column])]
    # The fewest columns that do it, from the left: any more would only describe the series.
    attempts = [[column] for column in likely] + [likely[:2], likely[:3], likely]
    attempts += [[column] for column in others if _holds_month_codes(frame[column])]
    for columns in attempts:
        if columns and _tells_apart(frame[columns], time_codes):
            return columns
    return declared[:1]


def _row_labels(frame: "DataFrame", columns: list[int]) -> "Series":
    if not columns:
        return _checks.import_extra("pandas", "data").Series("", frame.index, object)
    labels = samples.spelt(frame[columns[0]])
    for column in columns[1:]:
        labels = labels + "/" + samples.spelt(frame[column])
    return labels


def _codes_if_repeated(times: np.ndarray) -> np.ndarray | None:
    """An integer for each time, equal where the times are; None if all differ."""
    if (times[1:] > times[:-1]).all():  # the usual case, which needs no sorting
        return None
    distinct, codes = np.unique(times, return_inverse=True)
    return None if len(distinct) == len(times) else codes


def _may_label(column: "Series", name: str) -> bool:
    is_identifier = _IDENTIFIER.search(names.kind(name)) is not None
    holds_labels = is_identifier or any(map(spelling.is_name, samples.sample(column)))
    return holds_labels and column.nunique() > 1


def _holds_month_codes(column: "Series") -> bool:
    return any(map(date_spelling.is_month_code, samples.sample(column)))


def _tells_apart(labels: "DataFrame", time_codes: np.ndarray) -> bool:
    """Whether every row has a label, and the labels give series with no time twice."""
    if not labels.value_counts().median() >= _MIN_SERIES_ROWS:  # NaN if there are no labels
        return False
    is_every_row_labelled = (labels != "").any(axis=1).all()
    return is_every_row_labelled and not labels.assign(time=time_codes).duplicated().any()
