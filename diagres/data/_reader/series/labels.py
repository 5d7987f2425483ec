"""Find the columns that tell apart the series that a table stacks, and each row's label."""

import functools
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from diagres import _checks
from diagres.data._reader.cells import date_spelling, names, samples, spelling
from diagres.data._reader.cells.sheet import Sheet
from diagres.data._reader.times import calendar
from diagres.data._reader.times.columns import Timing

if TYPE_CHECKING:
    from pandas import DataFrame, Series

# Such a column holds labels even if they are numbers.
_IDENTIFIER = re.compile(r"(^| )(id|store|shop|item|sku|station|site|sensor|code)$")
# And these say that their words name series, and do not describe moments as "rain" does.
_SUBJECT = re.compile(
    r"(^| )(name|product|article|brand|make|model|category|company|branch|region|country|city"
    r"|location|device|meter|machine|variable|indicator)$"
)
_MIN_SERIES_ROWS = 2  # a remark on a row that was entered twice is no series, nor is a row's id
# The share of the smaller series' times that another series has too.
_MIN_OVERLAP = 0.5
_MIN_OVERLAP_IF_NAMED = 0.1  # sparse sales seldom coincide


class Stack(NamedTuple):
    columns: list[int]  # none if the table holds one series
    labels: "Series"  # of each row that is to be read, by line number


class _Candidate(NamedTuple):
    column: int
    labels: np.ndarray  # a code from 0 for each row
    is_named: bool  # its name says that it tells series apart

    @property
    def has_few_labels(self) -> bool:
        usual = np.mean if self.is_named else np.median
        return bool(usual(np.bincount(self.labels)) >= _MIN_SERIES_ROWS)


def find_stack(
    sheet: Sheet, timing: Timing | None, series: names.Columns, chosen: list[int]
) -> Stack:
    """``series`` names the columns of labels, or the one series to read; ``chosen`` hold values."""
    if series is False:
        return Stack([], _row_labels(sheet.frame, []))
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
    kinds = {column: names.kind(header[column]) for column in searched}
    is_ordered = calendar.is_ordered(times)
    if is_ordered:  # the usual case, in which only a name can make series
        searched = [c for c in searched if kinds[c] in names.SERIES or _names_series(kinds[c])]
    declared = [c for c in searched if kinds[c] in names.SERIES and frame[c].nunique() > 1]
    others = [c for c in searched if c not in declared and _may_label(frame[c], kinds[c])]
    candidates = [
        _Candidate(
            column,
            frame[column].factorize(use_na_sentinel=False)[0],
            is_named=column in declared or _names_series(kinds[column]),
        )
        for column in declared + others
    ]
    candidates = [candidate for candidate in candidates if candidate.has_few_labels]
    if not candidates:
        return []

    moments = np.unique(times, return_inverse=True)[1]
    if _count(moments) == len(times):  # no time is repeated, so series can only follow one another
        for column, labels, is_named in candidates:
            is_sorted_by_it = frame[column].is_monotonic_increasing and not is_ordered
            is_subject = is_named and not kinds[column].endswith("code")
            if column in declared or ((is_subject or is_sorted_by_it) and _follow(labels, moments)):
                return [column]
        return []
    chosen = sorted(candidate.column for candidate in _explain_repeats(candidates, moments))
    is_every_row_labelled = bool(chosen) and (frame[chosen] != "").any(axis=1).all()
    return chosen if is_every_row_labelled else declared[:1]


def _explain_repeats(candidates: list[_Candidate], moments: np.ndarray) -> list[_Candidate]:
    """The fewest columns that part the rows into series: any others only describe those."""
    rows = len(moments)
    chosen: dict[int, _Candidate] = {}
    cells = moments  # equal where the time and the chosen labels are
    parted = {one.column: _count(_paired(moments, one.labels)) for one in candidates}
    for one in sorted(candidates, key=lambda one: (parted[one.column] < rows, not one.is_named)):
        if _count(cells) < rows and _parts_series(one, cells):
            chosen[one.column] = one
            cells = _paired(cells, one.labels)
    if rows - _count(cells) >= (rows - _count(moments)) / 2:  # events, with facts about each
        return [one for one in chosen.values() if one.is_named]
    for column in list(chosen)[:-1]:  # a later one may have made it needless
        others = (one.labels for one in chosen.values() if one.column != column)
        if _count(functools.reduce(_paired, others, moments)) == _count(cells):
            del chosen[column]
    return list(chosen.values())


def _parts_series(candidate: _Candidate, cells: np.ndarray) -> bool:
    """Whether labels that tell some rows apart stand for series, and do not just happen to differ.

    Series share many of their times, or each is one unbroken stretch. The weather does neither.
    """
    parted = _paired(cells, candidate.labels)
    told_apart = _count(parted) - _count(cells)
    if told_apart < (1 if candidate.is_named else _MIN_SERIES_ROWS):
        return False
    label_of_cell = np.empty(_count(parted), int)
    label_of_cell[parted] = candidate.labels
    sizes = np.bincount(label_of_cell)
    overlap = told_apart / (sizes.sum() - sizes.max())
    if overlap > (_MIN_OVERLAP_IF_NAMED if candidate.is_named else _MIN_OVERLAP):
        return True
    by_label = _checks.import_extra("pandas", "data").Series(cells).groupby(candidate.labels)
    is_unbroken = (by_label.max() - by_label.min() + 1 == sizes).all()
    return bool(is_unbroken) or _are_blocks(candidate.labels)


def _follow(labels: np.ndarray, moments: np.ndarray) -> bool:
    """Whether each label has one stretch of time to itself."""
    return _are_blocks(labels[moments.argsort()]) and np.bincount(labels).min() >= _MIN_SERIES_ROWS


def is_identifier(name: str) -> bool:
    return _IDENTIFIER.search(names.kind(name)) is not None


def _names_series(kind: str) -> bool:
    is_about_time = not names.TIME_NAMES.isdisjoint(kind.split())  # as "month name" is
    return not is_about_time and bool(is_identifier(kind) or _SUBJECT.search(kind))


def _are_blocks(labels: np.ndarray) -> bool:
    return np.count_nonzero(np.diff(labels)) == _count(labels) - 1


def _count(codes: np.ndarray) -> int:
    """Of the distinct codes, which run from 0."""
    return int(codes.max()) + 1


def _paired(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return _checks.import_extra("pandas", "data").factorize(first * _count(second) + second)[0]


def _row_labels(frame: "DataFrame", columns: list[int]) -> "Series":
    if not columns:
        return _checks.import_extra("pandas", "data").Series("", frame.index, object)
    labels = samples.spelt(frame[columns[0]])
    for column in columns[1:]:
        labels = labels + "/" + samples.spelt(frame[column])
    return labels


def _may_label(column: "Series", kind: str) -> bool:
    if is_identifier(kind) or column.dtype.kind == "f":
        return is_identifier(kind) and column.nunique() > 1
    cells = samples.sample(column)
    holds_words = any(spelling.is_name(spelling.without_flag(cell)) for cell in cells)
    holds_labels = holds_words or any(map(date_spelling.is_month_code, cells))
    return holds_labels and column.nunique() > 1
