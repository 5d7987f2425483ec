"""From a path to unpacked bytes, and from bytes to text."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import sys
import zipfile
import zlib
from pathlib import Path
from typing import TypeAlias

from diagres.data._reader.cells import names

FilePath: TypeAlias = str | os.PathLike[str]

ZIP_MARK = b"PK\x03\x04"
FORMAT_ADVICE = "save it as CSV, xlsx, parquet or .npy"

_DECOMPRESSORS = {
    b"\x1f\x8b": gzip.decompress,
    **{b"BZh%d1AY" % level: bz2.decompress for level in range(1, 10)},
    b"\xfd7zXZ": lzma.decompress,
}
_UNPACKING_ERRORS = (
    OSError,
    EOFError,
    ValueError,
    RuntimeError,
    lzma.LZMAError,
    zlib.error,
    zipfile.BadZipFile,
)

# UTF-32 comes first, as its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_ENCODING_SAMPLE_BYTES = 200  # a line or two, which is enough to see the zeros of UTF-16
_BINARY_SAMPLE_CHARACTERS = 100_000  # a binary file shows a control character long before this

_FULL_WIDTH_OFFSET = 0xFEE0  # from a printable ASCII character to its East Asian form
_TO_ASCII = {
    **{_FULL_WIDTH_OFFSET + code: code for code in range(ord("!"), ord("~") + 1)},
    ord("\N{MINUS SIGN}"): ord("-"),
    ord("\ufeff"): None,  # a stray byte-order mark
}
_HAS_ASCII_FORM = re.compile("[\uff01-\uff5e\u2212\ufeff]+")


def read_content(path: FilePath) -> bytes:
    """The bytes of a file, or of standard input for "-", unpacked if they are compressed."""
    content = sys.stdin.buffer.read() if str(path) == "-" else Path(path).read_bytes()
    try:
        return _unpacked(content)
    except _UNPACKING_ERRORS as error:
        raise ValueError(f"it is a compressed binary file that cannot be read: {error}") from None


def _unpacked(content: bytes) -> bytes:
    for mark, decompress in _DECOMPRESSORS.items():
        if content.startswith(mark):
            return decompress(content)
    return _unzipped(content) if content.startswith(ZIP_MARK) else content


def _unzipped(content: bytes) -> bytes:
    """The only file in a zip archive. An xlsx workbook is such an archive too, and stays whole."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = [
            name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name
        ]
        if "xl/workbook.xml" in members:
            return content
        if len(members) != 1:
            raise ValueError(f"this zip or npz archive holds {names.listed(members)}; unpack one")
        return archive.read(members[0])


def decode(content: bytes, encoding: str | None) -> str:
    """The text of a file, with digits, signs and separators in their ASCII forms."""
    if encoding is None:
        encoding = _wide_encoding(content)
    text = _decoded(content, encoding)
    text = text.rstrip("\x1a")  # the end-of-file mark of old Windows programs
    if "\0" in text or re.search("[\1-\x08]", text[:_BINARY_SAMPLE_CHARACTERS]):
        raise ValueError(f"it is a binary file; {FORMAT_ADVICE}")
    if text.isascii():
        return text
    return _HAS_ASCII_FORM.sub(lambda found: found[0].translate(_TO_ASCII), text)


def _wide_encoding(content: bytes) -> str | None:
    """UTF-16 or UTF-32, if the content has the mark of one or the zeros of UTF-16."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    # In UTF-16 every other byte of an ASCII character is zero. Half as many zeros will do.
    start = content[:_ENCODING_SAMPLE_BYTES]
    if start.count(0) <= len(start) // 4:
        return None
    zeros_come_second = start[1::2].count(0) > start[::2].count(0)
    return "utf-16-le" if zeros_come_second else "utf-16-be"


def _decoded(content: bytes, encoding: str | None) -> str:
    try:
        return content.decode(encoding or "utf-8")
    except (UnicodeDecodeError, LookupError) as error:
        if encoding is not None:
            raise ValueError(f"it cannot be decoded as {encoding}: {error}") from None
    # Digits are the same in every code page, so a wrong guess can only garble names.
    return content.decode("cp1252", errors="replace")
