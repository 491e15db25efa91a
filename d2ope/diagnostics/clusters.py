"""Rows that belong together, such as one customer's, and were taken to be independent.

The sign is an unused column within whose values the episodes' scores go together.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.stats import chi2, rankdata

from d2ope.core.audit import Groupings
from d2ope.core.transitions import Sample
from d2ope.estimator.sums import Terms
from d2ope.util.arrays import Floats, Ints, sum_by
from d2ope.util.text import quoted

LEAST_RATIO = 1.5
BY_CHANCE = 0.001


class Clustering(NamedTuple):
    """`ratio` is the variance with clusters by that column, over the variance without."""

    column: str
    option: str
    ratio: float

    def in_words(self) -> str:
        return (
            f"rows with the same {self.column!r} are not independent, so the true standard "
            f"error is about {self.ratio**0.5:.1f} times the one given. If that column names a "
            f"customer or the like, set `{self.option}` to {quoted(self.column)}"
        )


def sum_by_episode(terms: Terms, sample: Sample, groupings: Groupings) -> Floats:
    """Σ w δ and the weight of its rows, then Q̄ and the weight of its starts, for each episode."""
    episodes = groupings.episodes
    if not len(episodes):
        return np.zeros((4, 0))

    def totals(episode: Ints | None, weight: Floats, values: Floats) -> list[Floats]:
        if episode is None:
            return list(np.zeros((2, len(episodes))))
        place = np.searchsorted(episodes, episode).clip(max=len(episodes) - 1)
        counted = weight * (episodes[place] == episode)
        return [sum_by(place, x, len(episodes)) for x in (counted * values, counted)]

    of_rows = totals(sample.episode, terms.weight, terms.w * terms.delta)
    return np.array(of_rows + totals(sample.start_episode, terms.start_weight, terms.start_value))


def episode_scores(sums: Floats) -> Floats:
    scores: Floats = np.zeros(sums.shape[1])
    for totals, weights in (sums[:2], sums[2:]):
        if weights.any():
            scores += (totals - weights * totals.sum() / weights.sum()) / weights.sum()
    return scores


def find_clustering(scores: Floats, groupings: Groupings) -> Clustering | None:
    """The column that raises the variance most, if that is clear and large."""
    if not scores.any():
        return None
    # Episodes of one unit already share a score.
    _, first, unit = np.unique(groupings.units, return_index=True, return_inverse=True)
    scores, found = sum_by(unit, scores, len(first)), []
    for name, codes in groupings.codes.items():
        own, group = scores[codes[first] >= 0], codes[first][codes[first] >= 0]
        if name in groupings.sizes:
            own = _without_trend(own, groupings.sizes[name][group])
        totals, squares, fourths = (np.bincount(group, own**power) for power in (1, 2, 4))
        excess, spread = totals @ totals - squares.sum(), 2 * (squares @ squares - fourths.sum())
        shared = squares[np.bincount(group) > 1].sum()
        if spread <= 0 or not shared:
            continue
        # Satterthwaite's match to the sum of the groups' squared totals.
        freedom = 2 * shared**2 / spread
        ratio = 1 + excess / groupings.share / float(scores @ scores)
        is_clear = chi2.sf(freedom * (1 + excess / shared), freedom) < BY_CHANCE / len(
            groupings.codes
        )
        if is_clear and ratio >= LEAST_RATIO:
            found.append(Clustering(name, groupings.option, ratio))
    return max(found, key=lambda one: one.ratio, default=None)


def _without_trend(scores: Floats, sizes: Floats) -> Floats:
    """A number whose size predicts the score is an outcome or a measurement, and no id."""
    rank = rankdata(sizes) / len(sizes)
    hinges = np.abs(rank[:, None] - np.linspace(0, 0.8, 5))
    inputs = np.column_stack(
        [np.ones(len(sizes)), (sizes - sizes.mean()) / (sizes.std() or 1.0), hinges]
    )
    residuals: Floats = scores - inputs @ np.linalg.lstsq(inputs, scores)[0]
    return residuals
