"""Stage 6: gaps in the values that were read: their markers, and how they are filled."""

from collections.abc import Sequence

import numpy as np

from diagres import _checks
from diagres._warnings import DataWarning, warn
from diagres.data._reader.cells import spelling

Marker = str | float

FILLS = ("interpolate", "previous")
# What loggers and weather services write where they have no value.
_USUAL_MARKERS = (-99.9, -99.99, -999, -999.9, -999.99, -9999, -9999.9, -99999, 9999.9, 99999)
_FAR = 0.5  # of the other values' range: any nearer, and a usual marker may be a real extreme


def finished(
    values: np.ndarray,
    labels: list[str],
    rows: Sequence[int],
    missing: list[Marker],
    fill: str | None,
) -> np.ndarray:
    """The whole stage, for values that stay in the file's order. ``rows`` are line numbers."""
    check_not_empty(values)
    apply_markers(values, labels, missing)
    return fill_gaps(values, labels, rows, fill)


def check_not_empty(values: np.ndarray) -> None:
    if not values.size:
        raise ValueError("it holds no numbers in the chosen columns")


def apply_markers(values: np.ndarray, labels: list[str], missing: Sequence[Marker]) -> None:
    """Make the named markers gaps, in place, and warn of a usual one that was not named."""
    for marker in missing:
        is_word = isinstance(marker, str) and not spelling.NUMBERS["."].fullmatch(marker)
        if not is_word:  # words were blanked before the cells became numbers
            number = float(str(marker).replace(",", ""))
            values[values == number] = np.nan
    _warn_of_usual_markers(values, labels)


def _warn_of_usual_markers(values: np.ndarray, labels: list[str]) -> None:
    is_usual = np.isin(values, _USUAL_MARKERS)
    if not is_usual.any():
        return
    for position in np.flatnonzero(is_usual.any(0)):
        column = values[:, position]
        is_marker = is_usual[:, position]
        marker = column[is_marker][0]
        others = column[~is_marker & ~np.isnan(column)]
        if len(others) and _stands_apart(marker, others):
            warn(
                DataWarning,
                f"column {labels[position]!r} holds {marker:g}, far from its other values; if that "
                f"marks a gap, set missing to {marker:g}",
            )


def _stands_apart(marker: float, others: np.ndarray) -> bool:
    """Far outside the other values, or the only negative one."""
    distance = max(others.min() - marker, marker - others.max())
    return bool(distance > _FAR * np.ptp(others) or marker < 0 <= others.min())


def fill_gaps(
    values: np.ndarray, labels: list[str], rows: Sequence[int], fill: str | None
) -> np.ndarray:
    """Fill the NaNs of (rows, columns) in one of the `FILLS`, or for None report the first."""
    is_gap = np.isnan(values)
    if not is_gap.any():
        return values
    is_empty_column = is_gap.all(0)
    if is_empty_column.any():
        raise ValueError(f"column {labels[is_empty_column.argmax()]!r} has no values")
    if fill is None:
        row, column = np.argwhere(is_gap)[0]
        raise ValueError(
            f"row {rows[row]}, column {labels[column]!r} is missing its value (gaps in all: "
            f"{is_gap.sum()}); set fill to 'interpolate' or 'previous' to fill gaps"
        )
    frame = _checks.import_extra("pandas", "data").DataFrame(values)
    filled = frame.interpolate() if fill == "interpolate" else frame.ffill()
    return np.array(filled.bfill(), order="C")  # gaps at the start take the first value
