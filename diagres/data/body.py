"""Read the rows of a text table with pandas, once its layout is known."""

import contextlib
import functools
import io
import re
from typing import TYPE_CHECKING

import numpy as np

from diagres import _checks
from diagres.data import cells

if TYPE_CHECKING:
    from pandas import DataFrame

ONE_COLUMN, WHITESPACE = "\0", " "
_FOOTER_LINES, _MAX_CELL_LINES = 50, 20
_PLAIN = re.compile(r"[-+]?(?:0|[1-9]\d*|\d*\.\d+)(?:[eE][-+]?\d+)?", re.ASCII)


def plain_columns(sample: list[list[str]], separator: str, width: int) -> list[int]:
    """The columns that pandas may read as numbers: none unless the decimal mark is a point."""
    some = [cell for row in sample[:50] for cell in row[:50]]
    marks = [{m for m, own in cells.NUMBERS.items() if own.fullmatch(cells.bare(c))} for c in some]
    if {","} in marks or not ({"."} in marks or separator == ","):
        return []
    columns = ([row[i] for row in sample[:50] if i < len(row)] for i in range(width))
    filled = ([cell for cell in column if not cells.is_gap(cell)] for column in columns)
    return [i for i, own in enumerate(filled) if own and all(map(_PLAIN.fullmatch, own))]


def read(body: str, first_line: int, separator: str, width: int, plain: list[int]) -> "DataFrame":
    """Every line, indexed by its number: stripped strings, or floats if ``plain`` columns allow."""
    pandas = _checks.import_extra("pandas", "data")
    if width == 1 and '"' in body:  # unlike a blank line, "" is a gap
        body, plain = re.sub(r'(?m)^[ \t]*""[ \t]*$', "NA", body), []
    if not separator.isascii():
        body, separator = body.replace(separator, "\1"), "\1"
    content, frame = body.encode(), None
    read_csv = functools.partial(
        pandas.read_csv,
        sep={WHITESPACE: r"\s+", ONE_COLUMN: "\1"}.get(separator, separator),
        header=None,
        skip_blank_lines=False,
        skipinitialspace=True,
        keep_default_na=False,
    )
    if plain:
        is_exact = tuple(map(int, pandas.__version__.split(".")[:2])) >= (3, 1)
        with contextlib.suppress(ValueError):  # strings will show what is wrong, and where
            frame = read_csv(
                io.BytesIO(content),
                names=range(width),
                dtype={i: float if i in plain else object for i in range(width)},
                # In a single column, NaN must mean a blank line and nothing else.
                na_values=dict.fromkeys(plain, cells.GAP_SPELLINGS if width > 1 else {""}),
                **({} if is_exact else {"float_precision": "round_trip"}),
            )
    try:
        if frame is None:
            frame = read_csv(io.BytesIO(content), names=range(width), dtype=object)
    except pandas.errors.ParserError as error:
        if found := re.search(r"inside string starting at row (\d+)", str(error)):
            raise unclosed(first_line + int(found[1])) from None
        mark = None if separator == WHITESPACE else separator
        widest = max(len(line.split(mark)) for line in body.split("\n"))
        frame = read_csv(io.BytesIO(content), names=range(widest), dtype=object, low_memory=False)

    frame.index += first_line
    has_quotes = '"' in body
    for column in [i for i, dtype in frame.dtypes.items() if dtype.kind != "f"]:
        own = frame[column].to_numpy(object)
        joined = "\0" + "\0".join(own) + "\0"
        if any(
            f"{space}\0" in joined or f"\0{space}" in joined
            for space in " \t\u00a0"
            if space in joined
        ):
            frame[column] = pandas.Series([cell.strip() for cell in own], frame.index, object)
        for number, cell in frame[column].items() if has_quotes and "\n" in joined else ():
            if cell.count("\n") > _MAX_CELL_LINES:
                raise unclosed(number)
    return frame


def unclosed(row: int) -> ValueError:
    return ValueError(f"row {row} opens a quotation mark that is never closed")


def is_filled(frame: "DataFrame") -> np.ndarray:
    """Whether each row holds anything."""
    filled = np.zeros(len(frame), bool)
    for _, column in frame.items():
        own = column.to_numpy()[rest := ~filled]
        filled[rest] = ~np.isnan(own) if own.dtype.kind == "f" else own != ""
    return filled


def observations(frame: "DataFrame", above: list[list[str]], width: int) -> "DataFrame":
    """Drop empty rows, repeated headers, and the footer."""
    keep = is_filled(frame)
    if all(dtype.kind != "f" for dtype in frame.dtypes):  # a header would not have read as numbers
        values = frame.to_numpy(object)
        for row in above:
            row = (row + [""] * values.shape[1])[: values.shape[1]]
            suspects = np.flatnonzero(values[:, 0] == row[0])
            keep[suspects[(values[suspects] == np.array(row, object)).all(1)]] = False

    def filled_cells(position: int) -> list[str]:
        row = frame.iloc[position].tolist()
        return [str(cell) for cell in row if cell != "" and cell == cell]

    positions = np.flatnonzero(keep)
    is_labelled = len(positions) and cells.is_name(filled_cells(positions[0])[0])
    for position in positions[:0:-1][:_FOOTER_LINES]:
        row = filled_cells(position)
        is_marked = not keep[position - 1] or ":" in row[0]
        # A number makes it data, unless it is a remark that a separator has cut.
        is_remark = is_marked and len(row) != width and not any(map(cells.is_number, row[2:]))
        is_remark &= not is_labelled or ":" in row[0]
        if not cells.is_name(row[0]) or cells.is_formula_error(row[0]):
            break
        if any(map(cells.is_number, row)) and not is_remark:
            break
        # A lone word may be a damaged value, and a row of words a damaged row.
        is_prose = width > 1 and len(row) != width and len(" ".join(row).split()) > 1
        if is_marked or (is_prose and not is_labelled):
            keep[position:] = False
    return frame if keep.all() else frame[keep]
