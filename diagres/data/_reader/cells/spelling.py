"""What a cell of a text table can hold: a number in any common spelling, a date, or a gap."""

import contextlib
import functools
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from diagres.data._reader.times.dates import is_date

if TYPE_CHECKING:
    from pandas import DataFrame, Series

GAPS = {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "-nan", "null", "none", "missing", r"\n"}
GAPS |= {"-", "--", "---", "'-", "\u2013", "\u2014", "?", ".", "..", "...", "…", ":"}
GAPS |= {"*" * count for count in range(1, 8)}
GAP_SPELLINGS = {own for gap in GAPS for own in (gap, gap.upper(), gap.title())} | {"NaN"}

_SPACES = "[ \u00a0\u202f\u2009'\u2019]"
_UNIT = (
    r"[A-Z]{0,2}\$|[€£¥₹₩₽₺₪%]|kr\.?|zł|Kč|USD|EUR|GBP|JPY|CNY|CHF|CAD|AUD|NZD|INR|BRL|MXN|SEK"
    r"|NOK|DKK|PLN|CZK|HUF|RUB|TRY|ZAR|KRW|SGD|HKD"
)
_UNITS = re.compile(rf"{_SPACES}?({_UNIT}){_SPACES}?")
_SAMPLE_ROWS = 200


def _number(decimal: str, thousands: str) -> re.Pattern[str]:
    groups = rf"[1-9]\d{{0,2}}(?:(?:{thousands}|{_SPACES})\d{{3}})+"
    lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if thousands == "," else ""
    whole = rf"(?:{groups}{lakhs}|\d+)"
    return re.compile(rf"[-+]?(?:{whole}(?:{decimal}\d*)?|{decimal}\d+)(?:[eE][-+]?\d+)?", re.ASCII)


NUMBERS = {".": _number(r"\.", ","), ",": _number(",", r"\.")}
_GROUPING = {".": re.compile(f",|{_SPACES}"), ",": re.compile(rf"\.|{_SPACES}")}


def bare(cell: str) -> str:
    """Drop a currency or a percent sign, and turn an accountant's (1.5) into -1.5."""
    cell = _UNITS.sub("", cell, count=1) or cell
    return f"-{cell[1:-1]}" if cell.startswith("(") and cell.endswith(")") else cell


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(bare(cell)) for pattern in NUMBERS.values())


def is_gap(cell: str) -> bool:
    return cell.lower() in GAPS


def is_formula_error(cell: str) -> bool:
    """The likes of #DIV/0!, #N/D and Err:502, in any language; or ### for a narrow column."""
    return re.fullmatch(r"#\S+[!?]|#\w/\w|#NV|#{2,}|Err:\d+", cell) is not None


@functools.lru_cache(4096)  # the layout is found by trying the same cells in several ways
def is_value(cell: str) -> bool:
    return is_number(cell) or is_date(cell) or cell.lower().lstrip("+-") in ("inf", "infinity")


def is_name(cell: str) -> bool:
    return not (is_value(cell) or is_gap(cell))


def spelt(column: "Series") -> "Series":
    """A column as strings. In a long file, pandas has already read the plain numbers."""
    if column.dtype.kind != "f":
        return column
    return column.map(lambda number: "" if number != number else f"{number:.15g}").astype(object)


def sample(column: "Series") -> list[str]:
    """Some cells that are not gaps, from the start and from all over."""
    some = [*spelt(column.iloc[:20]), *spelt(column.iloc[20 :: len(column) // 30 + 1])]
    some = [cell for cell in some if not is_gap(cell)]
    return some or [cell for cell in spelt(column.drop_duplicates()) if not is_gap(cell)]


def decimal_mark(table: "DataFrame", separator: str) -> str:
    """Decide between 1.5 and 1,5 from a DataFrame's cells, or say why it is ambiguous."""
    doubtful: dict[str, tuple[object, str]] = {}  # the likes of 1.234 and 1,234
    votes, is_suspect = {".": 0, ",": 0}, False
    for _, column in table.items():
        rows = column.iloc[:_SAMPLE_ROWS]
        if not re.search("[.,]", "".join(rows)) and re.search(
            "[.,]", "".join(column.to_numpy(object))
        ):
            rows = column[column.str.contains("[.,]")].iloc[:_SAMPLE_ROWS]
        has_small_whole = any(
            re.fullmatch(r"[-+]?\d{1,3}", bare(cell)) for cell in column.iloc[:_SAMPLE_ROWS]
        )
        for row, cell in rows.items():
            marks = [mark for mark, pattern in NUMBERS.items() if pattern.fullmatch(bare(cell))]
            if len(marks) == 1:
                votes[marks[0]] += 1
            elif marks and (mark := re.search("[.,]", bare(cell))):
                doubtful.setdefault(mark[0], (row, cell))
                # Beside plain 987, a spreadsheet's 1.234 may be grouped, and anyone's 1.230 is.
                is_suspect |= has_small_whole and (separator == ";" or bare(cell).endswith("0"))
        if sum(votes.values()) >= _SAMPLE_ROWS:
            break
    if any(votes.values()):
        return max(votes, key=votes.__getitem__)
    if "," not in doubtful and not is_suspect:
        return "."
    if separator == ";" and "." not in doubtful:
        return ","
    if "." not in doubtful and re.search(r"[$£¥₹]", doubtful[","][1][:2]):  # $1,234
        return "."
    row, cell = doubtful.get(",") or doubtful["."]
    raise ValueError(
        f"row {row}: {cell!r} is ambiguous, as the mark may be a decimal or a thousands "
        "separator; set decimal to '.' or ','"
    )


def to_numbers(column: "Series", decimal: str) -> tuple[np.ndarray, np.ndarray]:
    """Return a Series of cells as floats, NaN for gaps, and the mask of cells that are neither.

    Python's `float` is correctly rounded, unlike pandas's parser. One column has one unit.
    """
    if column.dtype.kind == "f":
        return column.to_numpy(), np.isinf(column.to_numpy())
    values = column.to_numpy(object)
    text = "\n".join(values)
    if "_" not in text and (decimal == "." or "." not in text) and text.count("\n") < len(values):
        plain = values if decimal == "." else np.array(text.replace(",", ".").split("\n"), object)
        for has_gaps in (False, True):
            with contextlib.suppress(ValueError):
                own = np.where(column.isin(GAP_SPELLINGS), "nan", plain) if has_gaps else plain
                return (numbers := own.astype(float)), np.isinf(numbers)
    codes, distinct = column.factorize()
    numbers = np.array(_one_by_one(list(distinct), decimal))[codes]
    return numbers, np.isinf(numbers)


def _one_by_one(distinct: Sequence[str], decimal: str) -> list[float]:
    """Infinity stands for a cell that is no number."""
    numbers, unit = [], None
    for cell in distinct:
        if not NUMBERS[decimal].fullmatch(plain := bare(cell)):
            numbers.append(np.nan if is_gap(plain) or is_gap(cell) else np.inf)
            continue
        number, own = (
            float(_GROUPING[decimal].sub("", plain).replace(",", ".")),
            _UNITS.search(cell),
        )
        symbol = own[1] if own else ""
        if (
            number
            and unit is not None
            and symbol != unit
            and (all([symbol, unit]) or "%" in (symbol, unit))
        ):
            number = np.inf
        elif number:
            unit = unit or symbol
        numbers.append(number)
    return numbers
