"""Text files, whatever their compression and encoding."""

from __future__ import annotations

import bz2
import codecs
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, cast

import pyarrow as pa

from d2ope.core.notes import Notes
from d2ope.errors import InputError

DAMAGE = (EOFError, lzma.LZMAError, zlib.error)

_COMPRESSED = (".gz", ".gzip", ".bz2", ".xz", ".zst")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CHUNK = 1 << 22


def suffix(path: Path) -> str:
    """The ending that gives the format, as .csv does in log.CSV.gz."""
    last = path.suffix.lower()
    return Path(path.stem).suffix.lower() if last in _COMPRESSED else last


def first_bytes(path: Path, count: int) -> bytes:
    with path.open("rb") as file:
        return file.read(count)


@contextmanager
def open_bytes(path: Path) -> Iterator[IO[bytes]]:
    with path.open("rb") as stored, _unpacked(stored, path) as file:
        yield file


def _unpacked(stored: IO[bytes], path: Path) -> IO[bytes]:
    start = first_bytes(path, 6)
    if start.startswith(b"PK\x03\x04"):
        raise InputError(
            f"{path} is a zip archive. Unpack it, or name it .xlsx if it is a workbook."
        )
    if start.startswith(b"\x1f\x8b"):
        return cast("IO[bytes]", gzip.open(stored))
    if start.startswith(b"BZh") and start[4:] == b"1A":
        return bz2.open(stored)
    if start == b"\xfd7zXZ\x00":
        return lzma.open(stored)
    if start.startswith(b"\x28\xb5\x2f\xfd"):
        return io.BufferedReader(pa.CompressedInputStream(stored, "zstd"))
    return stored


def chunks(path: Path) -> Iterator[bytes]:
    return (chunk for chunk, _ in measured_chunks(path))


def measured_chunks(path: Path) -> Iterator[tuple[bytes, int]]:
    """Each with the number of stored bytes that it came from."""
    with path.open("rb") as stored, _unpacked(stored, path) as file:
        before = 0
        while chunk := file.read(_CHUNK):
            yield chunk, stored.tell() - before
            before = stored.tell()


def encoding_of(path: Path) -> str:
    with open_bytes(path) as file:
        start = file.read(4096)
    if marked := marked_encoding(start):
        return marked
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        for chunk in chunks(path):
            decoder.decode(chunk)
        decoder.decode(b"", final=True)
    except UnicodeDecodeError as error:
        if not _looks_western(error.object):
            raise undecodable(path) from None
        return "cp1252"
    return "utf-8"


def _looks_western(content: bytes) -> bool:
    """False for other scripts, whose words are all high bytes, and for UTF-8 with a stray byte."""
    as_utf8 = content.decode(errors="ignore")
    valid = len(as_utf8) - len(as_utf8.encode("ascii", errors="ignore"))
    invalid = len(content) - len(as_utf8.encode())
    return valid < invalid and not re.search(rb"[\x80-\xff]{4}", content)


def marked_encoding(start: bytes) -> str | None:
    """The encoding that a byte-order mark shows, or the zeros in every other byte of UTF-16."""
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    for offset, encoding in enumerate(("utf-16-be", "utf-16-le")):
        if start[offset::2].count(0) > max(len(start) / 4, 2 * start[1 - offset :: 2].count(0)):
            return encoding
    return "utf-8" if start.startswith(codecs.BOM_UTF8) else None


@contextmanager
def open_text(path: Path, encoding: str) -> Iterator[IO[str]]:
    encoding = "utf-8-sig" if encoding == "utf-8" else encoding
    with open_bytes(path) as file, io.TextIOWrapper(file, encoding, newline="") as decoded:
        yield decoded


def note_assumed_encoding(path: Path, encoding: str, notes: Notes) -> None:
    if encoding == "cp1252":
        words = (
            re.search(rb"\w{0,20}[\x80-\xff][\w\x80-\xff]{0,20}", chunk) for chunk in chunks(path)
        )
        word = next(filter(None, words))[0].decode(encoding, errors="replace")
        notes.note(
            "encoding_assumed",
            f"{path.name} is not UTF-8, and was read as Windows-1252. That gives words such as "
            f"{word!r}. If they are misspelt, it has another code page: save it as UTF-8.",
        )


def undecodable(path: Path) -> InputError:
    return InputError(
        f"{path} is not text in one encoding of UTF-8, UTF-16 and Windows-1252. Save it as UTF-8."
    )
