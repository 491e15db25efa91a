"""A state that fixes the reward of a single decision holds something that came after the action."""

from __future__ import annotations

from collections.abc import Iterator

import lightgbm as lgb
import numpy as np

from d2ope.core.audit import SampledDecisions
from d2ope.core.results import Finding
from d2ope.core.transitions import States
from d2ope.diagnostics.suspicions import Suspicion
from d2ope.nuisance.features.encoding import category_columns, level_codes
from d2ope.nuisance.trees import REPEATABLE
from d2ope.util.arrays import Flags, Floats, sum_by

VARIANCE_LEFT = 0.001
LEAST_ROWS = 100
# A few rewards that stand out could be told apart from the rest by chance.
LEAST_UNUSUAL = 10


def fixed_reward(decisions: SampledDecisions, name: str) -> Iterator[Suspicion]:
    is_seen = ~np.isnan(decisions.rewards[name])
    found = fixing_column(
        decisions.states[np.flatnonzero(is_seen)], decisions.rewards[name][is_seen]
    )
    if found:
        column, left = found
        message = (
            f"Without the action, the state explains {1 - left:.2%} of the variance of {name!r}, "
            f"chiefly through {column!r}. So every policy gets the same value. That column "
            "probably came after the action: take it out of `state`, or add it to `outcomes`."
        )
        yield Suspicion(Finding("state_fixes_reward", "unreliable", message))


def fixing_column(states: States, reward: Floats) -> tuple[str, float] | None:
    """The column that does most to fix the reward, and the share of its variance that is left."""
    if len(reward) < LEAST_ROWS or np.sum(reward != np.median(reward)) < LEAST_UNUSUAL:
        return None
    reward = (reward - reward.mean()) / reward.std()
    order = np.random.default_rng(0).permutation(len(reward))
    states, reward = states[order], reward[order]
    alone = [_left_by_column(states, at, reward) for at in range(len(states.columns))]
    left = min(alone)
    if left >= VARIANCE_LEFT:
        left = _left_by_all(states, reward, np.arange(len(reward)) % 4 > 0)
    return (states.columns[int(np.argmin(alone))].name, left) if left < VARIANCE_LEFT else None


def _left_by_column(states: States, at: int, reward: Floats) -> float:
    """What one column leaves unexplained, judged by rows that are neighbours in its order."""
    if states.columns[at].levels:
        codes = level_codes(states, at)
        counts = np.bincount(codes)
        gaps = reward - (sum_by(codes, reward, len(counts)) / counts.clip(1))[codes]
        freedom = len(reward) - np.count_nonzero(counts)
        return float(gaps @ gaps / freedom) if freedom > len(reward) / 2 else 1.0
    column = np.nan_to_num(states.values[:, at], nan=np.inf)
    order = np.argsort(column, kind="stable")
    jumps = np.diff(reward[order]) ** 2
    # An exact function may have a few steps, where the column itself changes.
    between = np.sort(jumps[column[order][1:] != column[order][:-1]])
    steps = min(3, np.sum(reward != np.median(reward)) // LEAST_UNUSUAL)
    kept = jumps.sum() - between[-steps:].sum()
    is_carried_by_few = np.sort(reward**2)[-steps:].sum() > len(reward) / 2
    return float(max(0.0, jumps.sum() if is_carried_by_few else kept) / 2 / len(jumps))


def _left_by_all(states: States, reward: Floats, fitted: Flags) -> float:
    """What the state leaves unexplained on held-out rows, by a linear fit or else by trees."""
    numbers = np.nan_to_num(np.delete(states.values, category_columns(states), axis=1))
    linear = np.column_stack([np.ones(len(reward)), numbers.clip(-1e6, 1e6)])
    slopes = np.linalg.lstsq(linear[fitted], reward[fitted])[0]
    left = float(np.mean((reward - linear @ slopes)[~fitted] ** 2))
    if not VARIANCE_LEFT <= left < 0.3 * reward[~fitted].var():
        return left / max(reward[~fitted].var(), 1e-12)
    parameters = {"linear_tree": True, "learning_rate": 0.5, "min_data_in_leaf": 10, **REPEATABLE}
    data = lgb.Dataset(
        states.values[fitted],
        reward[fitted],
        categorical_feature=category_columns(states),
        params=parameters,
    )
    predicted = lgb.train(parameters, data, 15).predict(states.values[~fitted], num_threads=1)
    return float(np.mean((reward[~fitted] - np.asarray(predicted)) ** 2) / reward[~fitted].var())
