"""The standard error: the scores' figure, inflated for what a small log hides from them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from d2ope.core.totals import LogSummary
from d2ope.estimator import chain
from d2ope.estimator.crossfit import EstimatesByOrder
from d2ope.estimator.folds import Split
from d2ope.estimator.row_sums import RowSums, effective_events, effective_rows
from d2ope.estimator.sums import Sums
from d2ope.util.arrays import Floats

RARE_EVENTS = 100
SHARED_NOISE = 1.5
MAX_SHARED_NOISE = 0.5
# The bias that fits leave, in standard errors of a log as large as the one they learned from.
BIAS_OF_FITS = 0.16
# The error that noise in all the fits leaves, over that of the kernel's alone. Set by simulation.
NOISE_OF_FITS = 3.0


def std_errors(
    by_order: EstimatesByOrder,
    row_sums: Sequence[RowSums],
    log: LogSummary,
    of_fits: float,
    features: int,
    repeats: int,
    *,
    has_exact_weights: bool,
) -> Floats:
    """At each order. Two inflations are for tails that the scores miss, so the larger serves."""
    variances = by_order.std_errors**2
    freedom = by_order.degrees_of_freedom
    shared = variances * _shared_noise(features, effective_rows(row_sums, repeats), freedom)
    inflation = np.maximum(shared, _one_more_extreme(row_sums, repeats) ** 2)
    # With exact weights, an error in Q leaves no bias.
    if not has_exact_weights:
        inflation += variances * _unlearned_rows(log)
    errors: Floats = np.sqrt(variances + inflation + of_fits**2)
    return np.maximum(errors, _rare_event_floor(row_sums, log, repeats))


def kernel_bias_left(
    row_sums: Sequence[RowSums], sums: Sequence[Sums], split: Split, error: float
) -> float:
    """How far balancing the kernel more closely would move the estimate, beyond that move's noise.

    A move that is noisier than the estimate, whose standard error is `error`, counts for less.
    """
    totals = np.zeros((2, split.clusters))
    for fold, of_rows, own in zip(split.folds, row_sums, sums, strict=True):
        totals[:, fold.clusters] += [of_rows.probe_delta[0], own.weight]
    move = totals[0].sum() / totals[1].sum()
    noise = float(np.linalg.norm(chain.influence_on_mean(*totals)))
    return float(np.sqrt(max(0.0, move**2 - noise**2))) * (error / noise if noise > error else 1.0)


def fit_noise(row_sums: Sequence[RowSums], sums: Sequence[Sums]) -> float:
    """How far other training rows would move the estimate. It is 0 on a small log.

    Noise in w costs nothing where Q is right. Where Q is far off it does, and the scores, which
    treat the models as fixed, cannot see that. So each pull on w is tried on the held-out δ.
    """
    variance = 0.0
    for of_rows, own in zip(row_sums, sums, strict=True):
        for pull in of_rows.probe_delta[1:]:
            move, noise = pull.sum() / own.weight.sum(), chain.influence_on_mean(pull, own.weight)
            variance += move**2 - noise @ noise
    return NOISE_OF_FITS * float(np.sqrt(max(0.0, variance))) / len(sums)


def _shared_noise(features: int, effective_rows: float, degrees_of_freedom: float) -> float:
    """The share to add to the variance because Q and the weights learned from the same rows.

    Their errors go together, which leaves a bias of order features / rows. The scores treat the
    models as fixed and cannot see it. Its size was checked by simulation. With few clusters the t
    distribution has widened the interval already, and its extra variance counts towards the limit.
    """
    limit = max((1 + MAX_SHARED_NOISE) * (1 - 2 / degrees_of_freedom) - 1, MAX_SHARED_NOISE / 2)
    return min(limit, SHARED_NOISE * features**2 / max(effective_rows, 1.0))


def _unlearned_rows(log: LogSummary) -> float:
    """The share to add to the variance where the fits saw only a sample of the log.

    More rows then shrink the noise, and leave the bias as it was.
    """
    return BIAS_OF_FITS**2 * (log.transitions / log.learned_from - 1)


def _one_more_extreme(row_sums: Sequence[RowSums], repeats: int) -> float:
    """What one more row would add, with the largest TD error seen and an average weight.

    With heavy tails, a log that misses the extremes has both a large error and small scores.
    """
    rows = sum(t.rows for t in row_sums)
    return sum(t.w for t in row_sums) * max(t.largest_delta for t in row_sums) * repeats / rows**2


def _rare_event_floor(row_sums: Sequence[RowSums], log: LogSummary, repeats: int) -> float:
    """With rare rewards the heaviest rows seldom hold one, so the scores understate the error."""
    rare = effective_events(row_sums, repeats) < min(
        RARE_EVENTS, effective_rows(row_sums, repeats) / 5
    )
    if not (rare and log.rewards.varies):
        return 0.0
    rows = sum(t.rows for t in row_sums)
    spread = (
        sum(t.delta_squared for t in row_sums) / rows - (sum(t.delta for t in row_sums) / rows) ** 2
    )
    return float(
        np.sqrt(sum(t.population_w_squared for t in row_sums) * max(spread, 0) * repeats) / rows
    )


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
