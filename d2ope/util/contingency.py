"""How labels are spread over the bands of a column, or over groups of rows."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from d2ope.util.arrays import Floats, Ints, sum_by

BANDS = 8
# A label is fixed if chance would change it so often, and it changes this share of that at most.
LEAST_CHANGES, MOST_CHANGED = 10, 0.05


def bands(values: Floats) -> Ints:
    """A few bands with about as many values in each. A very common value has one of its own."""
    filled = np.nan_to_num(values, nan=np.inf)
    edges = np.unique(np.sort(filled)[np.arange(1, BANDS) * len(filled) // BANDS])
    places = np.searchsorted(edges, filled, "left") + np.searchsorted(edges, filled, "right")
    return np.unique(places, return_inverse=True)[1]


def pearson_statistic(band: Ints, label: Ints, weight: Floats) -> tuple[float, int]:
    """χ² for the weighted table of bands by labels, and its degrees of freedom."""
    shape = int(band.max()) + 1, int(label.max()) + 1
    total, squares = (
        sum_by(band * shape[1] + label, x, shape[0] * shape[1]).reshape(shape)
        for x in (weight, weight**2)
    )
    expected = np.outer(total.sum(axis=1), total.sum(axis=0)) / total.sum()
    # The larger of two estimates, since a few heavy weights can fill a cell.
    noise = np.maximum(squares, expected * squares.sum(axis=0) / total.sum(axis=0).clip(1e-12))
    statistic = np.sum((total - expected) ** 2 / noise.clip(1e-12))
    return float(statistic), max(1, (shape[0] - 1) * (shape[1] - 1))


def joint_codes(*columns: NDArray[Any]) -> Ints:
    """A number from 0 for each combination of values."""
    first, *others = (np.unique(column, return_inverse=True)[1] for column in columns)
    for codes in others:
        first = np.unique(first * len(codes) + codes, return_inverse=True)[1]
    return first


def shares_of(label: Ints) -> Floats:
    """For each row, the share of the rows that have its label."""
    return np.bincount(label)[label] / len(label)


def is_fixed_within(group: Ints, label: Ints, by_chance: Floats | None = None) -> bool:
    """Whether rows of one group share their label, far beyond each row's chance of doing so."""
    if not len(group):
        return False
    order = np.random.default_rng(0).permutation(len(group))
    order = order[np.argsort(group[order], kind="stable")]
    are_paired = np.diff(group[order]) == 0
    first, second = order[:-1][are_paired], order[1:][are_paired]
    expected = np.sum(1 - (shares_of(label) if by_chance is None else by_chance)[first])
    changes = np.sum(label[first] != label[second])
    return bool(expected >= LEAST_CHANGES and changes <= MOST_CHANGED * expected)
