"""Choose, among the lines above a table's data, those that name its columns."""

import re
from collections.abc import Sequence

from diagres.data._reader.cells import date_spelling, names, spelling
from diagres.data._reader.layout.lines import Row

_PROSE_WORDS = {"in", "of", "the", "by", "for", "from", "with", "and", "at", "on", "per", "is"}
_COUNTER_NAMES = (
    names.YEARS
    | names.CALENDAR
    | names.DATES
    | names.TIMES
    | names.COUNTERS
    | {"n", "i", "k", "x", "iteration", "iter"}
)
_UNIT = re.compile(
    r"-|[(\[].*[)\]]|.*[°%/µ²³$€£].*|deg ?[cfk]?|[mkcnu]?(?:m|s|g|v|a|l|hz|wh?|pa|bar)|hpa"
    r"|m[23]|[hkcf]|sec|min|ppm|ppb|usd|eur|utc|ts|rn"
    r"|(?:secon|hour|day|met|lit|degree|percent|count)\w*",
    re.IGNORECASE,
)

# Measurements may well start 1, 2, but hardly count on for ten rows.
_MIN_COUNTER_ROWS = 3
_COUNTER_SAMPLE_ROWS = 10


def find_headers(
    above: Sequence[Row],
    comments: Sequence[Row],
    data: list[list[str]],
    width: int,
    is_spaced: bool,
) -> list[list[str]]:
    """The lines that name the columns, the likeliest first.

    A title or a comment can have as many words as there are columns, and a name taken from it would
    select the wrong one. So only the last line above the data counts, with those that adjoin it
    if it holds units or groups; and a comment only if there is no such line.
    """
    if width == 1:
        candidates = above or comments
        return [candidates[-1].cells] if candidates else []
    return (
        _header_block(above, width, is_spaced)
        or _header_without_index(above, data, width, is_spaced)
        or _commented_header(comments, data, width, is_spaced)
    )


def _header_block(above: Sequence[Row], width: int, is_spaced: bool) -> list[list[str]]:
    """The last line that fits the columns, and the full lines that adjoin it from above."""
    block: list[list[str]] = []
    number_below = 0
    for row in reversed(above):
        if block:
            is_adjoining = row.number + 1 == number_below
            # Spaces part the words of any title, so there only a line of units leads further up.
            may_continue = not is_spaced or _is_units(block[-1])
            if not (is_adjoining and may_continue):
                break
        if _fits(row.cells, width, is_spaced) and (not block or _is_full(row.cells, width)):
            block.append(row.cells)
        number_below = row.number
    return sorted(block, key=lambda cells: (_is_units(cells), not _is_full(cells, width)))


def _header_without_index(
    above: Sequence[Row], data: list[list[str]], width: int, is_spaced: bool
) -> list[list[str]]:
    """R leaves out the name of its index column. A single name is more likely a title."""
    last = above[-1].cells if above else []
    if len(last) < 2 or len(last) != width - 1:
        return []
    has_index = _starts_with_counter(data) or not any(spelling.is_number(row[0]) for row in data)
    return [["", *last]] if has_index or not is_spaced else []


def _commented_header(
    comments: Sequence[Row], data: list[list[str]], width: int, is_spaced: bool
) -> list[list[str]]:
    """The last comment that has a name for each column, as `numpy.savetxt` writes it."""
    candidates = [
        comment.cells
        for comment in comments
        if _fits(comment.cells, width, is_spaced) and all(map(_may_name, comment.cells[1:width]))
    ]
    if not candidates:
        return []
    header = candidates[-1]
    if is_spaced and _starts_with_counter(data) and names.kind(header[0]) not in _COUNTER_NAMES:
        return []  # "flow readings", over a counter and the flow
    return [header]


def _may_name(cell: str) -> bool:
    return spelling.is_name(cell) or date_spelling.is_month_code(cell)


def _fits(row: list[str], width: int, is_spaced: bool) -> bool:
    if not is_spaced:
        return len(row) >= width
    is_prose = any(names.key(word) in _PROSE_WORDS for word in row[1:-1])
    return len(row) == width and not is_prose


def _is_full(row: list[str], width: int) -> bool:
    """Whether every column has a name, except perhaps the first."""
    return all(row[1:width])


def _is_units(row: list[str]) -> bool:
    """Whether most cells are units. A row that starts with a name for time holds names."""
    if names.kind(row[0]) in names.YEARS | names.DATES | names.TIMES:
        return False
    filled = [cell for cell in row if cell]
    units = [cell for cell in filled if _UNIT.fullmatch(cell)]
    return len(units) > len(filled) / 2


def _starts_with_counter(data: list[list[str]]) -> bool:
    """Whether the first column is 0, 1, 2, ... or 1, 2, 3, ..."""
    first_cells = [row[0] for row in data[:_COUNTER_SAMPLE_ROWS]]
    count = len(first_cells)
    from_zero = list(map(str, range(count)))
    from_one = list(map(str, range(1, count + 1)))
    return count >= _MIN_COUNTER_ROWS and first_cells in (from_zero, from_one)
