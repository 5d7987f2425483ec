"""The names of columns: what the usual ones say, and how a user's choice is looked up."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

# Each set holds names as `kind` gives them.
YEARS = {"year", "yr", "jahr", "année", "annee", "año", "ano", "anno", "jaar", "år", "год", "年"}
CALENDAR = {"quarter", "month", "week", "day", "hour", "minute", "second"}
DATES = {"date", "ds", "datetime", "timestamp", "period", "datum", "fecha", "time period"}
TIMES = {"t", "time", "step", "zeit", "temps", "tiempo", "epoch"}
TIME_NAMES = DATES | TIMES | CALENDAR | YEARS
COUNTERS = {"", "index", "idx", "id", "no", "row", "sample", "unnamed: 0"}
SERIES = {"unique id", "series", "series id", "item id", "ticker", "symbol"}
# Short and foreign names of the parts of a time. Many name other things too, such as mm and min.
PARTS = {
    spelling: part
    for part, spellings in {
        "year": " ".join(YEARS) + " yyyy yy",
        "quarter": "quarter qtr quartal trimestre",
        "month": "month mm mo mon mth mnth monat mois mes mese mês maand",
        "week": "week wk ww woche kw semaine semana",
        "day": "day dd dy doy tag jour dia día giorno dag",
        "hour": "hour hours hr hh hhmm time stunde uhrzeit heure hora ora uur",
        "minute": "minute min mi mn",
        "second": "second sec ss",
    }.items()
    for spelling in spellings.split()
}

KEY_COLUMNS = 30  # times and labels stand on the left, so a wide table is searched no further
_LISTED_NAMES = 12  # in a message: about one line

Columns = str | int | Sequence[str | int] | None


class Choice(NamedTuple):
    positions: list[int]
    header: list[str]  # the line that names them


def key(name: str) -> str:
    """A name without the differences of case, spacing and underscores."""
    folded = unicodedata.normalize("NFKC", name).casefold()
    return " ".join(folded.replace("_", " ").split())


def keys_of(columns: Iterable[str | int]) -> set[str]:
    """The keys of the columns that are given by name."""
    return {key(name) for name in columns if isinstance(name, str)}


def kind(name: str) -> str:
    """The `key` of a name, without a unit in brackets."""
    return key(re.sub(r"[(\[].*", "", name))


def find(wanted: Sequence[str | int], known: list[list[str]], width: int) -> Choice:
    """Look the wanted columns up, in the first of the ``known`` headers that has them all."""
    wanted_keys = keys_of(wanted)
    likeliest = known[0] if known else [""] * width
    header = next((header for header in known if wanted_keys <= keys_of(header)), likeliest)
    positions = []
    for name in wanted:
        matches = _matches(name, header, width)
        if not matches:
            raise _no_such_column(name, header if known else None, width)
        if len(matches) > 1:
            raise ValueError(
                f"{name!r} is ambiguous, as it names columns {matches}; give a position"
            )
        positions.append(matches[0])
    return Choice(positions, header)


def _matches(name: str | int, header: list[str], width: int) -> list[int]:
    """The columns with exactly this name; else with its key; else the one at this position."""
    if isinstance(name, str):
        exact = [column for column, other in enumerate(header) if other == name]
        found = exact or [column for column, other in enumerate(header) if key(other) == key(name)]
        if found:
            return found
    is_position = re.fullmatch(r"-?\d+", str(name)) and -width <= int(name) < width
    return [int(name) % width] if is_position else []


def _no_such_column(name: str | int, header: list[str] | None, width: int) -> ValueError:
    positions = f"positions 0 to {width - 1}"
    if header is None:
        return ValueError(f"there is no column {name!r}; with no header, use {positions}")
    advice = "" if "".join(header).isascii() else "; if those look wrong, set encoding"
    return ValueError(
        f"there is no column {name!r}; the columns are {listed(header)}, or {positions}{advice}"
    )


def as_list(value: Any) -> list[Any] | None:
    """An argument that may be one thing or several, as a list. None stays None."""
    if isinstance(value, Iterable) and not isinstance(value, str):
        return list(value)
    return None if value is None else [value]


def listed(names: Sequence[object]) -> str:
    """The first few names, for a message."""
    shown = str(list(names[:_LISTED_NAMES]))
    left_out = len(names) - _LISTED_NAMES
    return f"{shown} and {left_out} more" if left_out > 0 else shown
