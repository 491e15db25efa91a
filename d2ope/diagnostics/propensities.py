"""Whether the log bears out its propensities p.

If they are true, the product over held-out rows of 1 - λ + λ q(a | s) / p has a mean of at most 1,
for any classifier q. So it passes 1,000 in at most one sound log of a thousand.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from d2ope.core.results import Finding
from d2ope.core.transitions import Sample, Transitions
from d2ope.util.arrays import Floats, subsample_indices
from d2ope.util.contingency import bands, pearson_statistic

LAMBDAS = np.array([1.0, 0.5, 0.15])
ODDS = 1000
ROWS_TO_NAME_A_COLUMN = 50_000


@dataclass(frozen=True)
class PropensitySums:
    """Attributes:
    gains: Σ weight log(1 - λ + λ q / p), for each λ.
    untried: How often the target departs from a logged action that had propensity 1.
    """

    gains: Floats
    weight: float
    weight_squared: float
    untried: float

    def __add__(self, other: PropensitySums) -> PropensitySums:
        return PropensitySums(**{name: own + vars(other)[name] for name, own in vars(self).items()})


def sum_propensities(sample: Sample, logging: Floats) -> PropensitySums:
    """`logging` is q at each row, from a model that was not fitted on these rows."""
    logged, weight = _logged(sample), sample.row_weights
    gains, untried = np.zeros(len(LAMBDAS)), 0.0
    if logged is not None and logging.shape[1] > 1:
        if sample.action_range is None:
            chance = _unrounded(logged)
            untried = float(weight @ ((logged > 1 - 1e-6) * (1 - sample.target_probability)))
        else:
            chance = logged * sample.action_range.widths[sample.action]
        ratio = np.nan_to_num(logging[np.arange(len(sample)), sample.action] / chance, nan=1)
        gains = np.log(1 + LAMBDAS[:, None] * (ratio - 1) + 1e-12) @ weight
    return PropensitySums(gains, float(weight.sum()), float(weight @ weight), untried)


def propensity_findings(
    sums: PropensitySums, sample: Sample, repeats: int, unsupported: float
) -> Iterator[Finding]:
    """`unsupported` is the share of the target's decisions that the log lacks in similar states."""
    gains = sums.gains / repeats * sums.weight / sums.weight_squared
    if logsumexp(gains) - np.log(len(gains)) > np.log(ODDS):
        yield Finding(
            "propensities_contradicted",
            "unreliable",
            f"The state predicts the logged action better than the propensities do, by "
            f"{sums.gains.max() / sums.weight:.2g} a row in log likelihood, which true "
            f"propensities never allow. {_cause(sample)}",
        )
    share = sums.untried / sums.weight - unsupported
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


def _cause(log: Transitions) -> str:
    placeholder = (
        "the propensities are wrong, such as a placeholder of 1/K: correct `propensity`, or remove "
        "the column so that they are estimated"
    )
    column = _telling_column(log)
    if column is None:
        return f"So {placeholder}."
    return (
        f"Column {column!r} tells the most. If it came after the action, take it out of `state`. "
        f"If the logging policy acted on it, then {placeholder}."
    )


def _telling_column(log: Transitions) -> str | None:
    """The state column across whose bands the actions, weighted by 1 / p, are least even."""
    logged, rows = _logged(log), subsample_indices(len(log), ROWS_TO_NAME_A_COLUMN)
    assert logged is not None
    inverse, scores = np.nan_to_num(log.row_weights / logged)[rows], []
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
