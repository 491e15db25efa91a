"""JSON Lines, or one JSON array of records."""

from __future__ import annotations

import io
import json
import re
from pathlib import Path
from typing import Any

import polars as pl

from d2ope.errors import InputError
from d2ope.tables import limits
from d2ope.tables.formats import grid, text


def read(path: Path) -> pl.DataFrame:
    try:
        with text.open_text(path, text.encoding_of(path)) as file:
            content = file.read().replace("\r\n", "\n").replace("\r", "\n").rstrip()
    except UnicodeError:
        raise text.undecodable(path) from None
    if not content:
        raise limits.empty_file(path)
    try:
        frame = _parse(content)
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException):
        # Python writes NaN, which strict JSON lacks. Its parser also knows the line at fault.
        frame = _parse("\n".join(map(json.dumps, _records(path, content))))
    return grid.typed_frame(frame.rename(str.strip)) if frame.width else frame


def _parse(content: str) -> pl.DataFrame:
    return pl.read_ndjson(io.BytesIO(content.encode()), infer_schema_length=None)


def _records(path: Path, content: str) -> list[dict[str, Any]]:
    is_array = re.match(r"\s*\[\s*\{", content) is not None
    records: list[dict[str, Any]] = []
    for number, piece in enumerate([content] if is_array else content.split("\n")):
        try:
            parsed = json.loads(piece, parse_constant=_constant) if piece.strip() else []
        except json.JSONDecodeError as error:
            raise InputError(
                f"Line {number + error.lineno} of {path} is not JSON: {error.msg}. "
                "Each line should hold one object."
            ) from None
        found: Any = parsed if is_array or parsed == [] else [parsed]
        if not all(isinstance(record, dict) for record in found):
            raise InputError(f"Line {number + 1} of {path} should hold one JSON object for a row.")
        records += found
    return records


def _constant(name: str) -> str | None:
    return None if name == "NaN" else name
