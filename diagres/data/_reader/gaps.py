"""Gaps in the values that were read: their markers, and how they are filled."""

from collections.abc import Sequence

import numpy as np

from diagres import _checks
from diagres._warnings import DataWarning, warn
from diagres.data._reader.cells import spelling as cells

Marker = str | float

_USUAL_MARKERS = (-99.9, -99.99, -999, -999.9, -999.99, -9999, -9999.9, -99999, 9999.9, 99999)


def apply_markers(values: np.ndarray, labels: list[str], missing: Sequence[Marker]) -> None:
    """Make the named markers gaps, in place, and warn of a usual one that was not named."""
    for marker in missing:
        if not isinstance(marker, str) or cells.NUMBERS["."].fullmatch(marker):
            values[values == float(str(marker).replace(",", ""))] = np.nan
    is_usual = np.isin(values, _USUAL_MARKERS)
    for position in np.flatnonzero(is_usual.any(0)) if is_usual.any() else ():
        column = values[:, position]
        rest, marker = (
            column[~is_usual[:, position] & ~np.isnan(column)],
            column[is_usual[:, position]][0],
        )
        distance = max(rest.min() - marker, marker - rest.max()) if len(rest) else 0
        if distance > 0 and (distance > np.ptp(rest) / 2 or marker < 0 <= rest.min()):
            warn(
                DataWarning,
                f"column {labels[position]!r} holds {marker:g}, far from its other values; if that "
                f"marks a gap, set missing to {marker:g}",
            )


def check_not_empty(values: np.ndarray) -> None:
    if not values.size:
        raise ValueError("it holds no numbers in the chosen columns")


def finished(
    values: np.ndarray,
    labels: list[str],
    rows: Sequence[int],
    missing: list[Marker],
    fill: str | None,
) -> np.ndarray:
    check_not_empty(values)
    apply_markers(values, labels, missing)
    return fill_gaps(values, labels, rows, fill)


def fill_gaps(
    values: np.ndarray, labels: list[str], rows: Sequence[int], fill: str | None
) -> np.ndarray:
    gaps = np.isnan(values)
    if not gaps.any():
        return values
    row, column = np.argwhere(gaps)[0]
    if gaps.all(0).any():
        raise ValueError(f"column {labels[gaps.all(0).argmax()]!r} has no values")
    if fill is None:
        raise ValueError(
            f"row {rows[row]}, column {labels[column]!r} is missing its value (gaps in all: "
            f"{gaps.sum()}); set fill to 'interpolate' or 'previous' to fill gaps"
        )
    frame = _checks.import_extra("pandas", "data").DataFrame(values)
    filled = frame.interpolate() if fill == "interpolate" else frame.ffill()
    return np.array(filled.bfill(), order="C")
