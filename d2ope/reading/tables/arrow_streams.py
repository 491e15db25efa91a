"""Any object with `__arrow_c_stream__`, such as a warehouse's client hands over."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain
from typing import Any

import polars as pl
import pyarrow as pa

from d2ope.errors import InputError
from d2ope.reading.tables import frames
from d2ope.reading.tables.formats import columnar
from d2ope.reading.tables.source import Source
from d2ope.util.scratch import Scratch


def is_stream(table: object) -> bool:
    """The two kinds of frame are streams too, but are read as they are."""
    is_frame = frames.is_pandas(table) or isinstance(table, pl.DataFrame | pl.LazyFrame)
    return hasattr(table, "__arrow_c_stream__") and not is_frame


def whole(stream: Any, where: str) -> pl.DataFrame:
    held, rows = [], 0
    for batch in _batches(stream, where):
        frames.check_shape(rows := rows + batch.num_rows, batch.column_names, where)
        held.append(batch)
    return columnar.from_arrow(pa.concat_tables(held), set())


def held_or_written(stream: Any, most_held: int, scratch: Scratch) -> pl.DataFrame | Source:
    """Read a stream, which can be done only once. A long one goes to the scratch folder."""
    held, rows, batches = [], 0, _batches(stream, "The log")
    for batch in batches:
        held.append(batch)
        if (rows := rows + batch.num_rows) > most_held and not isinstance(stream, pa.Table):
            plain = (columnar.from_arrow(one, set()).to_arrow() for one in chain(held, batches))
            return Source(path=columnar.written(plain, scratch, "The log"))
    return whole(pa.concat_tables(held), "The log")


def _batches(stream: Any, where: str) -> Iterator[pa.Table]:
    try:
        reader = pa.RecordBatchReader.from_stream(stream)
        frames.check_shape(0, reader.schema.names, where)
        yield reader.schema.empty_table()
        yield from map(pa.table, reader)
    except (pa.ArrowException, OSError) as error:
        reason = (str(error).strip() or type(error).__name__).splitlines()[0]
        raise InputError(
            f"{where} is an Arrow stream that failed, so none of it was used: {reason}"
        ) from None
