"""Drop the rows of a table's body that are no observations."""

from typing import TYPE_CHECKING

import numpy as np

from diagres.data._reader.cells import spelling
from diagres.data._reader.layout import body, lines

if TYPE_CHECKING:
    from pandas import DataFrame

_MAX_FOOTER_ROWS = 50  # a page of notes; it bounds the search in a table of words


def observations(frame: "DataFrame", above: list[list[str]], width: int) -> "DataFrame":
    """Drop empty rows, repeats of the lines ``above`` the data, and the footer."""
    keep = body.is_filled(frame) & ~_repeats_header(frame, above)
    keep[_footer_start(frame, keep, width) :] = False
    return frame if keep.all() else frame[keep]


def _repeats_header(frame: "DataFrame", above: list[list[str]]) -> np.ndarray:
    is_repeat = np.zeros(len(frame), bool)
    if any(dtype.kind == "f" for dtype in frame.dtypes):
        return is_repeat  # a header would not have read as numbers
    cells = frame.to_numpy(object)
    for line in above:
        header = np.array(lines.padded(line, cells.shape[1]), object)
        suspects = np.flatnonzero(cells[:, 0] == header[0])  # one column first, for speed
        is_repeat[suspects] |= (cells[suspects] == header).all(1)
    return is_repeat


def _footer_start(frame: "DataFrame", is_kept: np.ndarray, width: int) -> int:
    """Walk up from the end to the last row of data, and return where the notes below it start."""
    start = len(frame)
    positions = np.flatnonzero(is_kept)
    if not len(positions):
        return start
    has_labels = spelling.is_name(_filled_cells(frame, positions[0])[0])
    for position in positions[:0:-1][:_MAX_FOOTER_ROWS]:
        row = _filled_cells(frame, position)
        is_set_off = not is_kept[position - 1] or ":" in row[0]  # by a blank line, or as "Source:"
        if _is_data(row, width, is_set_off, has_labels):
            break
        # Otherwise a lone word may be a damaged value, and a full row of words a damaged row.
        if is_set_off or (_is_prose(row, width) and not has_labels):
            start = position
    return start


def _filled_cells(frame: "DataFrame", position: int) -> list[str]:
    cells = frame.iloc[position].dropna().tolist()
    return [str(cell) for cell in cells if cell != ""]


def _is_data(row: list[str], width: int, is_set_off: bool, has_labels: bool) -> bool:
    """``has_labels`` says that the rows of data start with words too."""
    if not spelling.is_name(row[0]) or spelling.is_formula_error(row[0]):
        return True
    # A number makes it data, unless it is a note that the separator has cut: "Survey, 2024, p. 3".
    starts_as_note = ":" in row[0] if has_labels else is_set_off
    is_cut_note = starts_as_note and len(row) != width and not any(map(spelling.is_number, row[2:]))
    return any(map(spelling.is_number, row)) and not is_cut_note


def _is_prose(row: list[str], width: int) -> bool:
    words = " ".join(row).split()
    return width > 1 and len(row) != width and len(words) > 1
