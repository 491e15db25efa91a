"""How far a log follows a policy.

The shortfall in a set of rows is Σ (π(a | s) - 1{action = a}) over the actions that were taken too
seldom there: the fewest decisions that would have to change, for the counts to be the policy's. For
a deterministic policy it is simply the decisions that differ. A policy that draws its actions is
followed if it is in each band of its own chances, and in each band of each state column.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from d2ope.core.target import target_distribution
from d2ope.core.transitions import Sample
from d2ope.util.arrays import Floats, Ints, some_of, sum_by
from d2ope.util.contingency import bands, joint_codes

# Real launches go on exploring, and keep a few customers back.
LEAST_SHARE = 0.9
# Exploring is spread over the states. Another rule leaves some of them mostly to other actions.
LEAST_SHARE_IN_A_BAND, LEAST_BAND = 0.5, 0.01
FINE_BANDS, CHANCE_BANDS = 32, 4
# In standard errors.
CLEAR = 3.5
# A dose is the policy's within so many bandwidths of its aim.
WITHIN_NOISE = 3.0
MOST_CELLS = 4_000_000
CERTAIN = 1e-6


class Adherence(NamedTuple):
    """What a log's actions say of whether a policy made them.

    Attributes:
        share: Of the decisions in which the policy acts, those that it would have made.
        column: A state column with a band in which most decisions are not the policy's.
        is_drawn: Whether the policy draws some of its actions.
        is_partial: Whether it leaves some states as they are logged.
    """

    share: float
    is_followed: bool
    column: str | None
    is_drawn: bool
    is_partial: bool


class _Shortfall(NamedTuple):
    """For each band: its weight, the weight that is not the policy's, and the variance of that."""

    size: Floats
    short: Floats
    variance: Floats

    @property
    def share(self) -> float:
        return float(self.short.sum() / self.size.sum())

    @property
    def is_too_large(self) -> bool:
        beyond_noise = self.short.sum() - CLEAR * np.sqrt(self.variance.sum())
        return bool(beyond_noise > (1 - LEAST_SHARE) * self.size.sum())

    @property
    def in_worst_band(self) -> float:
        """The largest share of a band that is clearly not the policy's."""
        beyond_noise = (self.short - CLEAR * np.sqrt(self.variance)) / self.size.clip(1e-300)
        return float(np.max(beyond_noise * (self.size >= LEAST_BAND * self.size.sum())))


class _Choices(NamedTuple):
    """For each row and action: the policy's chance of it, and whether it was taken."""

    wanted: Floats
    taken: Floats
    weight: Floats
    counts: Floats

    @property
    def is_drawn(self) -> bool:
        return bool((self.wanted * (1 - self.wanted)).max() > CERTAIN)

    def shortfall(self, band: Ints) -> _Shortfall:
        wanted, count = self.wanted, int(band.max()) + 1
        shape = count, wanted.shape[1] * (CHANCE_BANDS + 1)
        own = np.arange(wanted.shape[1]) * (CHANCE_BANDS + 1)
        cell = band[:, None] * shape[1] + own + np.rint(CHANCE_BANDS * wanted).astype(np.int64)

        def by_cell(values: Floats) -> Floats:
            return sum_by(cell.ravel(), values.ravel(), shape[0] * shape[1]).reshape(shape)

        squares = self.weight**2 / self.counts
        gap = by_cell(self.weight[:, None] * (wanted - self.taken)).clip(0)
        of_draws = by_cell(squares[:, None] * wanted * (1 - wanted))
        # The luck of the policy's own draws adds its variance to the square of a gap.
        short = np.sqrt((gap**2 - of_draws).clip(0)).sum(axis=1)
        size = sum_by(band, self.weight, count)
        rate = (short / size.clip(1e-300)).clip(0, 1)
        # A few rows that all differ say little, so the rate is drawn towards a half.
        of_rows = sum_by(band, squares, count)
        rows = size**2 / of_rows.clip(1e-300)
        rate = (rate * rows + 1) / (rows + 2)
        return _Shortfall(size, short, of_draws.sum(axis=1) + of_rows * rate * (1 - rate))


def adherence(sample: Sample) -> Adherence | None:
    """How far the rows follow the policy, or None if it acts in none of them."""
    rows = np.flatnonzero(sample.acts_at_rows)
    if sample.is_logged or not len(rows):
        return None
    choices = _choices(sample, rows := some_of(rows, MOST_CELLS // len(sample.actions)))
    is_drawn, columns = choices.is_drawn, sample.states.values[sample.state[rows]].T
    views = [choices.shortfall(np.zeros(len(rows), dtype=np.int64))]
    if is_drawn:
        views += [choices.shortfall(joint_codes(bands(one) // 2)) for one in columns]
    clear = [view for view in views if view.is_too_large]
    share = 1 - max(view.share for view in clear or views[:1])
    worst = [choices.shortfall(_fine_bands(one)).in_worst_band for one in columns]
    has_band = max(worst, default=0) > 1 - LEAST_SHARE_IN_A_BAND
    column = sample.states.columns[int(np.argmax(worst))].name if has_band else None
    return Adherence(share, not (clear or has_band), column, is_drawn, sample.acts is not None)


def _choices(sample: Sample, rows: Ints) -> _Choices:
    if sample.aim is None or sample.position is None:
        wanted = target_distribution(sample, sample.state[rows])
        taken = sample.action[rows, None] == np.arange(wanted.shape[1])
    else:
        off = np.abs(sample.position[rows] - sample.aim[sample.state[rows]])
        wanted, taken = np.ones((len(rows), 1)), off[:, None] <= WITHIN_NOISE * sample.bandwidth
    return _Choices(wanted, taken.astype(float), sample.row_weights[rows], sample.counts[rows])


def _fine_bands(values: Floats) -> Ints:
    filled = np.nan_to_num(values, nan=np.inf)
    below = np.searchsorted(np.sort(filled), filled)
    return np.asarray(below * FINE_BANDS // len(values))
