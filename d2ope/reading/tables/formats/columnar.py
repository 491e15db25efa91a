"""Parquet and Arrow files. A column of an odd type never stops the others from being read."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import polars as pl
import pyarrow as pa
from pyarrow import parquet

from d2ope.reading.tables.formats import text
from d2ope.reading.tables.formats.streaming import Sizes

PARQUET = (".parquet", ".pq", ".parq")
ARROW = (".arrow", ".feather", ".ipc")
# Parquet's interval is months, days and milliseconds. A month counts as 30 days, as in DuckDB.
_INTERVAL_SECONDS = np.array([30 * 86_400, 86_400, 0.001])


def is_columnar(path: Path) -> bool:
    return text.suffix(path) in (*PARQUET, *ARROW) or text.first_bytes(path, 4) == b"PAR1"


def check(path: Path, sizes: Sizes) -> None:
    """Adds the file to `sizes`, from its own account of itself."""
    if text.suffix(path) in ARROW:
        scan = pl.scan_ipc(path, glob=False, hive_partitioning=False)
        rows, width = int(scan.select(pl.len()).collect().item()), len(scan.collect_schema())
    else:
        facts = parquet.read_metadata(path)
        rows, width = facts.num_rows, len(facts.schema.to_arrow_schema())
        groups = map(facts.row_group, range(facts.num_row_groups))
        sizes.add_bytes(sum(group.total_byte_size for group in groups), path.stat().st_size, path)
    sizes.check_rows(rows, width, path)
    sizes.rows += rows


def read(path: Path) -> pl.DataFrame:
    if text.suffix(path) in ARROW:
        return pl.scan_ipc(path, glob=False, hive_partitioning=False).collect()
    schema = parquet.read_metadata(path).schema
    intervals = _intervals(schema)
    if not intervals and "decimal256" not in str(schema.to_arrow_schema().types):
        with suppress(pl.exceptions.PolarsError):
            return pl.scan_parquet(path, glob=False, hive_partitioning=False).collect()
    with parquet.ParquetFile(path) as file:
        return from_arrow(file.read(), intervals)


def head(path: Path) -> pl.DataFrame:
    """A Parquet file's columns, with no rows."""
    with parquet.ParquetFile(path) as file:
        return from_arrow(file.schema_arrow.empty_table(), _intervals(file.schema))


def batches(
    path: Path, rows: int, columns: Sequence[str] | None = None, groups: Sequence[int] | None = None
) -> Iterator[pl.DataFrame]:
    """A Parquet file's rows, or those of some row groups, in the types that `read` gives."""
    with parquet.ParquetFile(path, buffer_size=1 << 20, pre_buffer=False) as file:
        intervals = _intervals(file.schema)
        for batch in file.iter_batches(rows, groups, columns, use_threads=False):
            yield from_arrow(pa.table(batch), intervals)


def row_groups(path: Path, enough: int) -> Iterator[tuple[range, int]]:
    """Consecutive row groups that hold `enough` rows, or the last of them, and their rows."""
    facts, first, rows = parquet.read_metadata(path), 0, 0
    for group in range(1, facts.num_row_groups + 1):
        rows += facts.row_group(group - 1).num_rows
        if rows >= enough or (rows and group == facts.num_row_groups):
            yield range(first, group), rows
            first, rows = group, 0


def _intervals(schema: parquet.ParquetSchema) -> set[str]:
    columns = map(schema.column, range(len(schema)))
    return {column.path for column in columns if column.converted_type == "INTERVAL"}


def from_arrow(table: pa.Table, intervals: set[str]) -> pl.DataFrame:
    pairs = zip(table.column_names, table.columns, strict=True)
    return pl.DataFrame([_series(column, name in intervals).alias(name) for name, column in pairs])


def _series(column: pa.ChunkedArray, is_interval: bool) -> pl.Series:
    if is_interval:
        parts = np.frombuffer(b"".join(cell or bytes(12) for cell in column.to_pylist()), "<u4")
        seconds = parts.reshape(-1, 3) @ _INTERVAL_SECONDS
        return pl.Series(np.where(column.is_null(), np.nan, seconds), nan_to_null=True)
    if pa.types.is_decimal256(column.type):
        # Through text, since Arrow's own cast does not give the nearest float.
        return pl.Series(column.cast(pa.string())).cast(pl.Float64)
    with suppress(pl.exceptions.PolarsError):
        if not any(odd in str(column.type) for odd in ("decimal256", "interval", "union")):
            return pl.Series(column)
    return pl.Series(
        [None if cell is None else str(cell) for cell in column.to_pylist()], dtype=pl.String
    )
