"""Read a user's series from CSV, TSV, whitespace-separated text or .npy."""

import io
import os
import re
import unicodedata
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from diagres import _checks
from diagres.data import cells, text

if TYPE_CHECKING:
    from pandas import Series

Columns = str | int | Sequence[str | int] | None

FILLS = ("interpolate", "previous")
_INDEX_NAMES = {"", "index", "idx", "id", "no", "row", "step", "sample", "unnamed: 0", "t", "time"}
_INDEX_NAMES |= {"timestamp", "date", "datetime", "year", "month", "week", "day"}


def read_series(
    path: str | os.PathLike[str],
    columns: Columns = None,
    *,
    fill: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
) -> Tensor:
    """Return a file's numbers as a float64 tensor (time, features).

    Args:
        columns: names, in any case, or positions from 0. By default all but dates, words and
            the index.
        fill: what to do with gaps. None reports them; "interpolate" draws a line across them, and
            "previous" repeats the last value. Gaps at the ends take the nearest value.
        encoding, separator, decimal, header: detected, unless a ValueError asks for one of them.
    """
    options = {"encoding": encoding, "separator": separator, "decimal": decimal, "header": header}
    return read_named_series(path, columns, fill=fill, **options)[0]


def read_named_series(
    path: str | os.PathLike[str],
    columns: Columns = None,
    *,
    fill: str | None = None,
    **options: Any,
) -> tuple[Tensor, list[str]]:
    """`read_series`, and the names of the columns that were read."""
    _checks.choice("fill", fill, (None, *FILLS))
    wanted = (
        [columns] if isinstance(columns, str | int) else None if columns is None else [*columns]
    )
    content = Path(path).read_bytes()
    try:
        if content.startswith(b"\x93NUMPY") or Path(path).suffix.lower() == ".npy":
            values, names, rows = _read_npy(content, wanted)
        else:
            values, names, rows = _read_text(content, wanted, **options)
        if not values.size:
            raise ValueError("it holds no numbers in the chosen columns")
        return torch.from_numpy(_fill_gaps(values, names, rows, fill)), names
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _read_npy(
    content: bytes, wanted: list[str | int] | None
) -> tuple[np.ndarray, list[str], Sequence[int]]:
    try:
        array = np.lib.format.read_array(io.BytesIO(content), allow_pickle=False)
    except (ValueError, EOFError, MemoryError) as error:
        raise ValueError(
            f"it is not a whole .npy array of numbers; pickles are never loaded ({error})"
        ) from None
    if array.dtype.kind not in "biuf" or array.ndim not in (1, 2):
        raise ValueError(
            f"expected real numbers, (time,) or (time, features); got {array.dtype} {array.shape}"
        )
    array = (array[:, None] if array.ndim == 1 else array).astype(np.float64)
    chosen = list(range(array.shape[1])) if wanted is None else _find(wanted, [], array.shape[1])[0]
    values = np.ascontiguousarray(array[:, chosen])
    for row, column in np.argwhere(np.isinf(values))[:1]:
        raise ValueError(f"row {row + 1}, column {chosen[column]} is infinite")
    return values, list(map(str, chosen)), range(1, len(values) + 1)


def _read_text(
    content: bytes,
    wanted: list[str | int] | None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
) -> tuple[np.ndarray, list[str], Sequence[int]]:
    _checks.choice("decimal", decimal, (None, ".", ","))
    if separator is not None and len(separator) != 1:
        raise ValueError(f"separator must be one character, got {separator!r}")
    table = text.parse(text.decode(content, encoding), separator, decimal, header)
    frame = table.cells
    chosen, names = _find(wanted or [], table.headers, frame.shape[1])
    labels = [name or str(position) for position, name in enumerate(names)]
    dates = [i for i in frame if _holds_dates(frame[i], labels[i])]
    if wanted is None:
        chosen = [i for i in frame if i not in dates and (names[i] or frame[i].any())]
        chosen = [i for i in chosen if not _holds_words(frame[i], labels[i])]
        while len(chosen) > 1 and _is_index(
            frame[chosen[0]], names[chosen[0]], bool(table.headers)
        ):
            chosen = chosen[1:]

    values = np.empty((len(frame), len(chosen)))
    decimal = decimal or (
        cells.decimal_mark(frame[sorted(set(chosen))], table.separator) if chosen else "."
    )
    for position, column in enumerate(chosen):
        values[:, position], bad = cells.to_numbers(frame[column], decimal)
        if bad.any():
            row = frame.index[bad][0]
            advice = "choose the columns to read" if bad.all() else "correct it, or leave it empty"
            raise ValueError(
                f"row {row}, column {labels[column]!r}: {frame[column][row]!r} is not a finite "
                f"number with the decimal mark {decimal!r}; {advice}"
            )
    return values, [labels[column] for column in chosen], frame.index


def _key(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


def _find(
    wanted: list[str | int], headers: list[list[str]], width: int
) -> tuple[list[int], list[str]]:
    """Return the positions of the wanted columns, and the header that names them."""
    keys = {_key(name) for name in wanted if isinstance(name, str)}
    matching = [header for header in headers if keys <= set(map(_key, header))]
    header = (matching or headers or [[""] * width])[0]
    positions = []
    for name in wanted:
        found = [i for i, other in enumerate(header) if other == name]
        found = found or [
            i
            for i, other in enumerate(header)
            if isinstance(name, str) and _key(other) == _key(name)
        ]
        if not found and re.fullmatch(r"-?\d+", str(name)) and -width <= int(name) < width:
            found = [int(name) % width]
        if len(found) > 1:
            raise ValueError(f"{name!r} is ambiguous, as it names columns {found}; give a position")
        if not found:
            known = (
                f"the columns are {header}"
                if headers
                else f"with no header, use positions 0 to {width - 1}"
            )
            garbled = "; if those look wrong, set encoding" if not "".join(header).isascii() else ""
            raise ValueError(f"there is no column {name!r}; {known}{garbled}")
        positions += found
    return positions, header


def _holds_dates(column: "Series", label: str) -> bool:
    """A column of dates also exposes a line of totals, and a file with the newest row first."""
    if sum(map(cells.is_date, column[:50])) <= len(column[:50]) / 2:
        return False
    for row, cell in column.items():
        if not (cells.is_date(cell) or cells.is_gap(cell)):
            raise ValueError(
                f"row {row}, column {label!r}: {cell!r} is not a date; correct or remove the row"
            )
    if column.str.match(r"\d{4}-\d\d").all() and column.iloc[0] > column.iloc[-1]:
        warnings.warn(
            f"the dates in column {label!r} run backwards; rows are read in file order",
            stacklevel=2,
        )
    return True


def _holds_words(column: "Series", label: str) -> bool:
    """Labels or remarks. The likes of "5 kg" and "inf" are not: they are reported instead."""
    filled = [cell for cell in set(column) if not cells.is_gap(cell)]
    if not filled or any(re.match(r"\W*(\d|inf)", cell, re.IGNORECASE) for cell in filled):
        return False
    if all(map(cells.is_formula_error, filled)):  # someone meant it to hold numbers
        warnings.warn(
            f"column {label!r} is left out: it holds only spreadsheet errors like {min(filled)}",
            stacklevel=2,
        )
    return True


def _is_index(column: "Series", name: str, has_header: bool) -> bool:
    """A column that is named like an index, and counts up."""
    if not has_header or _key(re.sub(r"[(\[].*", "", name)) not in _INDEX_NAMES:
        return False
    numbers, _ = cells.to_numbers(column.str.replace(",", "."), ".")
    return _key(name) in ("date", "year", "month", "week", "day") or bool(
        (np.diff(numbers) > 0).all()
    )


def _fill_gaps(
    values: np.ndarray, names: list[str], rows: Sequence[int], fill: str | None
) -> np.ndarray:
    gaps = np.isnan(values)
    if not gaps.any():
        return values
    row, column = np.argwhere(gaps)[0]
    if gaps.all(0).any():
        raise ValueError(f"column {names[gaps.all(0).argmax()]!r} has no values")
    if fill is None:
        raise ValueError(
            f"row {rows[row]}, column {names[column]!r} is missing its value (gaps in all: "
            f"{gaps.sum()}); set fill to 'interpolate' or 'previous' to fill gaps"
        )
    frame = _checks.import_extra("pandas", "data").DataFrame(values)
    filled = frame.interpolate() if fill == "interpolate" else frame.ffill()
    return np.array(filled.bfill(), order="C")
