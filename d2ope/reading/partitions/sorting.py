"""Sorting more rows than fit in memory. DuckDB does it, and spills to the scratch folder."""

from __future__ import annotations

import pickle
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain

import polars as pl
import pyarrow as pa

from d2ope.reading.partitions import sizes
from d2ope.util.scratch import Scratch

_PLAIN = (
    *(pl.Int8, pl.Int16, pl.Int32, pl.Int64, pl.UInt8, pl.UInt16, pl.UInt32, pl.UInt64),
    *(pl.Float32, pl.Float64, pl.Boolean, pl.String, pl.Binary, pl.Decimal),
)


def sorted_by(
    names: Sequence[str], batches: Iterable[pl.DataFrame], scratch: Scratch
) -> Iterator[pl.DataFrame]:
    """The batches all have the same types, and so do those that come back."""
    import duckdb

    first = next(batches := iter(batches), None)
    if first is None:
        return
    schema, arrow_schema = first.schema, _for_duckdb(first[:0]).schema
    failures: list[BaseException] = []

    def sent() -> Iterator[pa.RecordBatch]:
        try:
            for batch in chain([first], batches):
                yield from _for_duckdb(batch).to_batches()
        except BaseException as error:
            failures.append(error)
            raise

    config: dict[str, str | bool | int | float | list[str]] = {
        "memory_limit": sizes.DUCKDB_MEMORY,
        "temp_directory": str(scratch.new_file("spill")),
        # Each thread needs memory of its own, and the disk sets the pace.
        "threads": 1,
    }
    order = ", ".join(f"c{schema.names().index(name)}" for name in names)
    stream = pa.RecordBatchReader.from_batches(arrow_schema, sent()).__arrow_c_stream__()
    try:
        with duckdb.connect(config=config) as connection:
            rows = connection.from_arrow(stream).order(order)
            for batch in rows.to_arrow_reader(sizes.batch_rows(len(schema))):
                pairs = zip(pl.DataFrame(batch), schema.items(), strict=True)
                yield pl.DataFrame(
                    _restored(one, dtype).alias(name) for one, (name, dtype) in pairs
                )
    except (duckdb.Error, OSError):
        # DuckDB would only quote the reader's error.
        if failures:
            raise failures[0] from None
        raise


def count_distinct(numbers: Iterable[pl.Series], scratch: Scratch | None) -> int:
    frames = (some.alias("number").to_frame() for some in numbers)
    if scratch is None:
        return pl.concat(frames).n_unique()
    count, last = 0, None
    for batch in sorted_by(["number"], frames, scratch):
        count += batch.n_unique() - (batch.item(0, 0) == last)
        last = batch.item(-1, 0)
    return count


def _is_plain(dtype: object) -> bool:
    """Whether DuckDB hands back the same values."""
    return _is_plain(dtype.inner) if isinstance(dtype, pl.List | pl.Array) else dtype in _PLAIN


def _is_text(dtype: pl.DataType) -> bool:
    return dtype in (pl.Categorical, pl.Enum, pl.Null)


def _for_duckdb(batch: pl.DataFrame) -> pa.Table:
    def plain(column: pl.Series) -> pl.Series:
        if _is_text(column.dtype):
            return column.cast(pl.String)
        if column.dtype.is_temporal():
            return column.to_physical()
        if _is_plain(column.dtype):
            return column
        return pl.Series([pickle.dumps(cell) for cell in column.to_list()], dtype=pl.Binary)

    return pl.DataFrame(plain(one).alias(f"c{at}") for at, one in enumerate(batch)).to_arrow()


def _restored(column: pl.Series, dtype: pl.DataType) -> pl.Series:
    if dtype == pl.Null:
        return pl.Series(dtype=pl.Null).extend_constant(None, len(column))
    if _is_text(dtype) or dtype.is_temporal() or _is_plain(dtype):
        return column.cast(dtype)
    return pl.Series([pickle.loads(cell) for cell in column], dtype=dtype)  # noqa: S301 (our own)
