"""Whether the log bears out its propensities p.

If they are true, the product over held-out rows of 1 - λ + λ q(a | s) / p has a mean of at most 1,
for any classifier q. So it passes 1,000 in at most one sound log of a thousand.
And for each action a, the mean of 1{action = a} / p is at most 1.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp
from scipy.stats import t as t_distribution

from d2ope.core.results import Finding
from d2ope.core.transitions import Sample, Transitions
from d2ope.estimator.folds import Split
from d2ope.util.arrays import Floats, Ints, subsample_indices, sum_by
from d2ope.util.contingency import bands, pearson_statistic

LAMBDAS = np.array([1.0, 0.5, 0.15])
ODDS = 1000
# Rounded propensities can put an action's total off by about this share.
LEAST_EXCESS = 0.005
ROWS_TO_NAME_A_COLUMN = 50_000
_LOST_ROWS = (
    "Look for rows that were lost, repeated or overridden after the action was drawn, as by a join "
    "or a filter, and mend the export: estimated propensities would only hide that bias."
)


@dataclass(frozen=True)
class PropensitySums:
    """Attributes:
    gains: Σ weight log(1 - λ + λ q / p), for each λ.
    untried: How often the target departs from a logged action that had propensity 1.
    decisions: The weight of all the rows, and `weight` that of those that are checked.
    inverse: Σ weight / p for each cluster and action, and `sizes` each cluster's Σ weight.
    taken: Σ weight for each action.
    """

    gains: Floats
    weight: float
    weight_squared: float
    untried: float
    decisions: float
    inverse: Floats
    sizes: Floats
    taken: Floats

    def __add__(self, other: PropensitySums) -> PropensitySums:
        return PropensitySums(**{name: own + vars(other)[name] for name, own in vars(self).items()})


def sum_propensities(
    sample: Sample, logging: Floats, row_cluster: Ints, clusters: int
) -> PropensitySums:
    """`logging` is q at each row, from a model that was not fitted on these rows.

    Only the rows at which the policy chooses need true propensities, so only they are checked.
    """
    decisions = float(sample.draw_weights.sum())
    if sample.acts is not None:
        inside, sample = sample.acts_at_rows, sample.where_it_acts()
        logging, row_cluster = logging[inside], row_cluster[inside]
    logged, weight = _logged(sample), sample.draw_weights
    gains, untried = np.zeros(len(LAMBDAS)), 0.0
    count = logging.shape[1]
    inverse: Floats = np.zeros((clusters, 0))
    if logged is not None and count > 1:
        if sample.action_range is None:
            chance = _unrounded(logged)
            untried = float(weight @ ((logged > 1 - 1e-6) * (1 - sample.target_probability)))
        else:
            chance = logged * sample.action_range.widths[sample.action]
        ratio = np.nan_to_num(logging[np.arange(len(sample)), sample.action] / chance, nan=1)
        gains = np.log(1 + LAMBDAS[:, None] * (ratio - 1) + 1e-12) @ weight
        if sample.propensity is not None and sample.action_range is None:
            cell = row_cluster * count + sample.action
            inverse = sum_by(cell, weight / chance, clusters * count).reshape(clusters, count)
    sizes, taken = sum_by(row_cluster, weight, clusters), sum_by(sample.action, weight, count)
    totals = float(weight.sum()), float(weight @ (weight / sample.counts))
    return PropensitySums(gains, *totals, untried, decisions, inverse, sizes, taken)


def propensity_findings(
    sums: PropensitySums, sample: Sample, split: Split, unsupported: float
) -> Iterator[Finding]:
    """`unsupported` is the share of the target's decisions that the log lacks in similar states."""
    if not sums.weight:
        return
    draws = sums.weight**2 / sums.weight_squared / split.repeats
    gains = sums.gains / sums.weight * (min(draws, split.clusters) if split.by_arm else draws)
    is_contradicted = logsumexp(gains) - np.log(len(gains)) > np.log(ODDS)
    mismatch = _mismatch(sums)
    if mismatch and not (is_contradicted and _state_adds_to_totals(sums)):
        action, excess = mismatch
        yield Finding(
            "sample_ratio_mismatch",
            "unreliable",
            f"Action {sample.actions[action]!r} has {excess:.1%} more rows than the propensities "
            f"allow, far beyond chance (a sample ratio mismatch). {_LOST_ROWS} If the actions "
            "were really drawn with other chances, give those as `propensity`.",
        )
    elif is_contradicted:
        yield Finding(
            "propensities_contradicted",
            "unreliable",
            f"The state predicts the logged action better than the propensities do, by "
            f"{sums.gains.max() / sums.weight:.2g} a row in log likelihood, which true "
            f"propensities never allow. {_cause(sample.where_it_acts())}",
        )
    share = sums.untried / sums.decisions - unsupported
    if share >= 0.02:
        yield Finding(
            "mixed_logging_policies",
            "unreliable" if share >= 0.1 else "caution",
            f"In {share:.0%} of its decisions the policy departs from an action that was logged "
            "with propensity 1, though other rows in similar states did explore. So the log seems "
            "to mix several logging policies, and those rows get too little weight. Pool the "
            "propensities: give each row the mean of all the loggers' probabilities of its action, "
            "weighted by their shares of the rows. Or leave them out, and they are estimated.",
        )


def _mismatch(sums: PropensitySums) -> tuple[int, float] | None:
    """The action that is most clearly too common, if any is, and by what share."""
    clusters = np.count_nonzero(sums.sizes)
    if not sums.inverse.size or clusters < 2:
        return None
    mean = sums.inverse.sum(axis=0) / sums.weight
    error = np.linalg.norm(sums.inverse - np.outer(sums.sizes, mean), axis=0) / sums.weight
    clear = t_distribution.isf(1 / (ODDS * len(mean)), clusters - 1)
    beyond = mean - 1 - np.maximum(clear * error, LEAST_EXCESS)
    action = int(beyond.argmax())
    return (action, float(mean[action]) - 1) if beyond[action] > 0 else None


def _state_adds_to_totals(sums: PropensitySums) -> bool:
    """Whether the classifier gains twice what it would from knowing only each action's total."""
    mean = sums.inverse.sum(axis=0) / sums.weight
    return bool(sums.gains.max() > 2 * sums.taken @ np.log(mean.clip(1e-12)))


def _cause(log: Transitions) -> str:
    column = _telling_column(log)
    later = (
        f"Column {column!r} tells the most. If it came after the action, take it out of `state`. "
    )
    return (
        f"{later * (column is not None)}{_LOST_ROWS} If no row was, and the logging policy acted "
        "on the state, then the propensities are wrong, such as a placeholder of 1/K: correct "
        "`propensity`, or remove the column so that they are estimated."
    )


def _telling_column(log: Transitions) -> str | None:
    """The state column across whose bands the actions, weighted by 1 / p, are least even."""
    logged, rows = _logged(log), subsample_indices(len(log), ROWS_TO_NAME_A_COLUMN)
    assert logged is not None
    inverse, scores = np.nan_to_num(log.draw_weights / logged)[rows], []
    for values in log.states.values[log.state[rows]].T:
        statistic, freedom = pearson_statistic(bands(values), log.action[rows], inverse)
        scores.append((statistic - freedom) / np.sqrt(2 * freedom))
    return log.states.columns[int(np.argmax(scores))].name if max(scores) > 5 else None


def _logged(log: Transitions) -> Floats | None:
    return log.known_propensity if log.propensity is None else log.propensity


def _unrounded(propensity: Floats) -> Floats:
    """1/3 for 0.33 or 0.333. On a large log, even that little would count as evidence."""
    share = 1 / np.rint(1 / propensity)
    is_rounded = np.zeros(len(share), dtype=bool)
    for digits in (2, 3):
        is_rounded |= np.abs(share.round(digits) - propensity) < 1e-7
    return np.where(is_rounded, np.maximum(share, propensity), propensity)
