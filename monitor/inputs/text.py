"""From a path to UTF-8: standard input, gzip, byte-order marks, UTF-16 and Windows code pages."""

import codecs
import gzip
import re
import sys
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa

from monitor.errors import UsageError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_QUICK_BYTES = 64 << 20
_GZIP = b"\x1f\x8b"
_OTHER_FORMATS = {b"PK\x03\x04": "a zip archive or an Excel workbook", b"\xd0\xcf\x11\xe0": "an Excel workbook"}


def unzipped(data: bytes) -> bytes:
    try:
        return gzip.decompress(data) if data.startswith(_GZIP) else data
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise UsageError(f"the gzip data is damaged or cut short ({error})") from error


def read_bytes(path: str) -> bytes:
    """The content of a file, or of standard input for `-`, unzipped."""
    try:
        return unzipped(sys.stdin.buffer.read() if path == "-" else Path(path).read_bytes())
    except OSError as error:
        raise UsageError(f"cannot be read: {error.strerror}") from error


def arrow_reader(data: bytes, start: int = 0) -> Any:
    """For Arrow's threaded readers, which let go of it only after they have returned.

    Letting go of Python's memory while the interpreter exits aborts the process. So a file that is small enough for
    the exit to come that soon is copied.
    """
    buffer = pa.py_buffer(data)[start:]
    if buffer.size <= _QUICK_BYTES:
        (copy := pa.BufferOutputStream()).write(buffer)
        buffer = copy.getvalue()
    return pa.BufferReader(buffer)


def _is_utf8(data: bytes) -> bool:
    try:
        pa.array([data], pa.large_binary()).cast(pa.large_string())
    except pa.ArrowInvalid:
        return False
    return True


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    even, odd = data[:2000:2].count(0), data[1:2000:2].count(0)
    if 4 * max(even, odd) > len(data[:2000]) and 8 * min(even, odd) < max(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def is_plain_text(start: bytes, encoding: str | None) -> bool:
    """Whether a file that starts so can be decoded from any line break on."""
    line_break = "\n".encode(encoding or _marked_encoding(start) or "utf-8").removeprefix(codecs.BOM_UTF8)
    return line_break == b"\n" and not start.startswith(_GZIP)


def is_unicode(data: bytes) -> bool:
    return bool(_marked_encoding(data)) or _is_utf8(data)


def to_utf8(data: bytes, encoding: str | None, notes: list[str]) -> bytes:
    """Valid UTF-8 with no byte-order mark and with lines that end in LF. An undecodable byte becomes U+FFFD."""
    for magic, kind in _OTHER_FORMATS.items():
        if data.startswith(magic):
            raise UsageError(f"this is {kind}: unpack it, or save it as CSV")
    encoding = encoding or _marked_encoding(data)
    if not encoding and not (data.isascii() or _is_utf8(data)):
        if b"\0" in data[:4096]:
            raise UsageError("this is not a text, gzip or Parquet file")
        text = data.decode(errors="replace")
        damaged = text.count("\ufffd")
        encoding = "utf-8" if len(text) - len(text.encode("ascii", "ignore")) > 2 * damaged else "cp1252"
        if encoding == "cp1252":
            line = text.count("\n", 0, text.index("\ufffd")) + 1
            notes.append(f"line {line} is not UTF-8, so the file was read as Windows-1252; if not, give --encoding")
    if encoding:
        data = data.decode(encoding, errors="replace").encode(errors="replace")
    data = data.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a").replace(b"\n" + codecs.BOM_UTF8, b"\n")
    return (
        re.sub(rb"\r+\n|\r", b"\n", data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n")) if b"\r" in data else data
    )


def numbered_lines(data: bytes) -> Iterator[tuple[int, int, str]]:
    """The number, the offset and the text of each line, without reading ahead."""
    number, at = 1, 0
    while at < len(data):
        end = data.find(b"\n", at)
        end = len(data) if end < 0 else end
        yield number, at, data[at:end].decode()
        number, at = number + 1, end + 1
