"""Each column of the state as a few bands, whose edges are round numbers in the log's own units."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from itertools import count, pairwise

import numpy as np

from d2ope.core.sql_columns import Kind, SqlColumn
from d2ope.core.transitions import StateColumn, States
from d2ope.util.arrays import Floats, Ints

MOST_BANDS = 40
# Stored values are float32, so one this close to an edge is taken to lie on it.
ROUNDING = 5e-7
_SPANS = (86_400 * 10**6, 3_600 * 10**6, 60 * 10**6, 10**6, 1000, 1)


@dataclass(frozen=True)
class Bands:
    """A code for each band or category, and a last one for a missing value.

    Band i of an ordered column ends just below `edges[i]`.
    """

    column: SqlColumn
    stored: StateColumn
    edges: tuple[Decimal, ...] = ()

    @classmethod
    def fit(cls, column: SqlColumn, states: States) -> Bands:
        stored = states.columns[column.place]
        if stored.levels:
            return cls(column, stored)
        values = states.values[:, column.place].astype(np.float64)
        edges = set()
        for gap in _gaps(np.sort(values[~np.isnan(values)])):
            low, high = (_widened(end) * stored.scale + stored.centre for end in gap)
            # An edge must clear the lower value, which a database may hold as a float32.
            if (low := low + (high - low) / 1000) < high:
                edges.add(roundest(float(low), float(high), column.kind))
        return cls(column, stored, tuple(sorted(edges)))

    @property
    def is_ordered(self) -> bool:
        return not self.stored.levels

    @property
    def size(self) -> int:
        return 1 + (len(self.stored.levels) or len(self.edges) + 1)

    def codes(self, values: Floats) -> Ints:
        """The band of each stored value."""
        found: Floats | Ints = values
        if self.is_ordered:
            edges = (np.array(self.edges, dtype=float) - self.stored.centre) / self.stored.scale
            found = np.searchsorted(edges, _widened(values.astype(np.float64)), side="right")
        return np.where(np.isnan(values), self.size - 1, found).astype(np.int16)


def codes_of(bands: Sequence[Bands], states: States) -> Ints:
    """Each state's band, with a column for each of `bands`."""
    codes = np.empty((len(states), len(bands)), dtype=np.int16)
    for at, one in enumerate(bands):
        codes[:, at] = one.codes(states.values[:, one.column.place])
    return codes


def _widened(value: Floats) -> Floats:
    return value + ROUNDING * np.abs(value) + 1e-12


def _gaps(ordered: Floats) -> Iterator[tuple[Floats, Floats]]:
    """The stretches that each get one edge: between neighbouring values, or else quantiles."""
    marks = np.unique(ordered)
    if len(marks) > MOST_BANDS:
        marks = ordered[np.linspace(0, len(ordered) - 1, MOST_BANDS).astype(int)]
        # A value that many rows share, such as 0, gets a band of its own.
        shared = marks[1:][np.diff(marks) == 0]
        beside = np.searchsorted(ordered, shared) - 1, np.searchsorted(ordered, shared, "right")
        marks = np.unique([*marks, *ordered[np.concatenate(beside).clip(0, len(ordered) - 1)]])
    return pairwise(marks)


def roundest(low: float, high: float, kind: Kind = "number") -> Decimal:
    """The value with the fewest digits that lies above `low`, and not above `high`."""
    return next(one for one in _ever_finer(low, high, kind) if low < one <= high)


def _ever_finer(low: float, high: float, kind: Kind) -> Iterator[Decimal]:
    if kind in ("date", "timestamp", "instant"):
        moment = np.datetime64(math.floor(high), "us")
        for unit in ("Y", "M"):
            yield Decimal(int(moment.astype(f"M8[{unit}]").astype("M8[us]").astype(np.int64)))
    if kind not in ("number", "flag", "text"):
        for span in (one * (1000 if kind == "time" else 1) for one in _SPANS):
            yield Decimal(math.floor(high) // span * span)
    yield Decimal(0)
    middle = Decimal(low / 2 + high / 2)
    for power in count(math.ceil(math.log10(max(abs(low), abs(high)))), -1):
        for step in (Decimal(10) ** power, Decimal(10) ** power / 2):
            yield round(middle / step) * step
