"""Read the rows of a text table with pandas or Arrow, once its layout is known."""

import contextlib
import io
import re
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from diagres import _checks
from diagres.data._reader.cells import spelling as cells

if TYPE_CHECKING:
    from pandas import DataFrame

ONE_COLUMN, WHITESPACE = "\0", " "
_FOOTER_LINES, _MAX_CELL_LINES = 50, 20
_PLAIN = re.compile(r"[-+]?(?:0|[1-9]\d*|\d*\.\d+)(?:[eE][-+]?\d+)?", re.ASCII)


class Body(NamedTuple):
    content: memoryview
    separator: str
    has_quotes: bool

    def lines(self) -> list[str]:
        return str(self.content, "utf-8").split("\n")


def line_start(text: str, number: int) -> int:
    """Where a line starts, without the copy of a long text that `str.split` would make."""
    start = 0
    for _ in range(number - 1):
        start = text.find("\n", start) + 1 or len(text)
    return start


def plain_columns(sample: list[list[str]], separator: str, width: int) -> list[int]:
    """The columns that pandas may read as numbers: none unless the decimal mark is a point."""
    some = [cell for row in sample[:50] for cell in row[:50]]
    marks = [{m for m, own in cells.NUMBERS.items() if own.fullmatch(cells.bare(c))} for c in some]
    if {","} in marks or not ({"."} in marks or separator == ","):
        return []
    columns = ([row[i] for row in sample[:50] if i < len(row)] for i in range(width))
    filled = ([cell for cell in column if not cells.is_gap(cell)] for column in columns)
    return [i for i, own in enumerate(filled) if own and all(map(_PLAIN.fullmatch, own))]


def read(text: str, first_line: int, separator: str, width: int, plain: list[int]) -> "DataFrame":
    """The lines from ``first_line`` on, by number: stripped strings, or floats where ``plain``."""
    if width == 1 and '"' in text:  # unlike a blank line, "" is a gap
        text, plain = re.sub(r'(?m)^[ \t]*""[ \t]*$', "NA", text), []
    if not separator.isascii() or separator == ONE_COLUMN:
        text, separator = text.replace(separator, "\1"), "\1"
    start = line_start(text, first_line)
    body = Body(
        memoryview(text.encode())[len(text[:start].encode()) :],
        separator,
        has_quotes=text.find('"', start) >= 0,
    )
    frame = _with_floats(body, width, plain) if plain else None
    if frame is None:
        frame = _as_strings(body, first_line, width)
    frame.index += first_line
    for _, column in frame.items() if body.has_quotes else ():
        has_breaks = column.dtype.kind != "f" and "\n" in "".join(column.to_numpy())
        for number, cell in column.items() if has_breaks else ():
            if cell.count("\n") > _MAX_CELL_LINES:
                raise unclosed(number)
    return frame


def _with_floats(body: Body, width: int, plain: list[int]) -> "DataFrame | None":
    """None unless all goes well: strings will show what is wrong, and where."""
    for engine in (_read_arrow, _read_pandas):
        with contextlib.suppress(ValueError, ImportError):
            frame = engine(body, width, plain)
            if any(np.isinf(frame[column]).any() for column in plain):
                return None
            # A row of gaps is an observation, but as floats it looks like a blank line.
            empty = np.flatnonzero(~is_filled(frame))
            lines = body.lines() if len(empty) else []
            return None if any(lines[row].strip(f"{body.separator} \t") for row in empty) else frame
    return None


def _as_strings(body: Body, first_line: int, width: int) -> "DataFrame":
    try:
        return _read_pandas(body, width, [])
    except _checks.import_extra("pandas", "data").errors.ParserError as error:
        if found := re.search(r"inside string starting at row (\d+)", str(error)):
            raise unclosed(first_line + int(found[1])) from None
    mark = None if body.separator == WHITESPACE else body.separator
    widest = max(len(line.split(mark)) for line in body.lines())
    return _read_pandas(body, widest, [], low_memory=False)


def _read_arrow(body: Body, width: int, plain: list[int]) -> "DataFrame":
    """Three times as fast as pandas's own engine, if all rows have the same number of cells."""
    if body.separator == WHITESPACE or body.has_quotes:
        raise ValueError("Arrow splits these in another way")
    pandas = _checks.import_extra("pandas", "data")
    import pyarrow.compute
    import pyarrow.csv

    types = {str(i): "float64" if i in plain else "string" for i in range(width)}
    table = pyarrow.csv.read_csv(
        pyarrow.py_buffer(body.content),
        pyarrow.csv.ReadOptions(column_names=list(types)),
        pyarrow.csv.ParseOptions(delimiter=body.separator, ignore_empty_lines=False),
        pyarrow.csv.ConvertOptions(column_types=types, null_values=list(cells.GAP_SPELLINGS)),
    )
    columns = {
        i: own.to_numpy()
        if i in plain
        else pandas.Series(pyarrow.compute.utf8_trim_whitespace(own).to_numpy(), dtype=object)
        for i, own in enumerate(table.columns)
    }
    return pandas.DataFrame(columns, copy=False)


def _read_pandas(body: Body, width: int, plain: list[int], low_memory: bool = True) -> "DataFrame":
    pandas = _checks.import_extra("pandas", "data")
    is_exact = tuple(map(int, pandas.__version__.split(".")[:2])) >= (3, 1)
    frame = pandas.read_csv(
        io.BytesIO(body.content),
        sep=r"\s+" if body.separator == WHITESPACE else body.separator,
        header=None,
        names=range(width),
        dtype={i: float if i in plain else object for i in range(width)},
        skip_blank_lines=False,
        skipinitialspace=True,
        keep_default_na=False,
        na_values=dict.fromkeys(plain, cells.GAP_SPELLINGS) or None,
        low_memory=low_memory,
        **({} if is_exact else {"float_precision": "round_trip"}),
    )
    for column in sorted(set(frame) - set(plain)):
        own = frame[column].to_numpy(object)
        joined = "\0" + "\0".join(own) + "\0"
        spaces = [space for space in " \t\u00a0" if space in joined]
        if any(f"{space}\0" in joined or f"\0{space}" in joined for space in spaces):
            frame[column] = pandas.Series([cell.strip() for cell in own], frame.index, object)
    return frame


def unclosed(row: int) -> ValueError:
    return ValueError(f"row {row} opens a quotation mark that is never closed")


def is_filled(frame: "DataFrame") -> np.ndarray:
    """Whether each row holds anything. Floats are the quickest to ask, so they go first."""
    filled = np.zeros(len(frame), bool)
    for _, column in sorted(frame.items(), key=lambda item: item[1].dtype.kind != "f"):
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
