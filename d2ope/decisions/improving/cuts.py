"""Trees over banded columns, and every way to cut some rows in two."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from d2ope.decisions.improving.bands import Bands
from d2ope.util.arrays import Flags, Floats, Ints

AS_LOGGED = -1


class Leaf(NamedTuple):
    """`action` is a place among the actions that the search may take."""

    action: int = AS_LOGGED


class Fork(NamedTuple):
    """`goes_left` has a flag for each code of the column."""

    column: int
    goes_left: Flags
    left: Tree = Leaf()
    right: Tree = Leaf()

    def sides(self, codes: Ints, rows: Ints) -> tuple[Ints, Ints]:
        is_left = self.goes_left[codes[rows, self.column]]
        return rows[is_left], rows[~is_left]


Tree: TypeAlias = Leaf | Fork


def actions_of(tree: Tree, codes: Ints, rows: Ints) -> Ints:
    if isinstance(tree, Leaf):
        return np.full(len(rows), tree.action)
    is_left, actions = tree.goes_left[codes[rows, tree.column]], np.empty(len(rows), dtype=int)
    actions[is_left] = actions_of(tree.left, codes, rows[is_left])
    actions[~is_left] = actions_of(tree.right, codes, rows[~is_left])
    return actions


@dataclass(frozen=True)
class Cuts:
    """Every way to cut some rows in two by one column, with the sums of some figures on each side.

    An ordered column is cut at each edge, with its missing values on either side. A category is cut
    along the direction in which its levels' means differ most.

    Attributes:
        orders: Each column with an order of its codes. A cut sends the first few of them left.
        left: Indexed by cut and figure. The last figure is the rows' weight.
        leading: How many of the first figures those means are of.
    """

    orders: Sequence[tuple[int, Ints]]
    left: Floats
    total: Floats
    leading: int

    @classmethod
    def of(cls, bands: Sequence[Bands], codes: Ints, figures: Floats, leading: int) -> Cuts:
        firsts = np.cumsum([0, *(one.size for one in bands)])
        rows, width = codes.shape
        places = (codes + firsts[:-1]).ravel(), np.arange(rows + 1) * width
        sums = sparse.csc_array((np.ones(rows * width), *places), (firsts[-1], rows)) @ figures
        orders = [
            (column, order)
            for column, one in enumerate(bands)
            for order in _orders(one, sums[firsts[column] : firsts[column + 1]], leading)
        ]
        left = [sums[firsts[column] + order].cumsum(axis=0) for column, order in orders]
        return cls(orders, np.vstack(left), left[0][-1], leading)

    @property
    def right(self) -> Floats:
        return self.total - self.left

    @property
    def is_proper(self) -> Flags:
        """Whether both sides hold a row."""
        share = self.left[:, -1] / self.total[-1]
        return np.asarray(np.minimum(share, 1 - share) > 1e-9)

    @property
    def spread(self) -> Floats:
        """The leading figures' sum of squares between the sides: a regression tree's gain."""
        share = np.where(self.is_proper, self.left[:, -1] / self.total[-1], 0.5)
        excess = self.left[:, : self.leading] - share[:, None] * self.total[: self.leading]
        return np.asarray((excess**2).sum(axis=1) / (share * (1 - share) * self.total[-1]))

    def best(self, merit: Floats, columns: int = 1) -> list[int]:
        """The best proper cut of each of the best columns."""
        column = np.concatenate([np.full(len(order), at) for at, order in self.orders])
        proper = np.flatnonzero(self.is_proper)
        ranked = proper[np.argsort(-merit[proper], kind="stable")]
        firsts = np.sort(np.unique(column[ranked], return_index=True)[1])
        return [int(cut) for cut in ranked[firsts[:columns]]]

    def fork(self, cut: int) -> Fork:
        for column, order in self.orders:
            if cut < len(order):
                return Fork(column, np.bincount(order[: cut + 1], minlength=len(order)) > 0)
            cut -= len(order)
        raise IndexError(cut)


def _orders(bands: Bands, sums: Floats, leading: int) -> Iterator[Ints]:
    weight, natural = sums[:, -1], np.arange(bands.size)
    if bands.is_ordered:
        yield natural
        if weight[-1]:
            yield np.roll(natural, 1)
        return
    means = sums[:, :leading] / weight.clip(1e-300)[:, None]
    means = (means - weight @ means / weight.sum()) * (weight > 0)[:, None]
    direction = np.linalg.eigh((means.T * weight) @ means)[1][:, -1]
    yield np.argsort(means @ direction, kind="stable")
