"""TOML as people type and save it."""

from __future__ import annotations

import codecs
import re
import tomllib
from pathlib import Path
from typing import Any

from d2ope.errors import InputError

MAX_BYTES = 1_000_000
BACKSLASH_HINT = "Inside double quotes a backslash starts an escape: write / or use single quotes."


def read_toml(file: Path, kind: str) -> dict[str, Any]:
    """`kind` is what messages call the file."""
    text = _read_text(file, kind)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{file} is not valid TOML: {error}. {_hint(text, error)}") from None
    except (RecursionError, ValueError):
        raise InputError(f"{file} holds a value that is too large to be a setting.") from None


def _read_text(file: Path, kind: str) -> str:
    try:
        with file.open("rb") as stream:
            raw = stream.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read the {kind} {file}: {error.strerror}.") from None
    is_utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    if len(raw) > MAX_BYTES or (b"\0" in raw and not is_utf16):
        raise InputError(
            f"{file} is not a {kind}, which is TOML text in UTF-8 of at most 1 MB. "
            "For a log itself, use `d2ope evaluate`."
        )
    try:
        text = raw.decode("utf-16" if is_utf16 else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(f"{file}, line {line}, is not UTF-8. Save the file as UTF-8.") from None
    return re.sub(r"\r\n?", "\n", text)


def _hint(text: str, error: tomllib.TOMLDecodeError) -> str:
    """The likely remedy for the line that the parser stopped at."""
    where = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(where[1]) - 1] if where else text.rstrip().rpartition("\n")[2]
    for pattern, hint in [
        (r"[“”‘’]", "Use straight quotes."),
        (r"\\", BACKSLASH_HINT),
        (r"\xa0", "Replace the no-break space with a plain one."),
        (r"=\s*\d+,\d", "Write decimals with a point."),
        (r"=\s*(True|False|TRUE|FALSE)\b", "Write true and false in lower case."),
        (r"=\s*\[?\s*[A-Za-z]", "Put text in quotes."),
    ]:
        if re.search(pattern, line):
            return hint
    return f"The line reads {line.strip()[:80]!r}."
