"""What the usual names of columns say about them, and which line of a file holds the names."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

from diagres.data._reader.cells import spelling as cells

YEARS = {"year", "yr", "jahr", "année", "annee", "año", "ano", "anno", "jaar", "år", "год", "年"}
CALENDAR = {"quarter", "month", "week", "day", "hour", "minute", "second"}
DATES = {"date", "ds", "datetime", "timestamp", "period", "datum", "fecha", "time period"}
TIMES = {"t", "time", "step", "zeit", "temps", "tiempo", "epoch"}
COUNTERS = {"", "index", "idx", "id", "no", "row", "sample", "unnamed: 0"}
SERIES = {"unique id", "series", "series id", "item id", "ticker", "symbol"}
_ORDERING = YEARS | CALENDAR | DATES | TIMES | COUNTERS | {"n", "i", "k", "x", "iteration", "iter"}
_PROSE = {"in", "of", "the", "by", "for", "from", "with", "and", "at", "on", "per", "is"}
_UNIT = re.compile(
    r"-|[(\[].*[)\]]|.*[°%/µ²³$€£].*|deg ?[cfk]?|[mkcnu]?(?:m|s|g|v|a|l|hz|wh?|pa|bar)|hpa"
    r"|m[23]|[hkcf]|sec|min|ppm|ppb|usd|eur|utc|ts|rn"
    r"|(?:secon|hour|day|met|lit|degree|percent|count)\w*",
    re.IGNORECASE,
)

Columns = str | int | Sequence[str | int] | None
Row = tuple[int, list[str]]  # a line number, and that line's cells


def key(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


def kind(name: str) -> str:
    """The `key` of a name, without a unit in brackets."""
    return key(re.sub(r"[(\[].*", "", name))


def headers(
    above: Sequence[Row], remarks: Sequence[Row], data: list[list[str]], width: int, is_spaced: bool
) -> list[list[str]]:
    """The lines that name the columns, the likeliest first.

    A title or a comment can have as many words as there are columns, and a name taken from it would
    select the wrong one. So only the last line above the data counts, with those that adjoin it
    if it holds units or groups; and a comment only if there is no such line.
    """

    def fits(row: list[str]) -> bool:
        is_prose = is_spaced and any(key(word) in _PROSE for word in row[1:-1])
        return (len(row) == width if is_spaced else len(row) >= width) and not is_prose

    if width == 1:
        return [row for _, row in (above or remarks)[-1:]]
    block: list[list[str]] = []
    for index in reversed(range(len(above))):
        number, row = above[index]
        if block and (
            number + 1 != above[index + 1][0] or (is_spaced and not _is_units(block[-1]))
        ):
            break
        if fits(row) and (all(row[1:width]) or not block):
            block.append(row)
    block.sort(key=lambda row: (_is_units(row), not all(row[1:width])))
    if not block and above and len(last := above[-1][1]) == width - 1 > 1:
        # R leaves out the name of its index column.
        is_labelled = _counts(data) or not any(cells.is_number(row[0]) for row in data)
        block = [["", *last]] if is_labelled or not is_spaced else []
    if not block:
        named = [row for _, row in remarks if fits(row) and all(map(cells.is_name, row[1:width]))]
        block = named[-1:]
        if block and is_spaced and _counts(data) and kind(block[0][0]) not in _ORDERING:
            return []  # "flow readings", over a counter and the flow
    return block


def find(
    wanted: Sequence[str | int], known: list[list[str]], width: int
) -> tuple[list[int], list[str]]:
    """Return the positions of the wanted columns, and the header that names them."""
    keys = {key(name) for name in wanted if isinstance(name, str)}
    matching = [header for header in known if keys <= set(map(key, header))]
    header = (matching or known or [[""] * width])[0]
    positions = []
    for name in wanted:
        found = [i for i, other in enumerate(header) if other == name]
        if isinstance(name, str):
            found = found or [i for i, other in enumerate(header) if key(other) == key(name)]
        if not found and re.fullmatch(r"-?\d+", str(name)) and -width <= int(name) < width:
            found = [int(name) % width]
        if len(found) > 1:
            raise ValueError(f"{name!r} is ambiguous, as it names columns {found}; give a position")
        if not found:
            names = f"the columns are {listed(header)}, or" if known else "with no header, use"
            garbled = "; if those look wrong, set encoding" if not "".join(header).isascii() else ""
            raise ValueError(
                f"there is no column {name!r}; {names} positions 0 to {width - 1}{garbled}"
            )
        positions += found
    return positions, header


def as_list(value: Any) -> list[Any] | None:
    if isinstance(value, Iterable) and not isinstance(value, str):
        return list(value)
    return None if value is None else [value]


def listed(names: Sequence[object]) -> str:
    return str(list(names[:12])) + (f" and {len(names) - 12} more" if len(names) > 12 else "")


def _is_units(row: list[str]) -> bool:
    filled = [cell for cell in row if cell]
    is_unit = [bool(_UNIT.fullmatch(cell)) for cell in filled]
    return kind(row[0]) not in YEARS | DATES | TIMES and 2 * sum(is_unit) > len(filled)


def _counts(data: list[list[str]]) -> bool:
    """Whether the first column is 0, 1, 2, ... or 1, 2, 3, ..."""
    firsts = [row[0] for row in data[:10]]
    return len(firsts) > 2 and any(
        firsts == [str(i + k) for i in range(len(firsts))] for k in (0, 1)
    )
