"""What a cell of a text table can hold: a number in any common spelling, a date, or a gap."""

import re
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from pandas import DataFrame, Series

GAPS = {"", "na", "n/a", "#n/a", "nan", "-nan", "null", "none", "-", "--", "?", "."}

_SPACES = "[ \u00a0\u202f\u2009'\u2019]"


def _number(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:[1-9]\d{{0,2}}(?:(?:{thousands}|{_SPACES})\d{{3}})+|\d+)"
    return re.compile(rf"[-+]?(?:{whole}(?:{decimal}\d*)?|{decimal}\d+)(?:[eE][-+]?\d+)?", re.ASCII)


NUMBERS = {".": _number(r"\.", ","), ",": _number(",", r"\.")}

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_CLOCK = r"\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]m)?(?: ?(?:z|utc|[-+]\d\d:?\d\d))?"
_DAY = (
    r"\d{1,4}([-/.]) ?\d{1,2}\1 ?\d{1,4}"
    rf"|\d{{4}}[-/]\d\d|\d\d?/\d{{4}}|\d{{4}}[- ]?[qwm]\d\d?"
    rf"|(?:\d\d?[-. ]+)?{_MONTH}[-. ]+(?:\d\d?,? )?\d{{2,4}}"
)
_DATE = re.compile(rf"(?:{_DAY})(?:[t ]{_CLOCK})?|{_CLOCK}", re.IGNORECASE)


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in NUMBERS.values())


def is_date(cell: str) -> bool:
    return _DATE.fullmatch(cell) is not None


def is_gap(cell: str) -> bool:
    return cell.lower() in GAPS


def is_formula_error(cell: str) -> bool:
    """The likes of #DIV/0!, #NAME? and Err:502, in any language; or ### for a narrow column."""
    return re.fullmatch(r"#\S+[!?]|#{2,}|Err:\d+", cell) is not None


def is_value(cell: str) -> bool:
    return is_number(cell) or is_date(cell) or cell.lower().lstrip("+-") in ("inf", "infinity")


def decimal_mark(table: "DataFrame", separator: str) -> str:
    """Decide between 1.5 and 1,5 from all of a DataFrame's cells, or say why it is ambiguous."""
    values = table.stack()
    point, comma = (values.str.fullmatch(pattern) for pattern in NUMBERS.values())
    only_point, only_comma = int((point & ~comma).sum()), int((comma & ~point).sum())
    if only_point or only_comma:
        return "." if only_point >= only_comma else ","
    # What remains is whole numbers, and the likes of 1.234 and 1,234.
    has_point, has_comma = (point & values.str.contains(mark, regex=False) for mark in ".,")
    small_whole = values.str.fullmatch(r"[-+]?\d{1,3}").unstack()
    # Beside plain 987, a spreadsheet's 1.234 may be grouped, and anyone's 1.230 probably is.
    suspect = has_point & (values.str.endswith("0") | (separator == ";"))
    if not has_comma.any() and not (small_whole.any() & suspect.unstack().any()).any():
        return "."
    if separator == ";" and not has_point.any():
        return ","
    doubtful = values[has_comma if has_comma.any() else has_point]
    raise ValueError(
        f"row {doubtful.index[0][0]}: {doubtful.iloc[0]!r} is ambiguous, as the mark may be a "
        "decimal or a thousands separator; set decimal to '.' or ','"
    )


def to_numbers(column: "Series", decimal: str) -> tuple[np.ndarray, np.ndarray]:
    """Return a Series of cells as floats, NaN for gaps, and the mask of cells that are neither."""
    valid = column.str.fullmatch(NUMBERS[decimal]).to_numpy(bool)
    thousands = "," if decimal == "." else r"\."
    plain = (
        column[valid].str.replace(f"{thousands}|{_SPACES}", "", regex=True).str.replace(",", ".")
    )
    numbers = np.full(len(column), np.nan)
    numbers[valid] = [float(cell) for cell in plain]  # correctly rounded, unlike pandas's parser
    return numbers, ~np.isfinite(numbers) & ~column.str.lower().isin(GAPS).to_numpy(bool)
