"""Find the table in a text file: its encoding, separator, title lines and header."""

import codecs
import csv
import re
import shlex
from collections import Counter
from dataclasses import dataclass
from typing import TYPE_CHECKING

from diagres.data._reader.cells import names
from diagres.data._reader.cells import spelling as cells
from diagres.data._reader.cells.names import Row
from diagres.data._reader.layout import body
from diagres.data._reader.layout.body import ONE_COLUMN, WHITESPACE

if TYPE_CHECKING:
    from pandas import DataFrame

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_SEPARATORS = ("\t", ";", "|", ",", WHITESPACE, ONE_COLUMN)
_SAMPLE_LINES = 200
# Full-width forms and the typographic minus become ASCII; stray byte-order marks go.
_PLAIN = {0xFEE0 + code: code for code in range(0x21, 0x7F)} | {0x2212: ord("-"), 0xFEFF: None}

_UNUSUAL = re.compile("[\uff01-\uff5e\u2212\ufeff]+")
_MARKED_LINE = re.compile(r"^[ \t]*[#%].*$", re.MULTILINE)


@dataclass
class Table:
    cells: "DataFrame"  # strings, indexed by line number
    headers: list[list[str]]  # lines that may name the columns, the likeliest first
    separator: str
    decimal: str | None = None  # if the format fixes it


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
    if "\0" in text or re.search("[\1-\x08]", text[:100_000]):
        raise ValueError("it is a binary file; save it as CSV, xlsx, parquet or .npy")
    return text if text.isascii() else _UNUSUAL.sub(lambda found: found[0].translate(_PLAIN), text)


def parse(text: str, separator: str | None, decimal: str | None, header: bool | None) -> Table:
    """Work the layout out from the first lines, and leave the rest to pandas."""
    text = text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
    text, comments = _without_comments(text)
    end = body.line_start(text, max(n for n, _ in [(0, ""), *comments[:1000]]) + 2 * _SAMPLE_LINES)
    is_whole = end == len(text)
    lines = [(n, line) for n, line in enumerate(text[:end].split("\n"), 1) if line.strip()]
    if lines and (declared := re.fullmatch('"?sep=(.)"?', lines[0][1])):
        separator, lines = separator or declared[1], lines[1:]
    lines = _join_quoted(lines)
    separator = separator or _find_separator([line for _, line in lines], decimal)

    rows = [(n, _split(line, separator)) for n, line in lines[: _SAMPLE_LINES + 50]]
    rows = [row for row in rows if any(row[1]) or len(row[1]) == 1]  # a lone "" is a gap
    width = _usual_width([row for _, row in rows if any(map(cells.is_value, row))])
    start = _first_data_row(rows, width, header)
    first_line, spelt = rows[start][0], dict(lines)

    def titles(number: int, line: str) -> Row:
        """Names may hold single spaces where wider ones part the columns."""
        wide = re.split(r"\s{2,}|\t", line.strip())
        is_aligned = separator == WHITESPACE and len(wide) == width and '"' not in line
        return number, wide if is_aligned else _split(line, separator)

    above = [titles(n, spelt[n]) for n, _ in rows[:start]]
    remarks = [titles(n, line.strip().lstrip("#%")) for n, line in comments if n < first_line]
    data, is_spaced = [row for _, row in rows[start:]], separator == WHITESPACE
    headers = [] if header is False else names.headers(above, remarks, data, width, is_spaced)
    width = max([width, *map(len, headers[:1])])
    headers = [(row + [""] * width)[:width] for row in headers]

    plain = [] if is_whole or decimal == "," else body.plain_columns(data, separator, width)
    frame = body.read(text, first_line, separator, max(width, *map(len, data)), plain)
    frame = body.observations(frame, [row for _, row in above], width)
    for number, row in frame[body.is_filled(frame.iloc[:, width:])][:1].iterrows():
        count = max(i for i, cell in enumerate(row, 1) if cell != "")
        raise ValueError(f"row {number} has {count} cells where the others have {width}")
    return Table(frame.iloc[:, :width], headers, separator, "." if plain else None)


def _without_comments(text: str) -> tuple[str, list[tuple[int, str]]]:
    """Blank the comments, and return them with their line numbers."""
    comments: list[tuple[int, str]] = []
    place = [0, 1]  # an offset, and its line number

    def blanked(found: re.Match[str]) -> str:
        first, *others = re.split(r"[,;|\t]| +(?=[-+.\d])", found[0].strip())
        # A spreadsheet's error also starts with #. It is in capitals, in any language.
        is_code = re.fullmatch(r"#+|#[^\s\d.+-]\S*", first) and first == first.upper()
        is_cell = (
            is_code and first != "#" and any(cells.is_value(cell.strip()) for cell in others)
        ) or (
            found.start() > 0
            and not others
            and first != "##"
            and len(first) < 12
            and (cells.is_formula_error(first) or first == "#N/A")
        )
        if is_cell or (
            first[0] == "%" and others and not re.match(r"%+ .* |%+ ?\w+ ", found[0].strip())
        ):
            return found[0]
        place[:] = found.start(), place[1] + text.count("\n", place[0], found.start())
        comments.append((place[1], found[0]))
        return ""

    has_marks = "#" in text or "%" in text
    return _MARKED_LINE.sub(blanked, text) if has_marks else text, comments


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
            raise body.unclosed(joined[-1][0])
        joined.append((joined[-1][0], f"{joined.pop()[1]} {line}") if is_open else (number, line))
    return joined


def _split(line: str, separator: str) -> list[str]:
    if separator == WHITESPACE:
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
    sample = lines[-60 if len(lines[-1] if lines else "") < 1000 else -10 :]

    def score(separator: str) -> float:
        rows = [_split(line, separator) for line in sample]
        rows = [row for row in rows if any(map(cells.is_value, row))]
        if not rows or (_usual_width(rows) == 1) != (separator == ONE_COLUMN):
            return 0
        # Weighed by length, so that splitting 1,5 or a date in two earns nothing extra.
        recognised = sum(len(cell) + 1 for row in rows for cell in row if not cells.is_name(cell))
        return recognised / sum(len(line) + 1 for line in sample)

    scores = {s: score(s) for s in _SEPARATORS if s != decimal}
    marked = [
        s for s in "\t;|" if scores[s] and sum(s in line for line in sample) > len(sample) / 2
    ]
    best = (
        marked[0] if marked else next(s for s in scores if scores[s] >= 0.95 * max(scores.values()))
    )
    data = [line for line in sample if any(map(cells.is_value, _split(line, best)))]
    if best not in (",", WHITESPACE) or not all(cells.is_number(line.strip()) for line in data):
        return best
    # Every line also reads as one number, like 1,5 or 1 234. Only a header can settle it.
    above = lines[: lines.index(data[0])][-1:] if len(lines) == len(sample) else lines[:1]
    if above and not any(map(cells.is_value, _split(above[0], best))):
        return best if len(_split(above[0], best)) > 1 else ONE_COLUMN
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
        if cells.is_date(row[0]) or cells.is_name(next(following, "0")):
            return False
    if not any(map(cells.is_name, row)):  # a row of dashes, with no date, stands for the units
        return any(map(cells.is_value, row)) or not any(
            cells.is_date(r[0]) for _, r in rows[index : index + 2]
        )
    is_header = [_names_every_column(other, width) for _, other in rows[: index + 12]]
    if not any(map(cells.is_value, row)) or any(is_header[index:]):
        return False
    return len(row) >= width or any(is_header)


def _names_every_column(row: list[str], width: int) -> bool:
    return (
        len(row) >= width > 1
        and all(map(cells.is_name, row[1:width]))
        and not cells.is_value(row[0])
    )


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
    is_named = any(len(row) >= width and all(row[1:width]) for _, row in rows[:start])
    years = [int(cell) for cell in first if re.fullmatch(r"[12]\d{3}", cell)]
    is_years = (
        len(years) > 2 and years == list(range(years[0], years[-1] + 1)) and cells.is_name(first[0])
    )
    if not is_named and (header or (is_years and header is None)):
        start += 1
    if header is False and start:
        raise ValueError(f"row {rows[0][0]} holds no number, but header is off")
    if start == len(rows):
        raise ValueError("it holds no numbers below its header")
    return start
