"""A Delta table's current rows. Its folder also keeps the files of rows that are gone."""

from __future__ import annotations

from importlib.util import find_spec
from pathlib import Path
from urllib.parse import unquote, urlparse

import polars as pl
import pyarrow as pa

from d2ope.errors import InputError
from d2ope.reading.tables import extras, limits
from d2ope.reading.tables.formats import columnar


def is_table(path: Path) -> bool:
    """One that has only been added to needs no library, and is read as any folder is."""
    records = list((path / "_delta_log").glob("*.*"))
    is_whole = any(file.name == f"{0:020}.json" for file in records)
    only_grew = is_whole and not any(
        b'"remove"' in file.read_bytes() for file in records if file.suffix == ".json"
    )
    return bool(records) and not (only_grew and find_spec("deltalake") is None)


def current(path: Path) -> list[Path] | pl.DataFrame:
    """Its files, or its rows where the files alone do not show them."""
    deltalake = extras.require("deltalake", "delta", f"Reading the Delta table {path.name}")
    try:
        table = deltalake.DeltaTable(str(path.resolve()))
        addresses = [urlparse(address) for address in table.file_uris()]
        if any(len(address.scheme) > 1 and address.scheme != "file" for address in addresses):
            raise InputError(
                f"The Delta table {path} has files on another machine. Export its rows."
            )
        files = [
            Path(one) if Path(one).exists() else Path(unquote(urlparse(one).path))
            for one in table.file_uris()
        ]
        if table.protocol().min_reader_version == 1 or table.protocol().reader_features == [
            "timestampNtz"
        ]:
            return files
        limits.ROWS.check(table.count(), str(path))
        rows = deltalake.QueryBuilder().register("log", table).execute("SELECT * FROM log")
        return columnar.from_arrow(pa.table(rows.read_all()), set())
    except deltalake.exceptions.DeltaError as error:
        raise InputError(f"{path} cannot be read as a Delta table: {error}") from None
