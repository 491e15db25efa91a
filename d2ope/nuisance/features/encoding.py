"""States as bounded, dense inputs for networks, and the whitening of features."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from d2ope.core.transitions import States
from d2ope.util.arrays import Floats, Ints, some_of

TAIL = 0.001
ROWS_FOR_QUANTILES = 20_000
MAX_LEVELS = 64
MIN_ROWS_PER_LEVEL = 5


@dataclass(frozen=True)
class Encoder:
    """Numbers are clipped near the range seen and standardised. Common levels get a flag each.

    Attributes:
        flags: (column, value) pairs, where NaN stands for a missing entry.
    """

    numeric: list[int]
    low: Floats
    high: Floats
    centre: Floats
    scale: Floats
    flags: list[tuple[int, float]]

    @classmethod
    def fit(cls, states: States) -> Encoder:
        values = some_of(states.values, ROWS_FOR_QUANTILES)
        numeric, bounds, flags = [], [], []
        for index, column in enumerate(states.columns):
            seen = values[~np.isnan(values[:, index]), index]
            if 0 < len(seen) < len(values):
                flags.append((index, np.nan))
            if column.levels:
                flags += [(index, level) for level in _common_levels(seen)]
            elif len(seen) and seen.min() < seen.max():
                numeric.append(index)
                bounds.append(_bounds(seen.astype(np.float64)))
        low, high, centre, scale = np.array(bounds, dtype=np.float32).reshape(-1, 4).T
        return cls(numeric, low, high, centre, scale, flags)

    @property
    def width(self) -> int:
        return max(1, len(self.numeric) + len(self.flags))

    def for_distances(self, idle: Collection[int]) -> Encoder:
        """An encoder without the `idle` columns, and without the categories' levels."""
        rest = self.without(idle)
        return replace(rest, flags=[(at, level) for at, level in rest.flags if np.isnan(level)])

    def without(self, idle: Collection[int]) -> Encoder:
        kept = [place for place, column in enumerate(self.numeric) if column not in idle]
        return Encoder(
            [self.numeric[place] for place in kept],
            self.low[kept],
            self.high[kept],
            self.centre[kept],
            self.scale[kept],
            [(at, level) for at, level in self.flags if at not in idle],
        )

    def places_without(self, idle: Collection[int]) -> Ints:
        """Where the other columns lie in what this encodes. All of it, if they have no place."""
        is_kept = ~np.isin([*self.numeric, *(at for at, _ in self.flags)], [*idle])
        return np.flatnonzero(is_kept) if is_kept.any() else np.arange(self.width)

    def clipped(self, values: Floats) -> Floats:
        """The stored values, with each number kept near the range seen."""
        values = values.copy()
        values[:, self.numeric] = values[:, self.numeric].clip(self.low, self.high)
        return values

    def __call__(self, states: States) -> Floats:
        encoded = np.zeros((len(states), self.width), np.float32)
        clipped = states.values[:, self.numeric].clip(self.low, self.high)
        encoded[:, : len(self.numeric)] = np.nan_to_num((clipped - self.centre) / self.scale)
        for position, (index, level) in enumerate(self.flags, len(self.numeric)):
            column = states.values[:, index]
            encoded[:, position] = np.isnan(column) if np.isnan(level) else column == level
        return encoded


def _common_levels(seen: Floats) -> list[float]:
    levels, counts = np.unique(seen, return_counts=True)
    common = np.argsort(-counts, kind="stable")[:MAX_LEVELS]
    return [float(levels[i]) for i in common if counts[i] >= MIN_ROWS_PER_LEVEL]


def _bounds(seen: Floats) -> tuple[float, float, float, float]:
    low, high = np.quantile(seen, [TAIL, 1 - TAIL], method="nearest")
    if low == high:
        low, high = seen.min(), seen.max()
    clipped = seen.clip(low, high)
    # The margin lets models extrapolate a little: the target may go where the log seldom does.
    margin = clipped.std()
    return low - margin, high + margin, clipped.mean(), clipped.std()


def principal_axes(features: Floats, most: int) -> tuple[Floats, Floats]:
    """The leading directions of the second moment, whitened, and the size of each.

    `features @ axes` has unit second moment. Directions that are only rounding error are dropped.
    """
    sizes, directions = np.linalg.eigh(features.T.astype(np.float64) @ features / len(features))
    kept = np.flatnonzero(sizes > max(1e-6 * sizes[-1], 1e-6))[::-1][:most]
    return directions[:, kept] / np.sqrt(sizes[kept]), sizes[kept]


def state_keys(states: States) -> np.ndarray:
    """A sortable key for each state. Equal states have equal keys."""
    # Adding 0 gives -0.0 the same bytes as 0.0.
    values = np.ascontiguousarray(np.nan_to_num(states.values, nan=np.inf) + 0.0)
    return values.view(f"V{values.itemsize * values.shape[1]}").ravel()


def level_codes(states: States, column: int) -> Ints:
    """Each state's level. A missing one comes after the rest."""
    missing = len(states.columns[column].levels)
    return np.nan_to_num(states.values[:, column], nan=missing).astype(np.int64)


def category_columns(states: States) -> list[int]:
    return [at for at, column in enumerate(states.columns) if column.levels]
