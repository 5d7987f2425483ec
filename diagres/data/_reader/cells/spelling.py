"""What one cell holds: a number in any common spelling, a date, a gap, or else a name."""

import functools
import re

from diagres.data._reader.cells.date_spelling import is_date

GAPS = {
    *("", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "-nan", "null", "none", "missing", r"\n"),
    *("-", "--", "---", "'-", "\N{EN DASH}", "\N{EM DASH}", "?", ".", "..", "...", "…", ":"),
    *("*" * count for count in range(1, 8)),  # Fortran fills a field that overflows with stars
}
# For the parsers that match whole cells, and cannot ignore case.
GAP_SPELLINGS = {form for gap in GAPS for form in (gap, gap.upper(), gap.title())} | {"NaN"}

GROUPING_SPACE = "[ \u00a0\u202f\u2009'\u2019]"  # spaces, and the Swiss apostrophe
_UNIT_SYMBOLS = (
    r"[A-Z]{0,2}\$|[€£¥₹₩₽₺₪%]|kr\.?|zł|Kč|USD|EUR|GBP|JPY|CNY|CHF|CAD|AUD|NZD|INR|BRL|MXN|SEK"
    r"|NOK|DKK|PLN|CZK|HUF|RUB|TRY|ZAR|KRW|SGD|HKD"
)
_UNIT = re.compile(rf"{GROUPING_SPACE}?({_UNIT_SYMBOLS}){GROUPING_SPACE}?")
# What statistics offices put after a value that is estimated, provisional or revised. A letter that
# could be a unit or a magnitude, such as k or m, counts only in brackets.
_FLAG = re.compile(
    r"(?<=[\d%)]) ?(?:[*#†‡]+|[epr]{1,2}|[(\[][a-z]{1,2}[)\]]|(?-i: [bdefpruz]{1,3})"
    r"|\(?(?:est|prov|prel|rev)[a-z]*\.?\)?)$",
    re.IGNORECASE,
)
_CACHED_CELLS = 4096  # the layout is found by trying the same sample of cells in several ways


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole_forms = [rf"[1-9]\d{{0,2}}(?:(?:{thousands}|{GROUPING_SPACE})\d{{3}})+"]
    if thousands == ",":
        whole_forms.append(r"[1-9]\d?(?:,\d\d)+,\d{3}")  # India's 12,34,567
    whole_forms.append(r"\d+")
    whole = f"(?:{'|'.join(whole_forms)})"
    exponent = r"(?:[eE][-+]?\d+)?"
    return re.compile(rf"[-+]?(?:{whole}(?:{decimal}\d*)?|{decimal}\d+){exponent}", re.ASCII)


NUMBERS = {  # by decimal mark
    ".": _number_pattern(decimal=r"\.", thousands=","),
    ",": _number_pattern(decimal=",", thousands=r"\."),
}


def bare(cell: str) -> str:
    """Drop a currency or a percent sign, and turn an accountant's (1.5) into -1.5."""
    cell = _UNIT.sub("", cell, count=1) or cell
    is_in_brackets = cell.startswith("(") and cell.endswith(")")
    return f"-{cell[1:-1]}" if is_in_brackets else cell


def without_flag(cell: str) -> str:
    return _FLAG.sub("", cell)


def unit(cell: str) -> str:
    """The currency or the percent sign in a cell, or ""."""
    found = _UNIT.search(cell)
    return found[1] if found else ""


def decimal_marks(cell: str) -> list[str]:
    """The decimal marks with which a cell is a number: both for 12 and for 1,234."""
    number = bare(cell)
    return [mark for mark, pattern in NUMBERS.items() if pattern.fullmatch(number)]


def is_number(cell: str) -> bool:
    return bool(decimal_marks(cell))


def is_small_integer(cell: str) -> bool:
    """Too small to have a thousands separator."""
    return re.fullmatch(r"[-+]?\d{1,3}", bare(cell)) is not None


def is_gap(cell: str) -> bool:
    return cell.lower() in GAPS


def is_formula_error(cell: str) -> bool:
    """The likes of #DIV/0!, #N/D and Err:502, in any language; or ### for a narrow column."""
    return re.fullmatch(r"#\S+[!?]|#\w/\w|#NV|#{2,}|Err:\d+", cell) is not None


@functools.lru_cache(_CACHED_CELLS)
def is_value(cell: str) -> bool:
    """A number or a date. Infinity counts, so that it is reported and not taken for a name."""
    is_infinity = cell.lower().lstrip("+-") in ("inf", "infinity")
    return is_number(cell) or is_date(cell) or is_infinity


def is_name(cell: str) -> bool:
    return not (is_value(cell) or is_gap(cell))
