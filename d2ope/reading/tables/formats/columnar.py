"""Parquet and Arrow files. A column of an odd type never stops the others from being read."""

from __future__ import annotations

from collections.abc import Generator, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import lru_cache
from itertools import chain
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import polars as pl
import pyarrow as pa
from pyarrow import parquet

from d2ope.reading.tables import limits
from d2ope.reading.tables.formats import text
from d2ope.reading.tables.formats.streaming import Sizes
from d2ope.reading.tables.names import no_pattern
from d2ope.reading.tables.remote.s3 import StoredObject
from d2ope.util.scratch import Scratch

File: TypeAlias = Path | StoredObject
PARQUET = (".parquet", ".pq", ".parq")
ARROW = (".arrow", ".feather", ".ipc")
# Parquet's interval is months, days and milliseconds. A month counts as 30 days, as in DuckDB.
_INTERVAL_SECONDS = np.array([30 * 86_400, 86_400, 0.001])


def is_columnar(path: Path) -> bool:
    return text.suffix(path) in (*PARQUET, *ARROW) or text.first_bytes(path, 4) == b"PAR1"


def check(file: File, sizes: Sizes) -> None:
    """Adds the file to `sizes`, from its own account of itself."""
    if isinstance(file, Path) and text.suffix(file) in ARROW:
        scan = pl.scan_ipc(file, glob=False, hive_partitioning=False)
        rows, width = int(scan.select(pl.len()).collect().item()), len(scan.collect_schema())
    else:
        facts = footer(file)
        rows, width = facts.num_rows, len(facts.schema.to_arrow_schema())
        groups = map(facts.row_group, range(facts.num_row_groups))
        stored = file.stat().st_size if isinstance(file, Path) else file.size
        sizes.add_bytes(sum(group.total_byte_size for group in groups), stored, file)
    sizes.check_rows(rows, width, file)
    sizes.rows += rows


def footer(file: File) -> Any:
    return parquet.read_metadata(file) if isinstance(file, Path) else _remote_footer(file)


@lru_cache(maxsize=20_000)
def _remote_footer(file: StoredObject) -> Any:
    with file.opened() as opened:
        return parquet.read_metadata(opened)


@contextmanager
def _opened(file: File) -> Iterator[parquet.ParquetFile]:
    """Spark's old timestamps would overflow as nanoseconds, at its usual 9999-12-31."""
    with ExitStack() as stack:
        options: dict[str, Any] = {"buffer_size": 1 << 20, "pre_buffer": False}
        source = file
        if not isinstance(file, Path):
            source, options = stack.enter_context(file.opened()), {"metadata": footer(file)}
        yield stack.enter_context(
            parquet.ParquetFile(source, coerce_int96_timestamp_unit="us", **options)
        )


def read(path: Path) -> pl.DataFrame:
    if text.suffix(path) in ARROW:
        return pl.scan_ipc(path, glob=False, hive_partitioning=False).collect()
    schema = footer(path).schema
    intervals = _intervals(schema)
    has_int96 = any(schema.column(at).physical_type == "INT96" for at in range(len(schema)))
    is_odd = intervals or has_int96 or any(name != no_pattern(name) for name in schema.names)
    if not is_odd and "decimal256" not in str(schema.to_arrow_schema().types):
        with suppress(pl.exceptions.PolarsError):
            return pl.scan_parquet(path, glob=False, hive_partitioning=False).collect()
    with _opened(path) as file:
        return from_arrow(file.read(), intervals)


def head(file: File) -> pl.DataFrame:
    """A Parquet file's columns, with no rows."""
    with _opened(file) as opened:
        return from_arrow(opened.schema_arrow.empty_table(), _intervals(opened.schema))


def batches(
    file: File, rows: int, columns: Sequence[str] | None = None, groups: Sequence[int] | None = None
) -> Generator[pl.DataFrame]:
    """A Parquet file's rows, or those of some row groups, in the types that `read` gives."""
    with _opened(file) as opened:
        intervals = _intervals(opened.schema)
        # One at a time, since all that are asked for at once are fetched at once.
        for group in range(opened.num_row_groups) if groups is None else groups:
            for batch in opened.iter_batches(rows, [group], columns, use_threads=False):
                yield from_arrow(pa.table(batch), intervals)


def first_rows(file: File, rows: int) -> pl.DataFrame:
    with closing(batches(file, rows)) as read:
        return next(read) if footer(file).num_rows else head(file)


def row_groups(file: File, enough: int) -> Iterator[tuple[range, int]]:
    """Consecutive row groups that hold `enough` rows, or the last of them, and their rows."""
    facts, first, rows = footer(file), 0, 0
    for group in range(1, facts.num_row_groups + 1):
        rows += facts.row_group(group - 1).num_rows
        if rows >= enough or (rows and group == facts.num_row_groups):
            yield range(first, group), rows
            first, rows = group, 0


def written(tables: Iterator[pa.Table], scratch: Scratch, where: str) -> Path:
    """A new Parquet file with those rows. The first table gives the columns."""
    path, first, rows = scratch.new_file("rows").with_suffix(".parquet"), next(tables), 0
    # It is read once and at once, so packing it would only cost time.
    plain = {"compression": "none", "use_dictionary": False, "write_statistics": False}
    with parquet.ParquetWriter(path, first.schema, **plain) as writer:
        for table in (one for one in chain([first], tables) if one.num_rows):
            limits.check_streamed_size(
                rows := rows + table.num_rows, table.num_columns, where, exact=False
            )
            writer.write_table(table)
    return path


def _intervals(schema: parquet.ParquetSchema) -> set[str]:
    columns = map(schema.column, range(len(schema)))
    return {column.path for column in columns if column.converted_type == "INTERVAL"}


def from_arrow(table: pa.Table, intervals: set[str]) -> pl.DataFrame:
    pairs = zip(table.column_names, table.columns, strict=True)
    return pl.DataFrame(
        [_series(column, name in intervals).alias(no_pattern(name)) for name, column in pairs]
    )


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
