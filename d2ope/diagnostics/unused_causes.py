"""A column outside the state that predicts both the action and the reward: a likely confounder.

Logged propensities clear every column that they could have known. Only a time is then looked at,
since it cannot be an effect of the action, and the rows are weighted by one over the propensity.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.stats import chi2

from d2ope.core.audit import Excerpt, SpareColumn
from d2ope.core.results import Finding
from d2ope.diagnostics.relations import LEAST_ROWS, MOST_ROWS, LikeRows
from d2ope.diagnostics.suspicions import Suspicion
from d2ope.util.arrays import Flags, Floats, Ints, some_of, sum_by, variance
from d2ope.util.contingency import bands

# A linear fit must show both links this clearly, for trees to be fitted.
BY_CHANCE = 0.001
MOST_LEVELS = 100
ACTIONS_TRIED = 10
MOST_CHECKED = 3
# A column of which the state leaves less than this share is only a function of the state.
LEAST_NEW = 0.15
# With this share of the action explained by time, no period holds the actions side by side.
ALL_BUT_DECIDED = 0.7


class _Lead(NamedTuple):
    """`lean` is how much more often each row's band of the column takes the action."""

    at_stake: float
    column: SpareColumn
    action: Flags | Floats
    lean: Floats


def unused_causes(excerpt: Excerpt, name: str) -> Iterator[Suspicion]:
    log, reward = excerpt.log, excerpt.rewards[name]
    is_logged = log.propensity is not None and not np.isnan(log.propensity).any()
    columns = [one for one in excerpt.spare if one.is_time or not is_logged]
    rows = some_of(np.flatnonzero(~np.isnan(reward)), MOST_ROWS)
    if not columns or len(rows) < 5 * LEAST_ROWS or not np.ptp(log.action[rows]):
        return
    before = LikeRows.of(log, rows, given_action=False)
    if is_logged and log.propensity is not None:
        before = replace(before, weight=before.weight / log.propensity[rows])
    after, reward = replace(before, action=log.action[rows]), reward[rows]
    commonest = np.argsort(-np.bincount(after.action))[:ACTIONS_TRIED]
    actions: list[Flags | Floats] = [after.action == one for one in commonest]
    if log.position is not None:
        actions = [log.position[rows]]
    leads = _leads(before, after, actions, reward, columns, rows)
    for lead in sorted(leads, key=lambda one: -one.at_stake)[:MOST_CHECKED]:
        if lead.at_stake == np.inf:
            yield Suspicion(_one_after_another(lead.column))
        elif gap := before.slope(lead.lean, lead.action, LEAST_NEW):
            # For a dose, that is the bias between two that lie two standard deviations apart.
            apart = 1.0 if lead.action.dtype == bool else 2 * float(lead.action.std())
            if bias := abs(gap * apart * after.slope(reward, lead.lean)):
                yield Suspicion(_confounder(lead.column, name, bias, is_logged), bias)


def _leads(
    before: LikeRows,
    after: LikeRows,
    actions: list[Flags | Floats],
    reward: Floats,
    columns: list[SpareColumn],
    rows: Ints,
) -> Iterator[_Lead]:
    weight, of_actions = before.weight, before.linear_residuals(np.array(actions, dtype=float).T).T
    of_reward = after.linear_residuals(reward)
    for column in columns:
        band = _bands(column, rows)
        chances = [_chance_of_no_link(band, one, weight) for one in of_actions]
        chief = int(np.argmin(chances))
        if chances[chief] * len(chances) * len(columns) > BY_CHANCE:
            continue
        lean = _other_half_s_means(band, of_actions[chief], weight, before.half)
        explained = variance(lean, weight) / variance(actions[chief].astype(float), weight)
        if column.is_time and explained >= ALL_BUT_DECIDED:
            yield _Lead(np.inf, column, actions[chief], lean)
        elif _chance_of_no_link(band, of_reward, weight) < BY_CHANCE:
            yield _Lead(abs(float(weight @ (lean * of_reward))), column, actions[chief], lean)


def _bands(column: SpareColumn, rows: Ints) -> Ints:
    """Blanks have one of their own. So do the commonest categories, and the rest share one."""
    codes = column.codes[rows]
    if column.is_ordered:
        band = np.zeros(len(rows), dtype=np.int64)
        if (is_filled := codes >= 0).any():
            band[is_filled] = 1 + bands(codes[is_filled].astype(float))
        return band
    counts = np.bincount(codes + 1)
    rank = np.argsort(np.argsort(-counts, kind="stable"))
    return np.where((counts >= LEAST_ROWS) & (rank < MOST_LEVELS), 1 + rank, 0)[codes + 1]


def _chance_of_no_link(band: Ints, residuals: Floats, weight: Floats) -> float:
    totals, noise = (
        np.bincount(band, weight * residuals),
        np.bincount(band, (weight * residuals) ** 2),
    )
    is_used = noise > 1e-12 * float(weight @ weight) * float(np.mean(residuals**2))
    statistic = np.sum(totals[is_used] ** 2 / noise[is_used])
    return float(chi2.sf(statistic, max(is_used.sum() - 1, 1)))


def _other_half_s_means(band: Ints, values: Floats, weight: Floats, half: Flags) -> Floats:
    cell, count = 2 * band + half, 2 * int(band.max()) + 2
    means = sum_by(cell, weight * values, count) / sum_by(cell, weight, count).clip(1e-300)
    return np.asarray(means[2 * band + ~half])


def _confounder(column: SpareColumn, reward: str, bias: float, is_logged: bool) -> Finding:
    unforeseen = " The logged propensities do not allow for it." * is_logged
    remedy = "correct them" if is_logged else "add it to `state`, or log the propensities"
    return Finding(
        "unused_cause",
        "caution",
        f"Column {column.name!r} is not in the state, and yet it predicts both the action and "
        f"{reward!r} beyond the state.{unforeseen} If it was known before the action, it is a "
        f"confounder that moves the gap between actions by about {bias:.2g} a decision: {remedy}. "
        "If it came after the action, it is harmless and must stay out of `state`: list it in "
        "`outcomes`, or take it out of the log.",
    )


def _one_after_another(column: SpareColumn) -> Finding:
    return Finding(
        "unused_cause",
        "caution",
        f"The time in {column.name!r} all but decides the action. If that is when the decisions "
        "were made, whatever else changed over time passes for an effect of the action: log the "
        "actions side by side. If it came after the action, take it out of the log.",
    )
