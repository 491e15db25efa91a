"""JSON Lines, or one JSON document that holds a table."""

from __future__ import annotations

import io
import json
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import polars as pl

from d2ope.errors import InputError
from d2ope.reading.tables import limits, names
from d2ope.reading.tables.formats import streaming, text
from d2ope.reading.tables.source import Reading
from d2ope.util.validation import listed

_FAILURES = (pl.exceptions.PolarsError, pl.exceptions.PanicException)
_KEY = re.compile(r'[{,]\s*"([^"\\]*)"\s*:')
_START = 1 << 22


def read_parts(paths: Sequence[Path], reading: Reading) -> dict[Path, pl.DataFrame]:
    """Parsed together, since a writer may leave out a key where it is null."""
    contents = {path: lines for path in paths if (lines := _as_lines(path, reading))}
    if not contents:
        return {}
    _refuse_strangers(contents)
    for path, lines in contents.items():
        limits.COLUMNS.check(len(set(_KEY.findall(lines[:_START]))), str(path), exact=False)
    try:
        frame = _parse(list(contents.values()))
    except _FAILURES:
        # Python writes NaN, which strict JSON lacks. Its parser also knows the line at fault.
        records = [one for path, lines in contents.items() for one in _records(path, lines)]
        frame = _from_records(records)
    frame, parts, first = pl.DataFrame(_merged(frame.get_columns())), {}, 0
    for path, lines in contents.items():
        count = sum(bool(line.strip()) for line in lines.split("\n")) if len(contents) > 1 else None
        parts[path] = frame.slice(first, count)
        first += count or 0
    return parts


def _merged(columns: list[pl.Series]) -> list[pl.Series]:
    """Keys that differ only in letter case or spacing are one, unless some record has both."""
    alike: dict[str, list[pl.Series]] = {}
    for column in columns:
        alike.setdefault(names.plain(column.name), []).append(column)
    found = []
    for spellings in alike.values():
        table = pl.DataFrame(one.alias(str(at)) for at, one in enumerate(spellings))
        is_shared = table.select(pl.sum_horizontal(pl.all().is_not_null()) > 1).to_series().any()
        if len(spellings) > 1 and not is_shared:
            found.append(table.select(pl.coalesce(pl.all())).to_series().alias(spellings[0].name))
        else:
            found += spellings
    return [_with_merged_fields(one).alias(names.no_pattern(one.name.strip())) for one in found]


def _with_merged_fields(column: pl.Series) -> pl.Series:
    if not isinstance(column.dtype, pl.Struct) or not column.dtype.fields:
        return column
    return pl.DataFrame(_merged(column.struct.unnest().get_columns())).to_struct()


def _as_lines(path: Path, reading: Reading) -> str:
    encoding = text.encoding_of(path)
    text.note_assumed_encoding(path, encoding, reading.notes)
    try:
        with text.open_text(path, encoding) as file:
            content = file.read().replace("\r\n", "\n").replace("\r", "\n").rstrip()
    except UnicodeError:
        raise text.undecodable(path) from None
    if not streaming.is_json_document(content[:_START].encode()):
        return content
    try:
        return "\n".join(map(json.dumps, _rows_of(_loads(path, content, 0), path)))
    except InputError:
        if content.lstrip().startswith("{") and "}\n{" in content:
            return content
        raise


def _rows_of(document: Any, path: Path) -> list[dict[str, Any]]:
    """The records of an array, of any of pandas' layouts, or under an object's one list of them."""
    rows = document
    if isinstance(document, dict):
        inner = list(document.values())
        if {"columns", "data"} <= document.keys() and isinstance(document["data"], list):
            rows = [
                dict(zip(map(str, document["columns"]), row, strict=False))
                for row in document["data"]
            ]
        elif len(inner) > 1 and all(isinstance(one, dict) for one in inner):
            rows = inner if all(key.isdigit() for key in document) else _by_row(document)
        elif len(inner) > 1 and all(
            isinstance(one, list) and len(one) == len(inner[0]) for one in inner
        ):
            rows = [dict(zip(document, row, strict=True)) for row in zip(*inner, strict=True)]
        else:
            lists = [
                one for one in inner if isinstance(one, list) and one and isinstance(one[0], dict)
            ]
            rows = lists[0] if len(lists) == 1 and len(lists[0]) > len(inner) else [document]
    if not all(isinstance(row, dict) for row in rows):
        raise InputError(
            f"{path} holds JSON with no names for its columns. Save it as records, with pandas by "
            'to_json(orient="records", lines=True).'
        )
    return list(rows)


def _by_row(columns: dict[str, dict[str, Any]]) -> list[dict[str, Any]]:
    index = dict.fromkeys(key for column in columns.values() for key in column)
    return [{name: column.get(key) for name, column in columns.items()} for key in index]


def _refuse_strangers(contents: dict[Path, str]) -> None:
    """A file of other records, such as a manifest, would pass for rows with every value missing."""
    keys = {}
    for path, lines in contents.items():
        with suppress(ValueError, TypeError):
            keys[path] = set(json.loads(lines.lstrip()[:_START].partition("\n")[0]))
    largest = max(keys, key=lambda path: len(keys[path]), default=None)
    for path, own in keys.items():
        if largest and 2 * len(own & keys[largest]) < len(own):
            raise InputError(
                f"{path} and {largest} do not have the same columns: only one has "
                f"{listed(sorted(own - keys[largest]))}. Use a glob that matches only the log's "
                "files."
            )


def _parse(contents: list[str]) -> pl.DataFrame:
    return pl.read_ndjson(io.BytesIO("\n".join(contents).encode()), infer_schema_length=None)


def _from_records(records: list[dict[str, Any]]) -> pl.DataFrame:
    with suppress(*_FAILURES):
        return _parse(list(map(json.dumps, records)))
    # A field whose shape varies is kept as text, so that it matters only if it is used.
    nested = {
        key for one in records for key, value in one.items() if isinstance(value, dict | list)
    }
    for key in nested:
        try:
            _parse([json.dumps({key: record.get(key)}) for record in records])
        except _FAILURES:
            for record in (one for one in records if one.get(key) is not None):
                record[key] = json.dumps(record[key])
    return _parse(list(map(json.dumps, records)))


def _records(path: Path, lines: str) -> list[dict[str, Any]]:
    records = []
    for number, line in enumerate(lines.split("\n")):
        if line.strip():
            records.append(_loads(path, line, number))
            if not isinstance(records[-1], dict):
                raise InputError(
                    f"Line {number + 1} of {path} should hold one JSON object for a row."
                )
    return records


def _loads(path: Path, piece: str, lines_above: int) -> Any:
    try:
        return json.loads(piece, parse_constant=lambda name: None if name == "NaN" else name)
    except json.JSONDecodeError as error:
        raise InputError(
            f"Line {lines_above + error.lineno} of {path} is not JSON: {error.msg}. "
            "Each line should hold one object."
        ) from None
