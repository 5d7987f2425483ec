"""The lines of a text: comments, quoted line breaks, and the cells that a separator parts."""

import csv
import re
import shlex
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from diagres.data._reader.cells import spelling

# Two separators that stand for something else.
ONE_COLUMN = "\0"  # none at all
WHITESPACE = " "  # any run of spaces and tabs

MAX_CELL_LINES = 20  # a quoted cell that runs on for longer has lost its closing mark
_MAX_ERROR_LENGTH = 11  # "#DIV/0!" in any language fits, and a rule of hashes does not

_MARKED_LINE = re.compile(r"^[ \t]*[#%].*$", re.MULTILINE)
_ANY_SEPARATOR = re.compile(r"[,;|\t]| +(?=[-+.\d])")  # a space counts only before a number


class Line(NamedTuple):
    number: int  # from 1
    text: str


class Row(NamedTuple):
    number: int  # of its first line
    cells: list[str]


def line_start(text: str, number: int) -> int:
    """Where a line starts, without the copy of a long text that `str.split` would make."""
    start = 0
    for _ in range(number - 1):
        line_break = text.find("\n", start)
        if line_break < 0:
            return len(text)
        start = line_break + 1
    return start


def without_comments(text: str) -> tuple[str, list[Line]]:
    """The text with its comments blanked, so that lines keep their numbers; and the comments."""
    if "#" not in text and "%" not in text:
        return text, []
    comments = []
    kept = []
    position = 0
    line_number = 1
    for found in _MARKED_LINE.finditer(text):
        if _is_comment(found[0].strip(), starts_file=found.start() == 0):
            line_number += text.count("\n", position, found.start())
            comments.append(Line(line_number, found[0]))
            kept.append(text[position : found.start()])
            position = found.end()
    kept.append(text[position:])
    return "".join(kept), comments


def _is_comment(line: str, starts_file: bool) -> bool:
    """Whether a line that starts with # or % is a comment, and not a row of the table."""
    first, *others = _ANY_SEPARATOR.split(line)
    if first.startswith("%"):  # as in the header "% change,total"
        is_prose = re.match(r"%+ .* |%+ ?\w+ ", line) is not None
        return is_prose or not others
    if others:
        has_value = any(spelling.is_value(cell.strip()) for cell in others)
        return not (_is_error_code(first) and has_value)
    return starts_file or not _is_lone_error(first)


def _is_error_code(cell: str) -> bool:
    """A spreadsheet's error also starts with #. It is in capitals, in any language."""
    return re.fullmatch(r"##+|#[^\s\d.+-]\S*", cell) is not None and cell == cell.upper()


def _is_lone_error(line: str) -> bool:
    """With no value beside it, only a well-known form counts as a spreadsheet's error."""
    return line != "##" and len(line) <= _MAX_ERROR_LENGTH and spelling.is_formula_error(line)


def join_quoted(lines: list[Line]) -> list[Line]:
    """Rejoin the lines of a row in which a quoted cell holds a line break."""
    joined: list[Line] = []
    for line in lines:
        if not joined or not _ends_inside_quotes(joined[-1].text):
            joined.append(line)
            continue
        opening = joined[-1]
        if line.number - opening.number > MAX_CELL_LINES:
            raise unclosed(opening.number)
        joined[-1] = Line(opening.number, f"{opening.text} {line.text}")
    return joined


def _ends_inside_quotes(line: str) -> bool:
    """Only a mark at the start of a cell opens a quotation: 12" is a size."""
    return line.count('"') % 2 == 1 and re.search(r'(^|[,;\t|])"[^"]*$', line) is not None


def unclosed(row: int) -> ValueError:
    return ValueError(f"row {row} opens a quotation mark that is never closed")


def split(line: str, separator: str) -> list[str]:
    """The cells of a line, stripped of spaces and quotation marks."""
    if separator == WHITESPACE:
        return _split_at_whitespace(line)
    if '"' in line:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split(separator)
    return [cell.strip() for cell in cells]


def _split_at_whitespace(line: str) -> list[str]:
    is_quoted = '"' in line and line.count('"') % 2 == 0
    has_shell_escapes = "'" in line or "\\" in line  # which shlex would interpret
    if is_quoted and not has_shell_escapes:
        return shlex.split(line)
    return re.split("[ \t]+", line.strip())


def holds_value(cells: Iterable[str]) -> bool:
    return any(map(spelling.is_value, cells))


def usual_width(rows: list[list[str]]) -> int:
    """The most common number of cells in a row. A tie goes to the wider."""
    if not rows:
        raise ValueError("it holds no numbers")
    counts = Counter(map(len, rows))
    return max(counts, key=lambda width: (counts[width], width))


def padded(row: list[str], width: int) -> list[str]:
    """A row cut to a width, or filled up to it with empty cells."""
    return (row + [""] * width)[:width]
