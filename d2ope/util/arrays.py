"""Array types, and row-wise operations that would otherwise need a Python loop over rows."""

from __future__ import annotations

from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.integer[Any]]
Flags: TypeAlias = NDArray[np.bool_]
Rows = TypeVar("Rows", bound=NDArray[Any])


def draw(probabilities: Floats, rng: np.random.Generator) -> Ints:
    """One index from each row's distribution."""
    cumulative = probabilities.cumsum(axis=1)
    threshold = rng.random((len(cumulative), 1)) * cumulative[:, -1:]
    chosen: Ints = (cumulative <= threshold).sum(axis=1)
    return chosen


def sum_by(index: Ints, values: Floats, count: int) -> Floats:
    """The sum of the values at each index below `count`."""
    return np.bincount(index, values, count).astype(np.float64, copy=False)


def variance(values: Floats, weights: Floats) -> float:
    centred = values - weights @ values / weights.sum()
    return float(weights @ centred**2 / weights.sum())


def discounted_cumsum(values: Floats, discounts: Floats) -> Floats:
    """y[j] = values[j] + discounts[j] y[j + 1]. Each pass doubles the rows that y spans."""
    total, discounts = values.astype(np.float64), discounts.astype(np.float64)
    span = 1
    while span < len(total) and discounts[:-span].max() > 1e-12:
        total[:-span] += discounts[:-span] * total[span:]
        discounts[:-span] = discounts[:-span] * discounts[span:]
        span *= 2
    return total


def subsample_indices(count: int, most: int, seed: int = 0) -> Ints:
    """At most `most` of the indices below `count`, drawn at random and in rising order.

    Never take every kth row instead. Rows are sorted by episode, so that can see one step alone.
    """
    if count <= most:
        return np.arange(count)
    return np.sort(np.random.default_rng(seed).choice(count, most, replace=False))


def drawn_by(counts: Floats, most: int) -> Ints:
    """About `most` of the things counted, or all if they are fewer, each as its count's index."""
    rng, share = np.random.default_rng(0), min(1.0, most / max(counts.sum(), 1))
    return rng.permutation(
        np.repeat(np.arange(len(counts)), rng.binomial(counts.astype(np.int64), share))
    )


def some_of(rows: Rows, most: int, seed: int = 0) -> Rows:
    """A subsample along the first axis."""
    return cast("Rows", rows[subsample_indices(len(rows), most, seed)])
