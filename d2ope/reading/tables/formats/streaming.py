"""The limits on a text file, checked in one pass that holds only a chunk of it at a time."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from d2ope.reading.tables import limits
from d2ope.reading.tables.formats import text

_NOT_STRUCTURE = bytes(set(range(256)) - set(b'[]{}"\n\r'))
_DEPTH = np.zeros(256, dtype=np.int8)
_DEPTH[list(b"[{")], _DEPTH[list(b"]}")] = 1, -1


@dataclass
class Sizes:
    """Running totals over the parts of one log."""

    rows: int = 0
    stored: int = 0
    unpacked: int = 0
    is_streamed: bool = False

    def check_rows(self, more: int, width: int, path: object) -> None:
        check = limits.check_streamed_size if self.is_streamed else limits.check_size
        check(self.rows + more, width, str(path), exact=False)

    def add_bytes(self, unpacked: int, stored: int, path: object) -> None:
        self.stored += stored
        self.unpacked += unpacked
        limits.check_expansion(self.unpacked, self.stored, str(path))


@dataclass
class _Nesting:
    """The depth of JSON, outside its strings. A string never spans lines."""

    is_document: bool
    depth: int = 0
    quotes: int = 0
    escape: bytes = b""

    def deepest(self, chunk: bytes) -> int:
        # UTF-16 has a zero beside each of these signs.
        plain = (self.escape + chunk.replace(b"\0", b"")).replace(b"\\\\", b"").replace(b'\\"', b"")
        self.escape = b"\\" * plain.endswith(b"\\")
        signs = np.frombuffer(plain.translate(None, _NOT_STRUCTURE).replace(b'""', b""), np.uint8)
        if not len(signs):
            return self.depth
        is_break = (signs == ord("\n")) | (signs == ord("\r"))
        quotes = _within_lines(signs == ord('"'), self.quotes, is_break)
        steps = _DEPTH[signs] * (quotes % 2 == 0)
        depths = _within_lines(steps, self.depth, is_break & (not self.is_document))
        self.quotes, self.depth = int(quotes[-1] % 2), int(depths[-1])
        return int(depths.max())


def _within_lines(steps: np.ndarray, carried: int, is_break: np.ndarray) -> np.ndarray:
    """A running sum that begins again at each break."""
    total = carried + np.cumsum(steps, dtype=np.int32)
    at_breaks = np.append(0, total[is_break])
    within: np.ndarray = total - at_breaks[np.cumsum(is_break, dtype=np.int32)]
    return within


def _count(chunk: bytes, sign: str) -> int:
    """Several times as fast as `bytes.count`."""
    return int(np.count_nonzero(np.frombuffer(chunk, np.uint8) == ord(sign)))


def is_json_document(start: bytes) -> bool:
    """Whether these first bytes open one array or object that their first line does not close."""
    plain = start.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    first, *others = plain.splitlines() or [b""]
    nesting = _Nesting(is_document=True)
    nesting.deepest(first)
    return plain.startswith(b"[") or (plain.startswith(b"{") and (nesting.depth > 0 or not others))


def check_text(path: Path, width: int, sizes: Sizes, *, is_json: bool) -> None:
    """Adds the file to `sizes`. It has about `width` columns."""
    where, nesting = str(path), None
    feeds = returns = size = line = 0
    for chunk, stored in text.measured_chunks(path):
        if is_json and nesting is None:
            nesting = _Nesting(is_json_document(chunk))
        size += len(chunk)
        if nesting and nesting.is_document:
            known = max(size, path.stat().st_size)
            limits.JSON_DOCUMENT.check(known, where, exact=False)
        else:
            breaks = [at for at in (chunk.find(b"\n"), chunk.find(b"\r")) if at >= 0]
            limits.LINE.check(line + min(breaks, default=len(chunk)), where, exact=False)
            line = (
                len(chunk) - 1 - max(chunk.rfind(b"\n"), chunk.rfind(b"\r")) + line * (not breaks)
            )
            feeds += _count(chunk, "\n")
            returns += 0 if feeds else _count(chunk, "\r")
            sizes.check_rows((feeds or returns) - 1, width, path)
        sizes.add_bytes(len(chunk), stored, path)
    sizes.rows += max((feeds or returns) - 1, 0)
    # This is the slowest check, so it waits until the others have passed.
    if nesting:
        for chunk in text.chunks(path):
            limits.JSON_NESTING.check(nesting.deepest(chunk), where, exact=False)
