"""An order for episodes that depends on their contents alone.

Folds and draws follow this order, so the numbers do not change with the order of the rows, the
names of episodes, units and actions, or the units of measurement. The keys are smooth functions of
standardised values and not hashes, so that rounding in the last digit does not reorder anything.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from d2ope.reading.logs.episodes import Episodes, sort_order
from d2ope.util.arrays import Floats, Ints

_MISSING = 0.7390851


def content_key(columns: Iterable[Floats], rows: int) -> Floats:
    """One number for each row, which is equal only where the standardised columns all are."""
    weights = np.random.default_rng(0)
    key = np.zeros(rows)
    for column in columns:
        key += weights.uniform(1, 2) * np.nan_to_num(column, nan=_MISSING)
    return key


def with_actions(key: Floats, action: Ints) -> Floats:
    """Add each row's action, known by the rows in which it is taken instead of by its name."""
    shifted = action + 1
    signature = np.bincount(shifted, np.cos(key + 1)) / np.sqrt(np.bincount(shifted).clip(1))
    return np.asarray(key + signature[shifted])


def arrange(episodes: Episodes, keys: list[Floats], unit: Ints | None) -> tuple[Episodes, Ints]:
    """The episodes renumbered in canonical order, and the unit of each.

    `keys` and `unit` have an entry for each row of the user's table. Later keys break ties.
    """
    phase = np.sqrt(episodes.step + 2.0) + episodes.terminated
    sums = [np.bincount(episodes.episode, np.cos(key[episodes.row] + phase)) for key in keys]
    order = sort_order(*sums)
    owner = np.arange(len(order)) if unit is None else unit[episodes.row[episodes.is_first]]
    if unit is not None:
        by_unit = [np.bincount(owner[order], np.cos(total[order]))[owner] for total in sums]
        order = sort_order(*by_unit, owner, *sums)
    # Sorted, neighbours would be alike. A fixed shuffle makes any run of episodes a fair sample.
    return _renumbered(episodes, order[np.random.default_rng(0).permutation(len(order))], owner)


def by_key(episodes: Episodes, key: Ints, unit: Ints | None) -> tuple[Episodes, Ints]:
    """Order a partition's episodes by key. An order by contents would need the whole log."""
    firsts = episodes.row[episodes.is_first]
    order = sort_order(key[firsts])
    owner = np.arange(len(order)) if unit is None else unit[firsts]
    return _renumbered(episodes, order, owner)


def _renumbered(episodes: Episodes, order: Ints, owner: Ints) -> tuple[Episodes, Ints]:
    renumbered = replace(episodes, episode=_inverse(order)[episodes.episode])
    return renumbered[sort_order(renumbered.episode)], _by_first_appearance(owner[order])


def _inverse(order: Ints) -> Ints:
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order))
    return rank


def _by_first_appearance(codes: Ints) -> Ints:
    _, first, inverse = np.unique(codes, return_index=True, return_inverse=True)
    return _inverse(np.argsort(first))[inverse]
