"""Find the table in a text. Its first lines give the layout, and `body` then reads all its rows."""

import re
from typing import TYPE_CHECKING, NamedTuple

from diagres.data._reader.cells import samples, spelling
from diagres.data._reader.layout import body, footer, lines
from diagres.data._reader.layout.first_row import first_data_row
from diagres.data._reader.layout.headers import find_headers
from diagres.data._reader.layout.lines import WHITESPACE, Line, Row
from diagres.data._reader.layout.separators import find_separator
from diagres.data._reader.layout.table import Table

if TYPE_CHECKING:
    from pandas import DataFrame

# The layout is judged cell by cell in Python, so only the start of a long text is looked at.
_HEAD_LINES = 400  # after the comments; a text that ends sooner is read wholly as strings
_LAYOUT_ROWS = 250  # of those lines: a long preamble, and still enough data to outvote it
_PREAMBLE_COMMENTS = 1000  # any further comments are taken to stand among the data


class Layout(NamedTuple):
    separator: str
    width: int  # the number of columns
    first_line: int  # of the data
    above: list[list[str]]  # the titles and headers, which may be repeated further down
    headers: list[list[str]]  # the lines that may name the columns, the likeliest first
    sample: list[list[str]]  # the first rows of the data


def parse(text: str, separator: str | None, decimal: str | None, header: bool | None) -> Table:
    """The cells of the table in a text. What is given as None is detected."""
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    text, comments = lines.without_comments(text)
    head = _head(text, comments)
    layout = _find_layout(head, comments, separator, decimal, header)

    # Reading floats directly is faster, but only a long text is worth the second way of reading.
    float_columns = []
    if len(head) < len(text) and decimal != ",":
        float_columns = body.plain_columns(layout.sample, layout.separator, layout.width)
    widest = max(layout.width, *map(len, layout.sample))
    frame = body.read(text, layout.first_line, layout.separator, widest, float_columns)
    trusted = [c for c in float_columns if not body.may_hold_thousands(frame[c], layout.sample)]
    if trusted != float_columns:
        frame = body.read(text, layout.first_line, layout.separator, widest, trusted)
    frame = footer.observations(frame, layout.above, layout.width)
    remarked = _rows_with_remarks(frame, layout.width)
    return Table(frame.iloc[:, : layout.width], layout.headers, layout.separator, None, remarked)


def _head(text: str, comments: list[Line]) -> str:
    preamble = comments[:_PREAMBLE_COMMENTS]
    last_comment = preamble[-1].number if preamble else 0
    return text[: lines.line_start(text, last_comment + _HEAD_LINES)]


def _find_layout(
    head: str, comments: list[Line], separator: str | None, decimal: str | None, header: bool | None
) -> Layout:
    filled_lines, separator = _lines_and_separator(head, separator, decimal)
    rows = _split_rows(filled_lines[:_LAYOUT_ROWS], separator)
    width = _width([row.cells for row in rows])
    start = first_data_row(rows, width, header)
    first_line = rows[start].number
    sample = [row.cells for row in rows[start:]]

    title_numbers = {row.number for row in rows[:start]}
    titles = [line for line in filled_lines if line.number in title_numbers]
    above = [_split_title(line, separator, width) for line in titles]
    comments_above = [
        _split_title(Line(comment.number, comment.text.strip().lstrip("#%")), separator, width)
        for comment in comments
        if comment.number < first_line
    ]
    headers = []
    if header is not False:
        headers = find_headers(above, comments_above, sample, width, separator == WHITESPACE)
    if headers:
        width = max(width, len(headers[0]))
    headers = [lines.padded(row, width) for row in headers]
    return Layout(separator, width, first_line, [row.cells for row in above], headers, sample)


def _width(rows: list[list[str]]) -> int:
    """The usual number of cells in a row of data, less remarks that the header does not name."""
    data = [row for row in rows if lines.holds_value(row)]
    width = lines.usual_width(data)
    named = {len(row) for row in rows if not lines.holds_value(row)}
    usual = [row for row in data if len(row) == width]
    for shorter in sorted(named & set(map(len, data))):
        if (
            1 < shorter < width
            and width not in named
            and all(_is_remark(r, shorter) for r in usual)
        ):
            return shorter
    return width


def _is_remark(row: list[str], width: int) -> bool:
    """Whether the cells past the width are words that follow a number, so that none has moved."""
    last = spelling.without_flag(row[width - 1])
    return not spelling.is_name(last) and spelling.is_name(next(filter(None, row[width:]), ""))


def _lines_and_separator(
    head: str, separator: str | None, decimal: str | None
) -> tuple[list[Line], str]:
    """The lines that are not blank; and the separator that is given, declared or found."""
    numbered = enumerate(head.split("\n"), 1)
    filled = [Line(number, text) for number, text in numbered if text.strip()]
    declared = re.fullmatch('"?sep=(.)"?', filled[0].text) if filled else None  # Excel's convention
    if declared:
        separator = separator or declared[1]
        filled = filled[1:]
    filled = lines.join_quoted(filled)
    return filled, separator or find_separator([line.text for line in filled], decimal)


def _split_rows(filled_lines: list[Line], separator: str) -> list[Row]:
    """A line of bare separators is left out, but a lone "" is a gap in a table of one column."""
    rows = [Row(line.number, lines.split(line.text, separator)) for line in filled_lines]
    return [row for row in rows if any(row.cells) or len(row.cells) == 1]


def _split_title(line: Line, separator: str, width: int) -> Row:
    """Names may hold single spaces where wider ones part the columns."""
    if separator == WHITESPACE and '"' not in line.text:
        aligned = re.split(r"\s{2,}|\t", line.text.strip())
        if len(aligned) == width:
            return Row(line.number, aligned)
    return Row(line.number, lines.split(line.text, separator))


def _rows_with_remarks(frame: "DataFrame", width: int) -> list[int]:
    """Any other cell past the width shows that a row is damaged."""
    too_wide = frame[body.is_filled(frame.iloc[:, width:])]
    if too_wide.empty:
        return []
    last_cells = samples.sample(frame[width - 1].drop(too_wide.index))
    ends_in_words = not any(spelling.is_value(spelling.without_flag(cell)) for cell in last_cells)
    for number, *row in too_wide.apply(samples.spelt).itertuples():
        if ends_in_words or not _is_remark(row, width):
            count = max(position for position, cell in enumerate(row, 1) if cell != "")
            raise ValueError(f"row {number} has {count} cells where the others have {width}")
    return list(too_wide.index)
