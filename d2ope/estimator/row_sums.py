"""Row-level sums behind the standard error and the diagnostics.

Like `Sums`, they add up over parts of the log.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from d2ope.core.transitions import Sample
from d2ope.estimator.folds import Split
from d2ope.estimator.sums import Terms
from d2ope.util.arrays import Floats, Ints, sum_by
from d2ope.util.keys import mixed

MAXIMA = ("heaviest", "largest_delta")
# Quarter octaves of |w|.
BANDS = 256
SELDOM_SEEN = 0.03
SKETCH_BUCKETS = 8192


@dataclass(frozen=True)
class RowSums:
    """Sums over rows, but for `start_fqe`, which is over starts, and the two maxima.

    Every term is multiplied by its row's sampling weight, and then squared if it is a square. A
    row with a count adds the squares of its decisions, not the square of their sum.

    Attributes:
        mass: Σ w (1 - γ) for each cluster. Over all rows its mean should be 1.
        delta_in_use: The count, the sum and the sum of squares of δ, where w is not 0.
        w_sketch: Σ ±w in buckets. A row has the same sign and bucket under every policy, so the
            difference of two sketches is as long as that of the weights.
        by_subcluster: For single decisions, Σ w δ, the rows' weight, Σ Q̄ and the starts' weight.
        by_decision: With counts, the same four as sketches, to which each decision adds its own.
        along_episodes: Σ γ^step δ and Σ γ^step (1 - γ) for each cluster.
        events: Σ |w e| and Σ (w e)², where e is the reward less its median.
        where_it_acts: Σ |w|, Σ w² and `events`, over the rows at which the policy chooses.
        products: The Gram matrix of w δ and w g, for the paper's standard error.
        bands: The count of rows, and Σ |w|, in each band of |w|, lightest first.
        heaviest: The largest |w|.
        population_w_squared: Σ weight w², in which the sampling weight is not squared.
        seldom_seen: Σ |w| where a reward has little chance of being seen.
    """

    rows: float
    start_fqe: float
    w: float
    w_squared: float
    delta: float
    delta_in_use: Floats
    delta_squared: float
    mass: Floats
    w_sketch: Floats
    by_subcluster: Floats
    by_decision: Floats
    along_episodes: Floats
    events: Floats
    where_it_acts: Floats
    products: Floats
    bands: Floats
    heaviest: float
    largest_delta: float
    population_w_squared: float
    seldom_seen: float

    def __add__(self, other: RowSums) -> RowSums:
        summed = {f.name: getattr(self, f.name) + getattr(other, f.name) for f in fields(self)}
        most = {name: max(getattr(self, name), getattr(other, name)) for name in MAXIMA}
        return RowSums(**(summed | most))


def sum_over_rows(
    terms: Terms,
    sample: Sample,
    row_cluster: Ints,
    clusters: int,
    usual_reward: float,
    by_subcluster: Floats,
) -> RowSums:
    w, delta = terms.weight * terms.w, terms.weight * terms.delta
    counts, root = sample.counts, np.sqrt(sample.counts)
    weighted = (w / root)[:, None] * np.column_stack([terms.delta, terms.g])
    seen = sample.reward if sample.seen_reward is None else sample.seen_reward
    events = np.nan_to_num(np.abs(w * (seen - usual_reward)))
    is_seldom_seen = sample.chance_seen is not None and sample.chance_seen < SELDOM_SEEN
    band = (BANDS / 2 + 4 * np.log2(np.abs(w) / counts + 1e-300)).clip(0, BANDS - 1).astype(int)
    along, ending = sample.discount_since_start, 1 - sample.discount
    in_use, keys = w != 0, mixed(sample.episode, sample.step)
    squares = delta**2 / counts
    inside = np.array([np.abs(w), events]) * sample.acts_at_rows
    return RowSums(
        rows=len(w),
        start_fqe=float(terms.start_weight @ terms.start_fqe),
        w=np.abs(w).sum(),
        w_squared=float(w @ (w / counts)),
        delta=delta.sum(),
        delta_in_use=np.array([in_use.sum(), delta[in_use].sum(), squares[in_use].sum()]),
        delta_squared=float(squares.sum()) * sample.mean_count,
        w_sketch=_sketch(w / root, keys),
        by_subcluster=by_subcluster,
        by_decision=_sketch_decisions(terms, sample, keys),
        mass=sum_by(row_cluster, w * ending, clusters),
        along_episodes=np.array(
            [sum_by(row_cluster, along * x, clusters) for x in (delta, terms.weight * ending)]
        ),
        events=np.array([events.sum(), events @ (events / counts)]),
        where_it_acts=np.column_stack([inside.sum(axis=1), (inside**2 / counts).sum(axis=1)]),
        products=weighted.T @ weighted,
        bands=np.array([sum_by(band, counts, BANDS), sum_by(band, np.abs(w), BANDS)]),
        heaviest=np.abs(w / counts).max(initial=0),
        largest_delta=np.abs(delta / counts)[in_use].max(initial=0) * sample.mean_count,
        population_w_squared=float(w @ terms.w),
        seldom_seen=np.sum(np.abs(w) * is_seldom_seen),
    )


def _sketch(values: Floats, keys: Ints) -> Floats:
    bucket, is_negative = np.divmod(keys % (2 * SKETCH_BUCKETS), 2)
    return sum_by(bucket, values * (1 - 2 * is_negative), SKETCH_BUCKETS)


def _sketch_decisions(terms: Terms, sample: Sample, keys: Ints) -> Floats:
    """n equal and independent scores have √n times the spread of one."""
    if sample.count is None:
        return np.zeros((4, 0))
    totals, weight = np.zeros((4, SKETCH_BUCKETS)), terms.weight / np.sqrt(sample.count)
    totals[:2] = [_sketch(weight * one, keys) for one in (terms.w * terms.delta, 1)]
    if sample.start_count is not None and sample.start_episode is not None:
        weight, keys = (
            terms.start_weight / np.sqrt(sample.start_count),
            mixed(sample.start_episode, 0),
        )
        totals[2:] = [_sketch(weight * one, keys) for one in (terms.start_value, 1)]
    return totals


def sum_by_subcluster(terms: Terms, split: Split) -> Floats:
    totals, count = np.zeros((4, split.subclusters)), split.subclusters
    of_rows = terms.weight * terms.w * terms.delta, terms.weight
    totals[:2] = [sum_by(split.row_subcluster, one, count) for one in of_rows]
    if split.start_subcluster is not None:
        of_starts = terms.start_weight * terms.start_value, terms.start_weight
        totals[2:] = [sum_by(split.start_subcluster, one, count) for one in of_starts]
    return totals


def weight_in_heaviest(bands: Floats, share_of_rows: float) -> float:
    """The share of the weight that the heaviest rows hold."""
    rows, weight = np.pad(bands[:, ::-1].cumsum(axis=1), ((0, 0), (1, 0)))
    return float(np.interp(share_of_rows * rows[-1], rows, weight) / (weight[-1] or 1.0))


def effective_count(total: float, total_of_squares: float) -> float:
    """(Σx)² / Σx²: how many equal terms would be as noisy."""
    return float(total**2 / total_of_squares) if total_of_squares > 0 else 0.0


def mean_weight(folds: Sequence[RowSums]) -> float:
    """The mean of |w|: about how many discounted decisions the policy makes."""
    return sum(fold.w for fold in folds) / sum(fold.rows for fold in folds)


def effective_rows(folds: Sequence[RowSums], repeats: int) -> float:
    w, w_squared = sum(fold.w for fold in folds), sum(fold.w_squared for fold in folds)
    return effective_count(w, w_squared) / repeats


def effective_events(folds: Sequence[RowSums], repeats: int) -> float:
    """How many rewards that differ from the usual one the answer rests on."""
    return effective_count(*np.sum([fold.events for fold in folds], axis=0)) / repeats


def effective_where_it_acts(folds: Sequence[RowSums], repeats: int) -> tuple[float, float]:
    """The effective rows and events that a lift over the logging policy rests on."""
    of_rows, of_events = np.sum([fold.where_it_acts for fold in folds], axis=0)
    return effective_count(*of_rows) / repeats, effective_count(*of_events) / repeats
