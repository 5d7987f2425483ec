"""Stage 6: gaps in the values that were read: their markers, and how they are filled."""

from collections.abc import Sequence

import numpy as np

from diagres import _checks
from diagres._warnings import DataWarning, warn
from diagres.data._reader.cells import names, spelling

Marker = str | float

FILLS = ("interpolate", "previous", "zero")
# What loggers and weather services write where they have no value.
_USUAL_MARKERS = (-99.9, -99.99, -999, -999.9, -999.99, -9999, -9999.9, -99999, 9999.9, 99999)
_FAR = 0.5  # of the other values' range: any nearer, and a usual marker may be a real extreme
# Any other value must be repeated, and lie many of the usual spaces between values from the rest.
_FAR_SPACES = 20
_FAR_SPACES_IF_NEGATIVE = 5  # in data that is otherwise never negative
_LOWEST_POSITIVE_MARKER = 9  # 0, 1 and the like are repeated in all kinds of real data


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
    """Make the named markers gaps, in place, and warn of a likely one that was not named."""
    for marker in missing:
        is_word = isinstance(marker, str) and not spelling.NUMBERS["."].fullmatch(marker)
        if not is_word:  # words were blanked before the cells became numbers
            number = float(str(marker).replace(",", ""))
            values[values == number] = np.nan
    _warn_of_markers(values, labels)


def _warn_of_markers(values: np.ndarray, labels: list[str]) -> None:
    """A marker is the lowest or the highest value of its column."""
    columns_by_marker: dict[float, list[str]] = {}
    for label, column in zip(labels, values.T, strict=True):
        column = np.ascontiguousarray(column)
        for extreme in (
            reduce(column, initial=np.nan) for reduce in (np.fmin.reduce, np.fmax.reduce)
        ):
            if _may_mark(float(extreme), column) and _stands_apart(extreme, column):
                columns_by_marker.setdefault(extreme, []).append(label)
    for marker, columns in columns_by_marker.items():
        warn(
            DataWarning,
            f"the columns {names.listed(columns)} hold {marker:.15g}, far from their other values; "
            f"if that marks a gap, set missing to {marker:.15g}",
        )


def _may_mark(value: float, column: np.ndarray) -> bool:
    """A usual marker, or a repeated value that someone could have chosen as a code."""
    if value in _USUAL_MARKERS:
        return True
    is_code = value == round(value, 2) and not 0 <= value < _LOWEST_POSITIVE_MARKER
    return is_code and int(np.count_nonzero(column == value)) > 1


def _stands_apart(marker: float, column: np.ndarray) -> bool:
    others = column[~np.isin(column, [marker, *_USUAL_MARKERS]) & ~np.isnan(column)]
    if not len(others):
        return False
    distance = max(others.min() - marker, marker - others.max())
    is_only_negative = marker < 0 <= others.min()
    if marker in _USUAL_MARKERS:
        return bool(is_only_negative or distance > _FAR * np.ptp(others))
    if not is_only_negative and distance <= np.ptp(others):
        return False
    spaces = np.diff(np.unique(others))
    least = _FAR_SPACES_IF_NEGATIVE if is_only_negative else _FAR_SPACES
    return len(spaces) > 0 and distance > least * np.median(spaces)


def fill_gaps(
    values: np.ndarray, labels: list[str], rows: Sequence[int], fill: str | None
) -> np.ndarray:
    """Leave no NaN in (rows, columns), for a tensor. Filling past a column's ends warns."""
    is_gap = np.isnan(values)
    if not is_gap.any():
        return values
    refuse_empty_columns(values, labels)
    if fill is None:
        refuse_gaps(is_gap, labels, rows)
    values = filled_inside(values, fill)
    is_outside = np.isnan(values)
    if is_outside.any():
        row, column = np.argwhere(is_outside)[0]
        warn(
            DataWarning,
            f"{is_outside.sum()} values are made up before a column starts or after it ends, from "
            f"row {rows[row]}, column {labels[column]!r}; read_table leaves them empty",
        )
    frame = _checks.import_extra("pandas", "data").DataFrame(values)
    return np.array(frame.fillna(0) if fill == "zero" else frame.ffill().bfill(), order="C")


def inner_gaps(values: np.ndarray) -> np.ndarray:
    """Mark the NaNs that lie between the first and the last value of their column."""
    is_gap = np.isnan(values)
    if not is_gap.any():
        return is_gap
    has_started = np.logical_or.accumulate(~is_gap)
    goes_on = np.logical_or.accumulate(~is_gap[::-1])[::-1]
    return is_gap & has_started & goes_on


def filled_inside(values: np.ndarray, fill: str | None) -> np.ndarray:
    """Fill the `inner_gaps` in one of the `FILLS`."""
    is_gap = inner_gaps(values)
    if fill is None or not is_gap.any():
        return values
    if fill == "zero":
        return np.where(is_gap, 0.0, values)
    frame = _checks.import_extra("pandas", "data").DataFrame(values)
    return np.where(is_gap, frame.interpolate() if fill == "interpolate" else frame.ffill(), values)


def refuse_empty_columns(values: np.ndarray, labels: list[str]) -> None:
    for column in np.flatnonzero(np.isnan(values[0])):
        if np.isnan(values[:, column]).all():
            raise ValueError(f"column {labels[column]!r} has no values")


def refuse_gaps(is_gap: np.ndarray, labels: list[str], rows: Sequence[int]) -> None:
    if is_gap.any():
        row, column = np.argwhere(is_gap)[0]
        raise ValueError(
            f"row {rows[row]}, column {labels[column]!r} is missing its value (gaps in all: "
            f"{is_gap.sum()}); set fill to 'interpolate', 'previous' or 'zero' to fill gaps"
        )


def warn_of_early_ends(ends: dict[str, str], last: str) -> None:
    """``ends`` has the last time of each series that stops before the ``last`` of all."""
    if ends:
        listed = names.listed([f"{name} at {time}" for name, time in ends.items()])
        warn(DataWarning, f"the data runs to {last}, but some series end early: {listed}")
