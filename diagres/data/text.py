"""Find the table in a text file: its encoding, separator, title lines and header."""

import codecs
import csv
import re
import shlex
from collections import Counter
from dataclasses import dataclass
from typing import TYPE_CHECKING

from diagres import _checks
from diagres.data import cells

if TYPE_CHECKING:
    from pandas import DataFrame

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_ONE_COLUMN, _WHITESPACE = "\0", " "
_SEPARATORS = ("\t", ";", "|", ",", _WHITESPACE, _ONE_COLUMN)
_SAMPLE_LINES = 200
# Full-width forms and the typographic minus become ASCII; stray byte-order marks go.
_PLAIN = {0xFEE0 + code: code for code in range(0x21, 0x7F)} | {0x2212: ord("-"), 0xFEFF: None}

Row = tuple[int, list[str]]  # a line number, and that line's cells


@dataclass
class Table:
    cells: "DataFrame"  # strings, indexed by line number
    headers: list[list[str]]  # lines that may name the columns, the likeliest first
    separator: str


def decode(content: bytes, encoding: str | None) -> str:
    """Digits are the same in every code page, so a wrong guess can only garble names."""
    if encoding is None:
        encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if encoding is None and content[:200].count(0) > len(content[:200]) // 4:
        encoding = (
            "utf-16-le" if content[1:200:2].count(0) > content[:200:2].count(0) else "utf-16-be"
        )
    try:
        text = content.decode(encoding or "utf-8")
    except (UnicodeDecodeError, LookupError) as error:
        if encoding is not None:
            raise ValueError(f"it cannot be decoded as {encoding}: {error}") from None
        text = content.decode("cp1252", errors="replace")
    text = text.rstrip("\x1a")  # the end-of-file mark of old Windows programs
    if re.search("[\0-\x08]", text):
        raise ValueError("it is a binary file; save it as CSV, text or .npy")
    return text.translate(_PLAIN)


def parse(text: str, separator: str | None, decimal: str | None, header: bool | None) -> Table:
    pandas = _checks.import_extra("pandas", "data")
    lines = [(n, line) for n, line in enumerate(re.split("\r\n|\r|\n", text), 1) if line.strip()]
    if lines and (declared := re.fullmatch('"?sep=(.)"?', lines[0][1])):
        separator, lines = separator or declared[1], lines[1:]
    lines = _join_quoted(lines)
    comments = [(n, line) for n, line in lines if re.match(r"\s*#(?![A-Z/0]+[!?]|N/A)", line)]
    lines = sorted(set(lines) - set(comments))
    separator = separator or _find_separator([line for _, line in lines], decimal)

    rows = [(n, _split(line, separator)) for n, line in lines]
    rows = [row for row in rows if any(row[1]) or len(row[1]) == 1]  # a lone "" is a gap
    width = _usual_width([row for _, row in rows if any(map(cells.is_value, row))])
    start = _first_data_row(rows, width, header)
    above = [
        (n, _split(line.strip().lstrip("#"), separator))
        for n, line in comments
        if n < rows[start][0]
    ]
    headers = [] if header is False else _headers([*above, *rows[:start]], width)
    width = max([width, *map(len, headers[:1])])
    for number, row in rows[start:]:
        if any(row[width:]):
            raise ValueError(f"row {number} has {len(row)} cells where the others have {width}")
    body = {number: (row + [""] * width)[:width] for number, row in rows[start:]}
    headers = [(row + [""] * width)[:width] for row in headers]
    return Table(
        pandas.DataFrame(list(body.values()), list(body), dtype=object), headers, separator
    )


def _join_quoted(lines: list[tuple[int, str]]) -> list[tuple[int, str]]:
    """Rejoin a quoted cell that holds a line break."""
    joined: list[tuple[int, str]] = []
    for number, line in lines:
        is_open = (
            joined
            and joined[-1][1].count('"') % 2
            and re.search(r'(^|[,;\t|])"[^"]*$', joined[-1][1])
        )
        if is_open and number - joined[-1][0] > 20:
            raise ValueError(f"row {joined[-1][0]} opens a quotation mark that is never closed")
        joined.append((joined[-1][0], f"{joined.pop()[1]} {line}") if is_open else (number, line))
    return joined


def _split(line: str, separator: str) -> list[str]:
    if separator == _WHITESPACE:
        is_quoted = '"' in line and line.count('"') % 2 == 0 and not set(line) & set("'\\")
        return shlex.split(line) if is_quoted else re.split("[ \t]+", line.strip())
    if '"' not in line:
        return [cell.strip() for cell in line.split(separator)]
    return [
        cell.strip()
        for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    ]


def _usual_width(rows: list[list[str]]) -> int:
    if not rows:
        raise ValueError("it holds no numbers")
    return max(Counter(map(len, rows)).items(), key=lambda item: item[::-1])[0]


def _find_separator(lines: list[str], decimal: str | None) -> str:
    """Take the separator that turns the largest share of cells into numbers and dates."""
    sample = lines[-_SAMPLE_LINES:]

    def score(separator: str) -> float:
        rows = [_split(line, separator) for line in sample]
        rows = [row for row in rows if any(map(cells.is_value, row))]
        if not rows or (_usual_width(rows) == 1) != (separator == _ONE_COLUMN):
            return 0
        # Weighed by length, so that splitting 1,5 or a date in two earns nothing extra.
        recognised = sum(len(cell) + 1 for row in rows for cell in row if not _is_name(cell))
        return recognised / sum(len(line) + 1 for line in sample)

    scores = {s: score(s) for s in _SEPARATORS if s != decimal}
    marked = [
        s for s in "\t;|" if scores[s] and sum(s in line for line in sample) > len(sample) / 2
    ]
    best = (
        marked[0] if marked else next(s for s in scores if scores[s] >= 0.95 * max(scores.values()))
    )
    data = [line for line in sample if any(map(cells.is_value, _split(line, best)))]
    if best not in (",", _WHITESPACE) or not all(cells.is_number(line.strip()) for line in data):
        return best
    # Every line also reads as one number, like 1,5 or 1 234. Only a header can settle it.
    above = lines[: lines.index(data[0])][-1:] if len(lines) == len(sample) else lines[:1]
    if above and not any(map(cells.is_value, _split(above[0], best))):
        return best if len(_split(above[0], best)) > 1 else _ONE_COLUMN
    if best == "," and decimal is None:
        raise ValueError(
            f"{data[0].strip()!r} is ambiguous, as it may be two columns or one number with a "
            "decimal comma; set separator to ',' or decimal to ','"
        )
    return best


def _is_data(rows: list[Row], index: int, width: int) -> bool:
    """A title such as "Exported, 2024-05-01" holds a value too, but stands above the header."""
    row = rows[index][1]
    if width == 1 and len(row) == 1 and not cells.is_number(row[0]):
        following = (other[0] for _, other in rows[index + 1 :] if not cells.is_gap(other[0]))
        if cells.is_date(row[0]) or _is_name(next(following, "0")):
            return False
    if not any(map(_is_name, row)):
        return True
    is_header = [_names_every_column(other, width) for _, other in rows[: index + 12]]
    if not any(map(cells.is_value, row)) or any(is_header[index:]):
        return False
    return len(row) >= width or any(is_header)


def _names_every_column(row: list[str], width: int) -> bool:
    return len(row) >= width > 1 and all(map(_is_name, row[1:width])) and not cells.is_value(row[0])


def _first_data_row(rows: list[Row], width: int, header: bool | None) -> int:
    start = next((index for index in range(len(rows)) if _is_data(rows, index, width)), 0)
    if width == 1 and start > 1 and not header:
        # With one column, a damaged first value looks like a header under a title.
        (before, _), (number, (cell, *_)) = rows[start - 2 : start]
        if number == before + 1 and re.search(r"^#|(?<![\w.])\d", cell):
            raise ValueError(
                f"row {number}: {cell!r} is ambiguous, as it may be the header or a value that is "
                "not a number; correct it, or set header"
            )
    number, first = rows[start]
    counts_columns = [cell for cell in first if cell] == list(
        map(str, range(width - (first[0] == "")))
    )
    if start == 0 and header is None and width > 1 and counts_columns:
        header = first[0] == ""  # what pandas writes above unnamed columns and an index
        if (
            not header
            and all("." in cell for _, row in rows[1:3] for cell in row)
            and len(rows) > 1
        ):
            raise ValueError(
                f"row {number} is ambiguous: it may be data or column numbers; set header"
            )
    start = 1 if header and start == 0 else start
    if header is False and start:
        raise ValueError(f"row {rows[0][0]} holds no number, but header is off")
    if start == len(rows):
        raise ValueError("it holds no numbers below its header")
    return start


def _is_name(cell: str) -> bool:
    return not (cells.is_value(cell) or cells.is_gap(cell))


def _headers(rows: list[Row], width: int) -> list[list[str]]:
    """The nearest line with a name for every column is the likeliest header."""
    candidates = [row for _, row in reversed(rows)]
    if width == 1:
        return candidates[:1]
    full = [row for row in candidates if len(row) >= width and all(row[1:width])]
    # R leaves out the name of its index column.
    shifted = [["", *row] for row in candidates[:1] if len(row) == width - 1 > 1]
    return full or shifted or [row for row in candidates[:1] if len(row) >= width]
