"""The SQL for each stored column of the state. Where in doubt, it is tried on the log's rows."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import suppress

import numpy as np
import polars as pl

from d2ope.core.sql_columns import Kind, SqlColumn
from d2ope.errors import InputError
from d2ope.reading.logs.columns import actions
from d2ope.reading.logs.columns.availability import OfferEncoder
from d2ope.reading.logs.columns.encoding import Encoder
from d2ope.reading.logs.decisions import Decisions
from d2ope.reading.tables import expressions, values
from d2ope.reading.tables.rows import Rows
from d2ope.util.arrays import Floats

# Text that spells no more numbers or flags than this is listed as it is spelt.
FEW_SPELLINGS = 12
ROWS_TRIED = 2000
_BETWEEN_ITEMS = r"""\s*[\[\]{}(),;"']\s*"""


def sql_columns(
    decisions: Decisions, distinct: Mapping[str, pl.Series], zone: str
) -> tuple[SqlColumn, ...]:
    """A column that no plain SQL reads as d2ope does is left out.

    Where the rows are a sample, `distinct` has the whole log's values of text.
    """
    found: list[SqlColumn] = []
    first = 0
    for encoder in decisions.encoders:
        if isinstance(encoder, OfferEncoder):
            found += _offers(encoder, first, decisions.log, distinct, zone)
        else:
            column = decisions.log.column(encoder.name)
            found += _of_state(encoder, first, distinct.get(column.name, column), zone)
        first += len(encoder.columns)
    return tuple(found)


def _of_state(encoder: Encoder, first: int, column: pl.Series, zone: str) -> Iterator[SqlColumn]:
    name, dtype = expressions.column(column.name), column.dtype
    if dtype == pl.Time:
        # Arrow's times are in nanoseconds, which DuckDB does not compare with its own.
        name = f"CAST({name} AS TIME)"
    if dtype.is_numeric() or dtype.is_temporal() or dtype == pl.Boolean:
        yield SqlColumn(first, _without_nan(name, column), _kind(dtype))
        return
    if values.is_text(column):
        column = column.cast(pl.String).unique().drop_nulls().sort()
        is_short = len(column) <= FEW_SPELLINGS and len(encoder.columns) == 1
        if encoder.columns[0].levels or is_short:
            stored = next(encoder(Rows(column.to_frame(), "the log"))).tolist()
            yield SqlColumn(first, name, "text", dict(zip(column, stored, strict=True)))
            return
    rows = Rows(column.drop_nulls().head(ROWS_TRIED).to_frame(), "the log")
    for place, (scaling, wanted) in enumerate(zip(encoder.scalings, encoder(rows), strict=False)):
        for expression in _readings(name, place, is_text=values.is_text(column)):
            with suppress(InputError):
                read = expressions.evaluate(expression, rows.frame, zone)
                if _agree(scaling(values.as_numbers(rows, read)), wanted):
                    yield SqlColumn(
                        first + place, _without_nan(expression, read), _kind(read.dtype)
                    )
                    break


def _readings(name: str, place: int, *, is_text: bool) -> list[str]:
    if not is_text:
        return [f"{name}[{place + 1}]", f"flatten({name})[{place + 1}]"]
    plain = [f"TRY_CAST({name} AS {to})" for to in ("DOUBLE", "DATE", "TIMESTAMP", "TIMESTAMPTZ")]
    return [*plain, f"TRY_CAST({name} AS DOUBLE[])[{place + 1}]"]


def _offers(
    encoder: OfferEncoder, first: int, log: Rows, distinct: Mapping[str, pl.Series], zone: str
) -> Iterator[SqlColumn]:
    availability = encoder.availability
    meant = actions.match(list(availability.flags.values()), encoder.known)
    sources = dict(zip(meant, availability.flags, strict=True))
    for place, stored in enumerate(encoder.columns):
        label = encoder.known[stored.offers or 0]
        column = log.column(sources.get(label, availability.asked))
        column = distinct.get(column.name, column).drop_nulls().unique(maintain_order=True)
        name, rows = expressions.column(column.name), Rows(column.to_frame(), "the log")
        if availability.flags:
            wanted = values.as_flags(rows, column).cast(pl.Float64).to_numpy()
            tries = [name] if column.dtype == pl.Boolean else []
        else:
            wanted = availability.table(rows, encoder.known)[:, stored.offers]
            split = f"string_split_regex({name}, {expressions.literal(_BETWEEN_ITEMS)})"
            tries = [
                f"list_contains({name}, {expressions.literal(label)})",
                f"list_contains({split}, {expressions.literal(str(label))})",
            ]
        fitting = (one for one in tries if _gives(one, rows.frame, zone, wanted))
        condition = next(fitting, None) or _one_of(name, column.filter(wanted == 1))
        yield SqlColumn(first + place, condition, "flag")


def _one_of(name: str, spellings: pl.Series) -> str:
    def written(value: object) -> str:
        if isinstance(value, list):
            return f"[{', '.join(map(written, value))}]"
        return "NULL" if value is None else expressions.literal(value)

    listed = sorted(map(written, spellings.to_list()))
    if len(listed) < 2:
        return f"({name} = {listed[0]})" if listed else "false"
    return f"({name} IN ({', '.join(listed)}))"


def _gives(condition: str, frame: pl.DataFrame, zone: str, wanted: Floats) -> bool:
    with suppress(InputError):
        read = expressions.evaluate(condition, frame, zone)
        return _agree(read.cast(pl.Float64).to_numpy(), wanted)
    return False


def _agree(found: Floats, wanted: Floats) -> bool:
    return np.allclose(found, wanted, rtol=0, atol=1e-6, equal_nan=True)


def _without_nan(expression: str, column: pl.Series) -> str:
    """Turn NaN into NULL: to a database it is the largest number, and to d2ope missing."""
    has_nan = column.dtype.is_float() and column.is_nan().any()
    return f"nullif({expression}, 'NaN')" if has_nan else expression


def _kind(dtype: pl.DataType) -> Kind:
    if isinstance(dtype, pl.Datetime):
        return "instant" if dtype.time_zone else "timestamp"
    kinds: dict[object, Kind] = {
        pl.Boolean: "flag",
        pl.Date: "date",
        pl.Time: "time",
        pl.Duration: "span",
    }
    return kinds.get(dtype.base_type(), "number")
