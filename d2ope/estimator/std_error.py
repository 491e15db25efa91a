"""What the rows' own sums add to the clusters' scores, and the paper's standard error."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from d2ope.core.totals import LogSummary
from d2ope.estimator import chain
from d2ope.estimator.folds import MAX_CLUSTERS
from d2ope.estimator.influence import RareRewardFloor, Ungrouping
from d2ope.estimator.row_sums import RowSums, effective_where_it_acts
from d2ope.estimator.sums import Sums
from d2ope.util.arrays import Floats, sum_by

# Rewards are rare if the answer rests on fewer than so many, and they are under this share of rows.
# From 100 events, the scores' own variance is known to about a tenth.
RARE_EVENTS, RARE_SHARE = 100, 0.2
# The usual least count for a normal interval. With fewer, the floor takes its spread from all rows.
FEW_EVENTS = 10


def rare_reward_floor(
    row_sums: Sequence[RowSums], log: LogSummary, repeats: int
) -> RareRewardFloor:
    """The floor mean(w²) var(δ) / rows, with δ from the rows that have weight."""
    rows = sum(t.rows for t in row_sums)
    effective_rows, events = effective_where_it_acts(row_sums, repeats)
    spread = _variance(*sum_of(row_sums, "delta_in_use"))
    if events < FEW_EVENTS:
        # So few cannot show how noisy those rows are, and the others may.
        of_all = (sum(t.delta for t in row_sums), sum(t.delta_squared for t in row_sums))
        spread = max(spread, _variance(rows, *of_all) * rows / repeats / log.transitions)
    error = np.sqrt(sum(t.population_w_squared for t in row_sums) * spread * repeats) / rows
    sketch = sum_of(row_sums, "w_sketch")
    are_rare = events < min(RARE_EVENTS, RARE_SHARE * effective_rows)
    return RareRewardFloor(
        sketch * error / (np.linalg.norm(sketch) or 1.0), are_rare and log.rewards.varies
    )


def _variance(count: float, total: float, squares: float) -> float:
    return max(0.0, squares / count - (total / count) ** 2) if count else 0.0


def ungrouping(row_sums: Sequence[RowSums]) -> Ungrouping:
    """The subclusters' terms, from the rows and the starts. Fixed starts have no weight."""
    sums, sketches = (np.split(sum_of(row_sums, n), 2) for n in ("by_subcluster", "by_decision"))
    fine, of_decisions = np.zeros(sums[0].shape[1]), np.zeros(sketches[0].shape[1])
    for (totals, weights), (signed, signed_weights) in zip(sums, sketches, strict=True):
        if whole := weights.sum():
            fine += chain.influence_on_mean(totals, weights)
            of_decisions += (signed - signed_weights * totals.sum() / whole) / whole
    grouped = sum_by(np.arange(len(fine)) % MAX_CLUSTERS, fine, MAX_CLUSTERS)
    return Ungrouping(of_decisions if len(of_decisions) else fine, grouped)


def sum_of(row_sums: Sequence[RowSums], name: str) -> Floats:
    return np.asarray(np.sum([getattr(fold, name) for fold in row_sums], axis=0))


def paper_std_error(
    row_sums: Sequence[RowSums], sums: Sequence[Sums], order: int, repeats: int
) -> float:
    """The spread over rows of w δ, with δ from the debiased Q (Shi et al., section 3.4)."""
    total = squares = 0.0
    for of_rows, fold in zip(row_sums, sums, strict=True):
        theta = chain.chain_powers(fold, order)[1][: order - 1].sum(axis=0)
        mix = np.append(1.0, -theta)
        total += fold.w_delta.sum() - fold.w_g.sum(axis=0) @ theta
        squares += mix @ of_rows.products @ mix
    rows = sum(t.rows for t in row_sums)
    return float(np.sqrt(max(0.0, squares / rows - (total / rows) ** 2) / (rows / repeats - 1)))
