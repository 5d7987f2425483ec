"""Give each row of a sheet its time, or say how the file's order departs from that of time."""

from typing import NamedTuple

import numpy as np

from diagres.data._reader.cells import samples, spelling
from diagres.data._reader.cells.sheet import Sheet
from diagres.data._reader.times import zones
from diagres.data._reader.times.columns import Timing, find_time
from diagres.data._reader.times.dates import AmbiguousDatesError
from diagres.data._reader.times.totals import find_totals

_NAMED_TOTALS = 3  # in a warning: enough to show the pattern of subtotals


class Disorder(NamedTuple):
    timing: Timing | None
    differences: list[str]  # from what `read_table` would give, as clauses of a warning


def find_times(
    sheet: Sheet, given: list[int], dayfirst: bool | None, yearfirst: bool | None = None
) -> Timing | None:
    """Drop the totals from a sheet, and return the time of every other row, if it has times."""
    timing = find_time(sheet.frame, sheet.header, given, dayfirst, sheet.has_header, yearfirst)
    is_total = find_totals(sheet, timing.times if timing else None)
    sheet.drop_rows(is_total)
    if timing is None:
        return None
    times = timing.times[~is_total]
    refuse_timeless(sheet, timing.columns, np.isnan(times))
    return timing._replace(times=times)


def refuse_timeless(sheet: Sheet, time_columns: list[int], is_timeless: np.ndarray) -> None:
    if is_timeless.any():
        row = sheet.frame.index[is_timeless][0]
        cells = " ".join(sheet.spelt_row(row)[time_columns])
        raise ValueError(
            f"row {row}, column {sheet.label(time_columns[0])!r}: {cells!r} is not a date or a "
            "time; correct or remove the row"
        )


def find_disorder(sheet: Sheet) -> Disorder:
    """Drop the totals from a sheet, and say what reading it in file order gets wrong."""
    readings = _possible_timings(sheet)
    timing = readings[0]
    if timing:
        _refuse_words_among_dates(sheet, timing)
    is_total = find_totals(sheet, timing.times if timing else None)
    total_rows = sheet.frame.index[is_total][:_NAMED_TOTALS]
    differences = [f"row {row} is left out as a total" for row in total_rows]
    sheet.drop_rows(is_total)

    faults = [_fault_in_order(reading) for reading in readings if reading]
    if faults and all(faults):  # ambiguous dates get the benefit of the doubt
        differences.append(faults[0])
    return Disorder(timing and timing._replace(times=timing.times[~is_total]), differences)


def spelt_time(time: np.ndarray, zone: str | None = None) -> str:
    """One time, for a message."""
    if zone:
        return str(zones.as_index(np.atleast_1d(time), zone)[0])
    return str(np.datetime_as_string(time, "auto")) if time.dtype.kind == "M" else f"{time:.15g}"


def _possible_timings(sheet: Sheet) -> list[Timing | None]:
    """One reading; or one for each order, if that of day, month and year is in doubt."""

    def read(dayfirst: bool | None, yearfirst: bool | None = None) -> Timing | None:
        return find_time(sheet.frame, sheet.header, [], dayfirst, sheet.has_header, yearfirst)

    try:
        return [read(None)]
    except AmbiguousDatesError:
        return [read(True), read(False), read(True, yearfirst=True)]


def _refuse_words_among_dates(sheet: Sheet, timing: Timing) -> None:
    """In file order a row needs no date, but a word in its place shows it is no observation."""
    cells = sheet.frame[timing.columns[0]]
    if samples.holds_dates(cells):
        is_timeless = np.isnan(timing.times)
        is_word = np.zeros(len(cells), bool)
        is_word[is_timeless] = [spelling.is_name(cell) for cell in cells[is_timeless]]
        refuse_timeless(sheet, timing.columns, is_word)


def _fault_in_order(timing: Timing) -> str:
    """A clause for a warning; empty if the times increase with none absent."""
    times = timing.times[~np.isnan(timing.times)]
    ordered = np.sort(times)
    repeats = ordered[1:][ordered[1:] == ordered[:-1]]
    if len(repeats):
        return f"the time {spelt_time(repeats[0], timing.zone)} is repeated, as with stacked series"
    if not np.array_equal(times, ordered):
        is_backwards = np.array_equal(times[::-1], ordered)
        return "the dates run backwards" if is_backwards else "the dates are not in order"
    step = zones.find_step([times], [timing.zone])
    absent = zones.Grid(step, timing.zone).count_absent(times) if step else 0
    return f"{absent} dates are absent" if absent else ""
