"""Read the rows of a text table with pandas or Arrow, once its layout is known.

Any text can be read as strings. Columns of plain numbers are much faster to read as floats, so
that is tried first, and given up at the first doubt: strings will show what is wrong, and where.
"""

import contextlib
import io
import re
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from diagres import _checks
from diagres.data._reader.cells import spelling
from diagres.data._reader.layout import lines
from diagres.data._reader.layout.lines import ONE_COLUMN, WHITESPACE

if TYPE_CHECKING:
    from pandas import DataFrame, Series

_PLAIN_NUMBER = re.compile(r"[-+]?(?:0|[1-9]\d*|\d*\.\d+)(?:[eE][-+]?\d+)?", re.ASCII)
_STAND_IN_SEPARATOR = "\1"  # the engines need one byte, and text holds no such character
_FIRST_EXACT_PANDAS = (3, 1)  # earlier versions round floats correctly only when asked to

# A small sample will do: a column that proves not to be plain is read again as strings.
_SAMPLE_ROWS = 50
_SAMPLE_COLUMNS = 50


class Body(NamedTuple):
    content: memoryview  # in UTF-8, from the first line of data on
    separator: str
    has_quotes: bool

    def lines(self) -> list[str]:
        return str(self.content, "utf-8").split("\n")


def plain_columns(sample: list[list[str]], separator: str, width: int) -> list[int]:
    """The columns that pandas may read as numbers: none unless the decimal mark is a point."""
    rows = sample[:_SAMPLE_ROWS]
    readings = [spelling.decimal_marks(cell) for row in rows for cell in row[:_SAMPLE_COLUMNS]]
    needs_comma = [","] in readings
    needs_point = ["."] in readings or separator == ","
    if needs_comma or not needs_point:
        return []
    return [column for column in range(width) if _is_plain(rows, column)]


def may_hold_thousands(column: "Series", sample: list[list[str]]) -> bool:
    """Whether floats hide a doubt that their spelling would show, as with 987 and 1.230."""
    values = column.to_numpy()
    if values.dtype.kind != "f" or not (values > np.floor(values)).any():
        return False
    cells = [row[column.name] for row in sample if column.name < len(row)]
    is_settled = any(spelling.decimal_marks(cell) == ["."] for cell in cells)
    return not is_settled and any(map(spelling.is_small_integer, cells))


def _is_plain(rows: list[list[str]], column: int) -> bool:
    cells = [row[column] for row in rows if column < len(row)]
    filled = [cell for cell in cells if not spelling.is_gap(cell)]
    return bool(filled) and all(map(_PLAIN_NUMBER.fullmatch, filled))


def read(text: str, first_line: int, separator: str, width: int, plain: list[int]) -> "DataFrame":
    """The lines from ``first_line`` on, by number: stripped strings, or floats where ``plain``."""
    if width == 1 and '"' in text:
        text = re.sub(r'(?m)^[ \t]*""[ \t]*$', "NA", text)  # unlike a blank line, "" is a gap
        plain = []
    body = _cut_body(text, first_line, separator)
    frame = _read_with_floats(body, width, plain) if plain else None
    if frame is None:
        frame = _read_as_strings(body, first_line, width)
    frame.index += first_line
    if body.has_quotes:
        _check_quotes_are_closed(frame)
    return frame


def is_filled(frame: "DataFrame") -> np.ndarray:
    """Whether each row holds anything. Floats are the quickest to ask, so they go first."""
    columns = [column for _, column in frame.items()]
    filled = np.zeros(len(frame), bool)
    for column in sorted(columns, key=lambda column: column.dtype.kind != "f"):
        undecided = ~filled
        cells = column.to_numpy()[undecided]
        filled[undecided] = ~np.isnan(cells) if cells.dtype.kind == "f" else cells != ""
    return filled


def _cut_body(text: str, first_line: int, separator: str) -> Body:
    if not separator.isascii() or separator == ONE_COLUMN:
        text = text.replace(separator, _STAND_IN_SEPARATOR)
        separator = _STAND_IN_SEPARATOR
    start = lines.line_start(text, first_line)
    start_in_bytes = len(text[:start].encode())
    content = memoryview(text.encode())[start_in_bytes:]
    return Body(content, separator, has_quotes=text.find('"', start) >= 0)


def _check_quotes_are_closed(frame: "DataFrame") -> None:
    """Two stray marks make one cell of all the rows between them."""
    for _, column in frame.items():
        if column.dtype.kind == "f" or "\n" not in "".join(column.to_numpy()):
            continue
        for number, cell in column.items():
            if cell.count("\n") > lines.MAX_CELL_LINES:
                raise lines.unclosed(number)


def _read_with_floats(body: Body, width: int, plain: list[int]) -> "DataFrame | None":
    """None unless all goes well."""
    for engine in (_read_arrow, _read_pandas):
        with contextlib.suppress(ValueError, ImportError):
            frame = engine(body, width, plain)
            has_infinity = any(np.isinf(frame[column]).any() for column in plain)
            return None if has_infinity or _hides_row_of_gaps(frame, body) else frame
    return None


def _hides_row_of_gaps(frame: "DataFrame", body: Body) -> bool:
    """A row of gaps is an observation, but as floats it looks like a blank line."""
    empty_rows = np.flatnonzero(~is_filled(frame))
    if not len(empty_rows):
        return False
    body_lines = body.lines()
    return any(body_lines[row].strip(f"{body.separator} \t") for row in empty_rows)


def _read_as_strings(body: Body, first_line: int, width: int) -> "DataFrame":
    pandas = _checks.import_extra("pandas", "data")
    try:
        return _read_pandas(body, width, [])
    except pandas.errors.ParserError as error:
        if unclosed := re.search(r"inside string starting at row (\d+)", str(error)):
            raise lines.unclosed(first_line + int(unclosed[1])) from None
    # Some line has more cells than the first ones. It may be a footer, so make room for it.
    separator = None if body.separator == WHITESPACE else body.separator
    widest = max(len(line.split(separator)) for line in body.lines())
    return _read_pandas(body, widest, [], low_memory=False)


def _read_arrow(body: Body, width: int, plain: list[int]) -> "DataFrame":
    """Three times as fast as pandas's own engine, if all rows have the same number of cells."""
    if body.separator == WHITESPACE or body.has_quotes:
        raise ValueError("Arrow splits these in another way")
    pandas = _checks.import_extra("pandas", "data")
    import pyarrow.compute
    import pyarrow.csv

    types = {str(column): "float64" if column in plain else "string" for column in range(width)}
    table = pyarrow.csv.read_csv(
        pyarrow.py_buffer(body.content),
        pyarrow.csv.ReadOptions(column_names=list(types)),
        pyarrow.csv.ParseOptions(delimiter=body.separator, ignore_empty_lines=False),
        pyarrow.csv.ConvertOptions(column_types=types, null_values=list(spelling.GAP_SPELLINGS)),
    )
    columns = {}
    for position, column in enumerate(table.columns):
        if position in plain:
            columns[position] = column.to_numpy()
        else:
            stripped = pyarrow.compute.utf8_trim_whitespace(column)
            columns[position] = pandas.Series(stripped.to_numpy(), dtype=object)
    return pandas.DataFrame(columns, copy=False)


def _read_pandas(body: Body, width: int, plain: list[int], low_memory: bool = True) -> "DataFrame":
    pandas = _checks.import_extra("pandas", "data")
    version = tuple(map(int, pandas.__version__.split(".")[:2]))
    precision = {} if version >= _FIRST_EXACT_PANDAS else {"float_precision": "round_trip"}
    frame = pandas.read_csv(
        io.BytesIO(body.content),
        sep=r"\s+" if body.separator == WHITESPACE else body.separator,
        header=None,
        names=range(width),
        dtype={column: float if column in plain else object for column in range(width)},
        skip_blank_lines=False,
        skipinitialspace=True,
        keep_default_na=False,
        na_values=dict.fromkeys(plain, spelling.GAP_SPELLINGS) or None,
        low_memory=low_memory,
        **precision,
    )
    for column in sorted(set(frame) - set(plain)):
        cells = frame[column].to_numpy(object)
        if _has_padding(cells):
            frame[column] = pandas.Series([cell.strip() for cell in cells], frame.index, object)
    return frame


def _has_padding(cells: np.ndarray) -> bool:
    """Whether a cell starts or ends with a space. One search is faster than stripping each."""
    joined = "\0" + "\0".join(cells) + "\0"
    spaces = [space for space in " \t\u00a0" if space in joined]
    return any(f"{space}\0" in joined or f"\0{space}" in joined for space in spaces)
