"""Intervals for Q at given states and actions: the chain with w = 0 and h = v(x0).

That corrects only the part of Q's error that v spans. So the interval is for Q itself only where
v is a table of all the states and actions.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from d2ope.core.problem import QPoints
from d2ope.core.results import Finding, QValue, Result, Verdict, worst
from d2ope.core.settings import Settings
from d2ope.core.transitions import OPTIONAL_ROWS, Sample
from d2ope.diagnostics.assumptions import is_far
from d2ope.estimator.bound import possible_values
from d2ope.estimator.chain import q_corrections
from d2ope.estimator.crossfit import order_count, pool
from d2ope.estimator.folds import Fold, Split
from d2ope.estimator.looks import critical_value_for
from d2ope.estimator.order import Choice, lepski_order
from d2ope.estimator.sums import Models
from d2ope.nuisance import QModel, TauModel
from d2ope.nuisance.tabular import TableTau
from d2ope.pipeline.held_out import Fits, sum_fold
from d2ope.util.arrays import Floats, Ints

# Fewer examples of a state and action than these give `unreliable` and `caution`.
FEW_EXAMPLES = (10, 30)
NOT_A_TABLE = Finding(
    "q_is_smoothed",
    "ok",
    "The log has too many distinct states for a table, so each interval for Q is for a smoothed Q: "
    "the fitted one, corrected along the learned features. It can miss the true Q at a single "
    "state, so none is better than `caution`.",
)
NO_ACTION = Finding(
    "q_without_action",
    "ok",
    "Where things go on as logged, actions play no part in the value. So the figure at such a row "
    "of `q_at` is the value of its state, whatever action the row names.",
)


@dataclass(frozen=True)
class QEvidence:
    """One fold's Q and v at the points, its corrections, and its clusters' weights."""

    q: Floats
    v: Floats
    thetas: Floats
    scores: Floats
    weight: Floats


class _NoWeights:
    def weights(self, sample: Sample) -> Floats:
        return np.zeros(len(sample))


def gather(
    sample: Sample, split: Split, fold: Fold, points: QPoints, q: QModel, tau: TauModel
) -> QEvidence:
    sums = sum_fold(sample, split, fold, Fits(Models(q, _NoWeights(), tau), None, None)).sums
    asked = _as_rows(sample, points)[1]
    at_points = q.values(asked)[asked.state, asked.action]
    return QEvidence(
        at_points, tau.towers(asked).v, *q_corrections(sums, order_count(split)), sums.weight
    )


def with_q_values(
    result: Result,
    sample: Sample,
    split: Split,
    settings: Settings,
    points: QPoints,
    table: TableTau | None,
    folds: Sequence[QEvidence],
) -> Result:
    rows, asked = _as_rows(sample, points)
    supports = _support(sample, asked, table)
    least, most = _anything(sample)
    has_action = asked.acts_at_rows & (not sample.is_logged)
    # Order 1 is the fitted Q alone, which has no standard error.
    wanted = None if settings.order == "auto" else Choice(max(2, settings.order), 0.0, True)
    transitions = result.diagnostics["transitions"]
    critical, values = critical_value_for(settings, transitions, split.clusters - 1), []
    for at, (row, action, support) in enumerate(zip(rows, asked.action, supports, strict=True)):
        by_order = pool(
            np.array([fold.q[at] + fold.thetas @ fold.v[at] for fold in folds]),
            [fold.scores @ fold.v[at] for fold in folds],
            [fold.weight for fold in folds],
            split,
        )
        order, bias_left, contracts = wanted or lepski_order(by_order, 2)
        estimate, error = (
            float(by_order.estimates[order - 1]),
            float(by_order.std_errors[order - 1]),
        )
        lower, upper = (estimate + side * (critical * error + bias_left) for side in (-1, 1))
        if support == "unreliable":
            # With no examples there is no noise either, which would pass for certainty.
            lower, upper = min(lower, least), max(upper, most)
            error = (upper - lower) / 2 / critical
        values.append(
            QValue(
                row=int(row),
                action=sample.actions[action] if has_action[at] else None,
                estimate=estimate,
                std_error=error,
                lower=lower,
                upper=upper,
                verdict=worst(result.verdict, support, "ok" if contracts else "unreliable"),
            )
        )
    notes = (NOT_A_TABLE,) * (table is None) + (NO_ACTION,) * (not has_action.all())
    return replace(result, q_values=tuple(values), findings=result.findings + notes)


def _anything(sample: Sample) -> tuple[float, float]:
    """What the logged rewards could add up to. Without a discount, over the longest episode."""
    if sample.gamma == 1:
        sample = replace(sample, horizon=int(sample.step.max()) + 1)
    seen = sample.logged_rewards
    return possible_values(sample, float(seen.min()), float(seen.max()))


def _as_rows(sample: Sample, points: QPoints) -> tuple[Ints, Sample]:
    """The user's row for each state and action, and those pairs as rows that models can read."""
    rows, action = np.arange(len(points.state)), points.action
    if action is None or sample.is_logged:
        rows, action = np.divmod(np.arange(len(rows) * len(sample.actions)), len(sample.actions))
    if sample.acts is not None:
        acts, as_logged = sample.acts[points.state[rows]], len(sample.actions) - 1
        is_kept = (acts != (action == as_logged)) | (points.action is not None)
        rows, action = rows[is_kept], np.where(acts, action, as_logged)[is_kept]
    state, zeros = points.state[rows], np.zeros(len(rows), dtype=np.int64)
    unknown: dict[str, Any] = dict.fromkeys(OPTIONAL_ROWS)
    asked = replace(
        sample,
        **unknown,
        state=state,
        next_state=state,
        action=action,
        reward=zeros.astype(float),
        discount=zeros.astype(float),
        propensity=np.ones(len(rows)),
        episode=zeros,
        step=zeros,
    )
    return rows, asked.subset(np.arange(len(rows)), rows[:0])


def _support(sample: Sample, asked: Sample, table: TableTau | None) -> list[Verdict]:
    if table is None:
        examples = np.bincount(sample.action, minlength=len(sample.actions))[asked.action]
        examples *= ~is_far(sample, asked.states)[asked.state]
    else:
        # Pair -1, a state that the log lacks, takes the last count, which is 0.
        logged = table.pairs(sample)
        counts = np.bincount(logged[logged >= 0], minlength=len(table.last_layer) + 1)
        examples = counts[table.pairs(asked)]
    best: Verdict = "caution" if table is None else "ok"
    grades: tuple[Verdict, ...] = ("unreliable", "caution", best)
    return [grades[grade] for grade in np.searchsorted(FEW_EXAMPLES, examples, side="right")]
