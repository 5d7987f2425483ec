"""Find where a table's data starts, below its titles and its header."""

import itertools
import re

from diagres.data._reader.cells import date_spelling, spelling
from diagres.data._reader.layout.lines import Row, holds_value
from diagres.data._reader.layout.table import is_year

_TITLE_ROWS = 12  # how far below a title its header is looked for
_MIN_HEADER_YEARS = 3  # two values in a row can be consecutive years by chance
_YEAR_STEPS = (1, 5, 10)


def first_data_row(rows: list[Row], width: int, header: bool | None) -> int:
    """The index of the first row of data. ``header`` is what the user said, if anything."""
    cells = [row.cells for row in rows]
    start = next((index for index in range(len(rows)) if _is_data(cells, index, width)), 0)
    if width == 1 and start > 1 and not header:
        _check_header_is_no_value(title=rows[start - 2], header=rows[start - 1])

    is_named = any(len(row) >= width and all(row[1:width]) for row in cells[:start])
    if not is_named:
        is_header = _is_numeric_header(rows, start, width) if header is None else header
        if is_header:
            start += 1

    if header is False and start:
        raise ValueError(f"row {rows[0].number} holds no number, but header is off")
    if start == len(rows):
        raise ValueError("it holds no numbers below its header")
    return start


def _is_data(rows: list[list[str]], index: int, width: int) -> bool:
    row = rows[index]
    if width == 1 and len(row) == 1 and _is_lone_title(rows, index):
        return False
    if _is_header_of_codes(rows, index):
        return False
    if not any(map(spelling.is_name, row)):
        return holds_value(row) or not _is_blank_units_row(rows, index)
    if not holds_value(row):
        return False

    # Names and values together. A title such as "Exported, 2024-05-01" stands above the header.
    nearby = range(min(index + _TITLE_ROWS, len(rows)))
    headers = [other for other in nearby if _names_every_column(rows, other, width)]
    if headers:
        return headers[-1] < index
    return len(row) >= width


def _is_lone_title(rows: list[list[str]], index: int) -> bool:
    """In a table of one column: a date, or anything but a number that stands above a name."""
    cell = rows[index][0]
    if spelling.is_number(cell):
        return False
    below = (row[0] for row in rows[index + 1 :] if not spelling.is_gap(row[0]))
    return date_spelling.is_date(cell) or spelling.is_name(next(below, ""))


def _is_blank_units_row(rows: list[list[str]], index: int) -> bool:
    """Whether a row of gaps, such as dashes, lacks the date that starts the row below it."""
    return any(date_spelling.is_date(row[0]) for row in rows[index : index + 2])


def _is_header_of_codes(rows: list[list[str]], index: int) -> bool:
    """Whether a row's only values are dates or the likes of GEN01, and stand above numbers."""
    row = rows[index]
    codes = [column for column, cell in enumerate(row) if spelling.is_value(cell)]
    is_code = date_spelling.is_date if len(codes) > 1 else date_spelling.is_month_code
    if not codes or not all(is_code(row[column]) for column in codes):
        return False
    below = rows[index + 1 : index + _TITLE_ROWS]
    has_numbers = any(spelling.is_number(cell) for other in below for cell in other)
    return has_numbers and not any(_continues_dates(row, other, codes) for other in below)


def _continues_dates(row: list[str], row_below: list[str], codes: list[int]) -> bool:
    """Whether a lower row has a date in one of the columns where a row has its codes."""
    under_codes = [row_below[column] for column in codes if column < len(row_below)]
    if len(row) < len(row_below):  # a header may lack a name for the index, which may be dates
        return any(map(date_spelling.is_month_code, under_codes))
    return any(map(date_spelling.is_date, under_codes))


def _names_every_column(rows: list[list[str]], index: int, width: int) -> bool:
    """The first column may go without a name, as an index often does."""
    row = rows[index]
    if width == 1 or len(row) < width:
        return False
    if all(map(spelling.is_name, row[1:width])) and not spelling.is_value(row[0]):
        return True
    return all(row[1:width]) and _is_header_of_codes(rows, index)


def _check_header_is_no_value(title: Row, header: Row) -> None:
    """With one column, a damaged first value looks like a header under a title."""
    cell = header.cells[0]
    resembles_value = re.search(r"^#|(?<![\w.])\d", cell)
    if header.number == title.number + 1 and resembles_value:
        raise ValueError(
            f"row {header.number}: {cell!r} is ambiguous, as it may be the header or a value that "
            "is not a number; correct it, or set header"
        )


def _is_numeric_header(rows: list[Row], start: int, width: int) -> bool:
    """Whether the first row with values names the columns all the same, by numbers or by years."""
    first = rows[start].cells
    if start > 0 or width == 1 or not _counts_columns(first, width):
        return _lists_years(first)
    if first[0] == "":  # what pandas writes above an index and unnamed columns
        return True
    cells_below = [cell for row in rows[1:3] for cell in row.cells]
    if cells_below and all("." in cell for cell in cells_below):
        raise ValueError(
            f"row {rows[0].number} is ambiguous: it may be data or column numbers; set header"
        )
    return False


def _counts_columns(row: list[str], width: int) -> bool:
    """Whether a row is 0, 1, 2, ..., perhaps after an empty cell."""
    count = width - 1 if row[0] == "" else width
    return [cell for cell in row if cell] == list(map(str, range(count)))


def _lists_years(row: list[str]) -> bool:
    """As in "country,2021,2022,2023"."""
    years = [int(cell) for cell in row if is_year(cell)]
    if len(years) < _MIN_HEADER_YEARS:
        return False
    steps = {later - earlier for earlier, later in itertools.pairwise(years)}
    is_even = len(steps) == 1 and abs(steps.pop()) in _YEAR_STEPS
    return is_even and not spelling.is_value(row[0])
