"""The columns that a rule may ask about. Every idle one would be a chance to fit noise."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtrc

from d2ope.core.sql_columns import SqlColumn
from d2ope.core.transitions import Transitions
from d2ope.decisions.improving.bands import Bands, codes_of
from d2ope.nuisance.features.relevance import MOST_ROWS, SIGNIFICANCE, idle_columns
from d2ope.util.arrays import Flags, Floats, Ints, subsample_indices

COARSE_BANDS = 4


def telling_bands(
    log: Transitions, rows: Ints, columns: Sequence[SqlColumn], gain: Floats
) -> list[Bands]:
    """The columns linked to anything in the log, or to the gains, which rewards may drown."""
    states, idle = log.states[log.state[rows]], idle_columns(log)
    if log.is_drawn is not None:
        columns = [one for one in columns if _stays_put(log, one.place)]
    bands = [Bands.fit(one, states) for one in columns]
    codes, excess = codes_of(bands, states), gain - gain.mean(axis=0)
    some = subsample_indices(len(rows), MOST_ROWS)
    in_pairs = _moderate_in_pairs(codes[some], excess[some])
    return [
        one
        for one, own, is_paired in zip(bands, codes.T, in_pairs, strict=True)
        if np.ptp(own)
        and (one.column.place not in idle or is_paired or _moderates(one, own, excess))
    ]


def _stays_put(log: Transitions, place: int) -> bool:
    """Where each episode kept its arm, the log cannot speak for a rule that switches arms."""
    values = log.states.values[:, place]
    return np.array_equal(values[log.state], values[log.next_state], equal_nan=True)


def _ranks(codes: Ints) -> Floats:
    """Each row's rank from 0 to 1, with a mean of a half."""
    counts = np.bincount(codes)
    return np.asarray((counts.cumsum() - counts / 2)[codes] / len(codes))


def _moderates(bands: Bands, codes: Ints, excess: Floats) -> bool:
    """Whether some action's gain differs along the column."""
    if bands.is_ordered:
        codes = (COARSE_BANDS * _ranks(codes)).astype(int)
    freedom = max(int(np.count_nonzero(np.bincount(codes))) - 1, 1)
    statistics = [
        np.sum(np.bincount(codes, own) ** 2 / np.bincount(codes, own**2).clip(1e-300))
        for own in excess.T
    ]
    return bool(chdtrc(freedom, max(statistics, default=0)) * len(statistics) < SIGNIFICANCE)


def _moderate_in_pairs(codes: Ints, excess: Floats) -> Flags:
    """For each column, whether some action's gain follows its product with another."""
    ranks = np.array([_ranks(own) - 0.5 for own in codes.T]).reshape(-1, len(codes))
    largest = np.zeros(len(ranks))
    for own in excess.T:
        sums, squares = (ranks * own) @ ranks.T, (ranks * own) ** 2 @ ranks.T**2
        largest = np.maximum(largest, (sums**2 / squares.clip(1e-300)).max(axis=1, initial=0))
    return np.asarray(chdtrc(1, largest) * len(ranks) * excess.shape[1] < SIGNIFICANCE)
