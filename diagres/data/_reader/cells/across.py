"""Tables with one series in each row, and time across the top."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from diagres import _checks
from diagres.data._reader.cells import date_spelling, names, samples, spelling
from diagres.data._reader.cells.sheet import Sheet
from diagres.data._reader.layout.table import Table, is_year
from diagres.data._reader.times.totals import is_total

_COUNTED_NAME = re.compile(r"(\D*)(\d+)")  # V1, d_1, week 1, Y1961
_MIN_UNDATED_STEPS = 3  # two columns are a pair of quantities far more often than a series


class Top(NamedTuple):
    """The columns that would be steps in time, if the table were turned."""

    times: dict[int, str]  # of each column
    kind: str  # "dated", "counted", or else "named" or "plain" by what stands down the side


def find_top(sheet: Sheet) -> Top:
    header = sheet.header
    is_timed = [_gives_time(sheet, column) for column in range(len(header))[: names.KEY_COLUMNS]]
    dated = {column: name for column, name in enumerate(header) if _is_period(name, header)}
    if len(dated) >= 2 and (0 in dated or not is_timed[0]):
        return Top(dated, "dated")
    is_named = not any(is_timed) and _holds_distinct_names(sheet)
    if len(counted := _counted(header)) >= _MIN_UNDATED_STEPS:
        is_most = len(counted) >= len(header) / 2
        return Top(counted, "plain" if not is_named else "counted" if is_most else "named")
    first_row = map(str, sheet.frame.iloc[0]) if len(sheet.frame) else ()
    is_wide = is_named and sum(map(spelling.is_number, first_row)) >= _MIN_UNDATED_STEPS
    return Top({}, "named" if is_wide else "plain")


def named_rows(sheet: Sheet, top: Top, wanted: Sequence[str | int]) -> int | None:
    """The column whose cells hold all the wanted names, if the header holds none of them."""
    keys = names.keys_of(wanted)
    if not top.times or not keys or any(keys & names.keys_of(line) for line in sheet.table.headers):
        return None
    side = range(min(top.times))
    return next((c for c in side if keys <= names.keys_of(samples.spelt(sheet.frame[c]))), None)


def turned(sheet: Sheet, top: Top, wanted: Sequence[str | int], decimal: str | None) -> Table:
    """A table with the times in its first column, and a column for each row that is wanted."""
    pandas = _checks.import_extra("pandas", "data")
    times = top.times or _steps(sheet)
    label_column = named_rows(sheet, Top(times, top.kind), wanted)
    if label_column is None:
        labels = _row_labels(sheet, range(min(times)))
        is_kept = [not is_total(label) for label in labels]
    else:
        labels = list(samples.spelt(sheet.frame[label_column]))
        keys = names.keys_of(wanted)
        is_kept = [names.key(label) in keys for label in labels]
    values = replace(sheet, frame=sheet.frame[is_kept]).numbers(list(times), decimal)

    cells = pandas.DataFrame(values.T, np.array(list(times)) + 1, range(1, len(values) + 1))
    cells.insert(0, 0, pandas.Series(list(times.values()), cells.index, object))
    header = ["period", *(label for label, keep in zip(labels, is_kept, strict=True) if keep)]
    return Table(cells, [header], sheet.table.separator, decimal=".")


def _is_period(name: str, header: list[str]) -> bool:
    """GEN01 is a name if the other columns have the same month."""
    if date_spelling.is_month_code(name):
        months = {date_spelling.month_number(other) for other in header[: names.KEY_COLUMNS]}
        return len(months - {None}) >= _MIN_UNDATED_STEPS
    return is_year(name) or date_spelling.is_date(name)


def _counted(header: list[str]) -> dict[int, str]:
    """The last columns, if their names differ only by a number that counts up."""
    found: dict[int, str] = {}
    expected = None
    for column in reversed(range(1, len(header))):
        match = _COUNTED_NAME.fullmatch(header[column])
        if not match or expected not in (None, (match[1], int(match[2]))):
            break
        found[column] = match[2]
        expected = (match[1], int(match[2]) - 1)
    return dict(reversed(found.items()))


def _steps(sheet: Sheet) -> dict[int, str]:
    columns = sheet.value_columns()
    if not columns:
        raise ValueError("it holds no numbers")
    if names.kind(sheet.header[columns[0]]) in names.COUNTERS - {""}:
        columns = columns[1:] or columns
    return {column: str(step) for step, column in enumerate(columns)}


def _gives_time(sheet: Sheet, column: int) -> bool:
    if names.kind(sheet.header[column]) in names.TIME_NAMES:
        return True
    cells = sheet.frame[column]
    return cells.dtype.kind != "f" and samples.holds_dates(cells)


def _holds_distinct_names(sheet: Sheet) -> bool:
    """Whether the first column names each row, and not by its month or its weekday."""
    cells = samples.sample(sheet.frame[0])
    is_calendar = all(
        date_spelling.month_number(cell) or re.match(date_spelling.WEEKDAY, f"{cell.lower()} ")
        for cell in cells
    )
    return not is_calendar and all(map(spelling.is_name, cells)) and sheet.frame[0].is_unique


def _row_labels(sheet: Sheet, side: range) -> list[str]:
    """The first column that tells the rows apart; or else all that hold words, together."""
    columns = [samples.spelt(sheet.frame[column]) for column in side]
    if not columns:
        return list(map(str, range(len(sheet.frame))))
    words = [column for column in columns if any(map(spelling.is_name, samples.sample(column)))]
    distinct = [column for column in columns[:1] + words if column.is_unique and all(column)]
    cells_by_row = zip(*(distinct[:1] or words or columns), strict=True)
    return ["/".join(filter(None, cells)) for cells in cells_by_row]
