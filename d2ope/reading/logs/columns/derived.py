"""Columns that the log lacks and a role describes: SQL, one propensity, or an action in parts.

Each is added under the name that the user wrote for it. So a column of that exact name wins, and
adding them a second time changes nothing.
"""

from __future__ import annotations

import sys
from fractions import Fraction

import polars as pl

from d2ope.errors import InputError
from d2ope.reading.logs.columns import actions
from d2ope.reading.logs.spec import LogSpec
from d2ope.reading.tables import expressions, names
from d2ope.reading.tables.rows import Rows
from d2ope.util.validation import listed

SQL = "sql:"


def column_for(role: str | float | tuple[str, ...] | None) -> str | None:
    """The name of the column that holds a role as the user gave it."""
    if isinstance(role, tuple):
        return actions.BAR.join(role)
    return role if role is None else str(role)


def with_derived(frame: pl.DataFrame, spec: LogSpec, zone: str = "UTC") -> pl.DataFrame:
    added = [
        _from_sql(source, frame, zone)
        for source in dict.fromkeys(spec.sources)
        if is_sql(source) and source not in frame.columns
    ]
    frame = frame.with_columns(added)
    name = column_for(spec.propensity)
    if name and not names.alike(name, frame.columns) and (chance := _number(name)) is not None:
        if not 0 < chance <= (1 if spec.bandwidth is None else sys.float_info.max):
            raise InputError(f"`propensity` is {name}: a probability lies above 0 and up to 1.")
        frame = frame.with_columns(pl.lit(chance, pl.Float64).alias(name))
    log = Rows(frame, "the log")
    name = column_for(spec.action)
    if (parts := action_parts(log, spec)) and name not in frame.columns:
        frame = frame.with_columns(
            actions.joined([frame[part] for part in parts]).alias(name or "")
        )
    return frame


def added_by(spec: LogSpec) -> set[str]:
    """The names that `with_derived` may add."""
    names = {source for source in spec.sources if is_derived(source, spec)}
    are_derived = (
        isinstance(spec.propensity, float),
        isinstance(spec.action, tuple) and len(spec.action) > 1,
    )
    roles = zip((spec.propensity, spec.action), are_derived, strict=True)
    return names | {column_for(role) or "" for role, is_added in roles if is_added}


def action_parts(log: Rows, spec: LogSpec) -> tuple[str, ...]:
    if not isinstance(spec.action, tuple) or len(spec.action) == 1:
        return ()
    return tuple(log.name_of(part, "`action`") for part in spec.action)


def is_sql(source: str) -> bool:
    return source.lstrip().lower().startswith(SQL)


def is_derived(source: str, spec: LogSpec) -> bool:
    return is_sql(source) or (source == spec.propensity and _number(source) is not None)


def _from_sql(source: str, frame: pl.DataFrame, zone: str) -> pl.Series:
    expression = source.partition(":")[2]
    # Only the columns that it names are handed over, since an unused one may be of any type.
    read = expressions.columns_named(expression, frame.columns)
    try:
        inputs = frame.select(frame[name] for name in read or [frame.columns[0]])
        return expressions.evaluate(expression, inputs, zone).alias(source)
    except InputError as error:
        raise InputError(
            f"{source!r} failed: {error} It must be one expression over the log's columns, "
            f"which are {listed(frame.columns, 20)}. {expressions.QUOTING}"
        ) from None


def _number(text: str) -> float | None:
    """Such as 0.5 or 1/3."""
    try:
        return float(Fraction(text)) if "/" in text else float(text)
    except (ValueError, ZeroDivisionError):
        return None
