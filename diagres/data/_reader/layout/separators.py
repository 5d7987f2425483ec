"""Find the character that parts a text's cells."""

from diagres.data._reader.cells import date_spelling, spelling
from diagres.data._reader.layout.lines import (
    ONE_COLUMN,
    WHITESPACE,
    holds_value,
    split,
    usual_width,
)

_DELIBERATE = ("\t", ";", "|")  # unlike commas and spaces, these are never part of a value
_CANDIDATES = (*_DELIBERATE, ",", WHITESPACE, ONE_COLUMN)  # in order of preference
_NEARLY_BEST = 0.95  # of the best score: a stray cell should not overturn the order of preference

# Every cell of the sample is tried with every candidate, so a very wide file gives fewer lines.
_SAMPLE_LINES = 60
_WIDE_SAMPLE_LINES = 10
_WIDE_LINE_CHARACTERS = 1000


def find_separator(lines: list[str], decimal: str | None) -> str:
    """Take the separator that turns the largest share of the text into numbers and dates."""
    is_wide = bool(lines) and len(lines[-1]) >= _WIDE_LINE_CHARACTERS
    sample_size = _WIDE_SAMPLE_LINES if is_wide else _SAMPLE_LINES
    sample = lines[-sample_size:]  # the last lines are the least likely to be titles
    best = _best_candidate(sample, decimal)
    if best not in (",", WHITESPACE):
        return best

    data = [line for line in sample if holds_value(split(line, best))]
    if not all(spelling.is_number(line.strip()) for line in data):
        return best

    # Every line also reads as one number, like 1,5 or 1 234. Only a header can settle it.
    header_index = lines.index(data[0]) - 1 if len(lines) == len(sample) else 0
    if header_index >= 0:
        header = split(lines[header_index], best)
        if not holds_value(cell for cell in header if not date_spelling.is_month_code(cell)):
            return best if len(header) > 1 else ONE_COLUMN
    if best == "," and decimal is None:
        raise ValueError(
            f"{data[0].strip()!r} is ambiguous, as it may be two columns or one number with a "
            "decimal comma; set separator to ',' or decimal to ','"
        )
    return best


def _best_candidate(sample: list[str], decimal: str | None) -> str:
    scores = {
        separator: _score(sample, separator) for separator in _CANDIDATES if separator != decimal
    }
    for separator in _DELIBERATE:
        is_on_most_lines = sum(separator in line for line in sample) > len(sample) / 2
        if scores[separator] and is_on_most_lines:
            return separator
    good_enough = _NEARLY_BEST * max(scores.values())
    return next(separator for separator, score in scores.items() if score >= good_enough)


def _score(sample: list[str], separator: str) -> float:
    """The share of the sample's characters that lie in values and gaps.

    Cells count by their length, so that splitting 1,5 or a date in two earns nothing extra.
    """
    rows = [split(line, separator) for line in sample]
    rows = [row for row in rows if holds_value(row)]
    if not rows:
        return 0
    gives_one_column = usual_width(rows) == 1
    if gives_one_column != (separator == ONE_COLUMN):
        return 0
    cells = [cell for row in rows for cell in row if not cell.endswith(",")]  # as in "7, 0.5"
    recognised = [cell for cell in cells if not spelling.is_name(cell)]
    return _characters(recognised) / _characters(sample)


def _characters(pieces: list[str]) -> int:
    """Each piece counts with the separator or the line break that ends it."""
    return sum(map(len, pieces)) + len(pieces)
