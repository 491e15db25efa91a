"""Some bands of one column, as SQL in the log's own units and spellings."""

from __future__ import annotations

from collections.abc import Sequence
from decimal import Decimal

import numpy as np

from d2ope.core.sql_columns import Kind
from d2ope.decisions.improving.bands import Bands
from d2ope.reading.tables.expressions import literal
from d2ope.util.arrays import Flags, Ints

# A longer list of categories gives way to that of the others, if it is twice as long.
SHORT_LIST = 6
_SPANS = {"DAY": 86_400 * 10**6, "HOUR": 3_600 * 10**6, "MINUTE": 60 * 10**6, "SECOND": 10**6}


def conditions_on(bands: Bands, allowed: Flags, seen: Ints) -> list[str]:
    """All hold where the code is `allowed`.

    `seen` has the codes of the leaf's rows. A category or a missing value that is not among them is
    left out, since the log says nothing of it there.
    """
    is_seen = np.bincount(seen, minlength=bands.size) > 0
    is_seen[:-1] |= bands.is_ordered
    allowed, name = allowed & is_seen, bands.column.expression
    if bands.column.kind == "text":
        present = _spellings(bands, allowed)
    else:
        present = _bounds(bands, np.flatnonzero(allowed[:-1]))
    if not allowed[-1]:
        return present
    return [f"({' AND '.join(present)} OR {name} IS NULL)" if present else f"{name} IS NULL"]


def _spellings(bands: Bands, allowed: Flags) -> list[str]:
    name, spellings = bands.column.expression, bands.column.spellings
    flags = allowed[bands.codes(np.array([*spellings.values()]))]
    inside = [text for text, flag in zip(spellings, flags, strict=True) if flag]
    outside = [text for text, flag in zip(spellings, flags, strict=True) if not flag]
    if not inside:
        return []
    if not outside and not allowed[-1]:
        return [f"{name} IS NOT NULL"]
    if outside and len(inside) > max(SHORT_LIST, 2 * len(outside)):
        return [_listed(name, "<>", "NOT IN", outside)]
    return [_listed(name, "=", "IN", inside)]


def _listed(name: str, of_one: str, of_many: str, texts: Sequence[str]) -> str:
    written = ", ".join(map(literal, texts))
    return f"{name} {of_one} {written}" if len(texts) == 1 else f"{name} {of_many} ({written})"


def _bounds(bands: Bands, codes: Ints) -> list[str]:
    name, kind, edges = bands.column.expression, bands.column.kind, bands.edges
    if not len(codes):
        return []
    if len(codes) > len(edges):
        return [f"{name} IS NOT NULL"]
    if kind == "flag":
        return [name if codes[0] else f"NOT {name}"]
    lower = [f"{name} >= {written(edges[codes[0] - 1], kind)}"] if codes[0] else []
    upper = [f"{name} < {written(edge, kind)}" for edge in edges[codes[-1] : codes[-1] + 1]]
    return lower + upper


def written(edge: Decimal, kind: Kind) -> str:
    if kind == "number":
        is_moderate = not edge or -7 < edge.adjusted() < 19
        return format(edge.normalize() + 0, "f" if is_moderate else "e")
    if kind == "span":
        whole = (f"{edge // size} {unit}" for unit, size in _SPANS.items() if not edge % size)
        return f"INTERVAL '{next(whole, f'{int(edge)} MICROSECOND')}'"
    moment = np.datetime64(int(edge) // (1000 if kind == "time" else 1), "us")
    day, time = str(moment).removesuffix(".000000").split("T")
    return {
        "date": f"DATE '{day}'",
        "timestamp": f"TIMESTAMP '{f'{day} {time}'.removesuffix(' 00:00:00')}'",
        "instant": f"TIMESTAMPTZ '{day} {time}+00'",
        "time": f"TIME '{time}'",
    }[kind]
