"""Open a file by what its first bytes say, whatever its name."""

import bz2
import csv
import gzip
import io
import lzma
import os
import sys
import warnings
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from diagres import _checks
from diagres.data._reader.cells import names
from diagres.data._reader.layout import text
from diagres.data._reader.layout.text import Table

_COMPRESSED = {b"\x1f\x8b": gzip.decompress, b"BZh9": bz2.decompress, b"\xfd7zXZ": lzma.decompress}
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook",
    b"\x89HDF": "an HDF5 file",
    b"ARROW1": "an Arrow file",
    b"%PDF": "a PDF",
    b"SQLite format": "an SQLite database",
    b'[{"': "JSON",
    b'{"': "JSON",
}
_ADVICE = "save it as CSV, xlsx, parquet or .npy"


def read_content(path: str | os.PathLike[str]) -> bytes:
    """The bytes of a file, or of standard input for "-", unpacked if they are compressed."""
    content = sys.stdin.buffer.read() if str(path) == "-" else Path(path).read_bytes()
    try:
        for mark, decompress in _COMPRESSED.items():
            if content.startswith(mark):
                return decompress(content)
        if content.startswith(b"PK\x03\x04"):
            return _only_member(content)
    except (
        OSError,
        EOFError,
        ValueError,
        RuntimeError,
        lzma.LZMAError,
        zlib.error,
        zipfile.BadZipFile,
    ) as error:
        raise ValueError(f"it is a compressed binary file that cannot be read: {error}") from None
    return content


def is_npy(path: str | os.PathLike[str], content: bytes) -> bool:
    return content.startswith(b"\x93NUMPY") or Path(path).suffix.lower() == ".npy"


def read_npy(content: bytes, wanted: list[str | int] | None) -> tuple[np.ndarray, list[str]]:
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
    width = array.shape[1]
    chosen = list(range(width)) if wanted is None else names.find(wanted, [], width)[0]
    values = np.ascontiguousarray(array[:, chosen])
    for row, column in np.argwhere(np.isinf(values))[:1]:
        raise ValueError(f"row {row + 1}, column {chosen[column]} is infinite")
    return values, list(map(str, chosen))


def read_cells(
    content: bytes,
    *,
    sheet: str | int | None,
    encoding: str | None,
    separator: str | None,
    decimal: str | None,
    header: bool | None,
) -> Table:
    if content.startswith(b"PK\x03\x04"):
        table = text.parse(_sheet_as_text(content, sheet), "\t", decimal, header)
        table.decimal = "."
        return table
    if sheet is not None:
        raise ValueError(f"sheet is for xlsx files, got sheet={sheet!r}")
    if content.startswith(b"PAR1"):
        return _read_parquet(content)
    for mark, kind in _FOREIGN.items():
        if content.startswith(mark) or b"".join(content[:50].split()).startswith(mark):
            raise ValueError(f"it is {kind}; {_ADVICE}")
    return text.parse(text.decode(content, encoding), separator, decimal, header)


def _only_member(content: bytes) -> bytes:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
        if "xl/workbook.xml" in members:
            return content
        if len(members) != 1:
            raise ValueError(f"this zip or npz archive holds {names.listed(members)}; unpack one")
        return archive.read(members[0])


def _sheet_as_text(content: bytes, sheet: str | int | None) -> str:
    """A sheet has titles, footers and totals like any export of it, so it is read as one."""
    openpyxl = _checks.import_extra("openpyxl", "data")
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions
            sheets = openpyxl.load_workbook(
                io.BytesIO(content), read_only=True, data_only=True
            ).worksheets
    except Exception as error:  # its parsers raise many kinds
        raise ValueError(f"it is a damaged xlsx file: {error}") from None
    titles = [own.title for own in sheets]
    try:
        chosen = sheets[names.find([0 if sheet is None else sheet], [titles], len(titles))[0][0]]
    except ValueError:
        raise ValueError(
            f"there is no sheet {sheet!r}; the sheets are {names.listed(titles)}"
        ) from None

    def spelt(cell: Any) -> object:
        if isinstance(cell.value, str):
            return " ".join(cell.value.split())
        if isinstance(cell.value, int | float) and "%" in cell.number_format:  # as it is shown
            return f"{100 * cell.value:.15g}"
        return cell.value

    result = io.StringIO()
    chosen.reset_dimensions()  # some programs write wrong ones
    rows = [list(map(spelt, row)) for row in chosen.iter_rows()]
    width = max(map(len, rows), default=0)
    csv.writer(result, delimiter="\t").writerows(row + [None] * (width - len(row)) for row in rows)
    return result.getvalue()


def _read_parquet(content: bytes) -> Table:
    pandas, _ = (_checks.import_extra(module, "data") for module in ("pandas", "pyarrow"))
    try:
        frame = pandas.read_parquet(io.BytesIO(content))
    except Exception as error:
        raise ValueError(f"it is a damaged parquet file: {error}") from None
    if frame.index.dtype.kind not in "iu" or frame.index.name:
        frame = frame.reset_index(allow_duplicates=True)
    columns = [own.astype(float) if own.dtype.kind in "bf" else own for _, own in frame.items()]
    spelt = [np.where(own.isna(), "", own.astype(str).to_numpy(object)) for own in columns]
    cells = pandas.DataFrame(dict(enumerate(spelt)), range(1, len(frame) + 1), dtype=object)
    return Table(cells, [list(map(str, frame.columns))], "\t", ".")
