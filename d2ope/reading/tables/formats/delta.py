"""A Delta table's current rows. Its folder also keeps the files of rows that are gone."""

from __future__ import annotations

import json
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlparse

import polars as pl
import pyarrow as pa

from d2ope.errors import InputError
from d2ope.reading.tables import extras, limits
from d2ope.reading.tables.formats import columnar
from d2ope.reading.tables.source import Reading


def is_table(path: Path) -> bool:
    return any((path / "_delta_log").glob("*.*"))


def current(path: Path, reading: Reading) -> dict[Path, dict[str, str | None]] | pl.DataFrame:
    """The table's files in the order of their commits, each with its partition values.

    Or its rows, where the files alone do not show them.
    """
    changes = list(_changes(path))
    added = {_file(path, one["add"]["path"]): one["add"] for one in changes if "add" in one}
    is_plain = (path / "_delta_log" / f"{0:020}.json").exists() and not any(
        "remove" in one or not _is_plain(**one.get("protocol", {})) for one in changes
    )
    # One that has only been added to needs no library.
    if is_plain and find_spec("deltalake") is None:
        return {file: dict(one["partitionValues"]) for file, one in added.items()}
    deltalake = extras.require("deltalake", "delta", f"Reading the Delta table {path.name}")
    try:
        table = deltalake.DeltaTable(str(path.resolve()))
        protocol = table.protocol()
        if not _is_plain(
            minReaderVersion=protocol.min_reader_version, readerFeatures=protocol.reader_features
        ):
            limits.ROWS.check(table.count(), str(path))
            rows = deltalake.QueryBuilder().register("log", table).execute("SELECT * FROM log")
            return _unordered(columnar.from_arrow(pa.table(rows.read_all()), set()), path, reading)
        live = columnar.from_arrow(pa.table(table.get_add_actions(flatten=True)), set())
    except deltalake.exceptions.DeltaError as error:
        raise InputError(f"{path} cannot be read as a Delta table: {error}") from None
    keys = {
        name: live[f"partition.{name}"].cast(pl.String)
        for name in table.metadata().partition_columns
    }
    files, commit = (
        [_file(path, one) for one in live["path"]],
        {f: at for at, f in enumerate(added)},
    )
    # A commit whose record was cleaned away is older than any that is left.
    order = sorted(
        range(len(files)), key=lambda at: (commit.get(files[at], -1), live["modification_time"][at])
    )
    return {files[at]: {name: own[at] for name, own in keys.items()} for at in order}


def _changes(path: Path) -> Iterator[dict[str, Any]]:
    for record in sorted((path / "_delta_log").glob("[0-9]*.json")):
        if record.stem.isdigit():
            yield from (
                json.loads(line) for line in record.read_bytes().splitlines() if line.strip()
            )


def _is_plain(**protocol: Any) -> bool:
    """Whether its rows are simply those of its files."""
    return protocol.get("minReaderVersion", 1) == 1 or protocol.get("readerFeatures") == [
        "timestampNtz"
    ]


def _file(table: Path, address: str) -> Path:
    parsed = urlparse(address)
    if len(parsed.scheme) > 1 and parsed.scheme != "file":
        raise InputError(f"The Delta table {table} has files on another machine. Export its rows.")
    decoded = table / unquote(parsed.path if parsed.scheme == "file" else address)
    return decoded if decoded.exists() or not (table / address).exists() else table / address


def _unordered(rows: pl.DataFrame, path: Path, reading: Reading) -> pl.DataFrame:
    wanted = reading.wanted
    if wanted is not None and wanted.needs_past and not wanted.has_step(rows.columns):
        raise InputError(
            f"The Delta table {path} has deletion vectors or renamed columns, so its rows come in "
            "no fixed order. Name the column that orders an episode's rows, with `step`."
        )
    return rows
