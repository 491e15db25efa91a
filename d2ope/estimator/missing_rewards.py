"""Rewards that are missing at random, given the state and the action.

With m the fitted reward and p the fitted chance of seeing it, both from other folds, each reward is
replaced by m + seen (r - m) / p. That has the right mean if either model is right.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from d2ope.core.transitions import Transitions
from d2ope.estimator.folds import Split
from d2ope.nuisance.features.encoding import Encoder
from d2ope.nuisance.regression import BoostedRegression, Inputs
from d2ope.util.arrays import Floats

LEAST_CHANCE = 0.02
Log = TypeVar("Log", bound=Transitions)


class MissingRewardModel(NamedTuple):
    """One fold's m and p."""

    encoder: Encoder
    reward: Callable[[Inputs], Floats]
    chance: Callable[[Inputs], Floats]


def model_missing(log: Transitions, split: Split) -> tuple[MissingRewardModel, ...]:
    states = log.states[log.state]
    encoder, seen, weights = Encoder.fit(states), log.reward_is_seen, log.row_weights
    inputs, learner, models = Inputs.of(states, log.action, encoder), BoostedRegression(), []
    for fold in split.folds:
        rows = np.flatnonzero(~np.isin(split.row_cluster, fold.clusters))
        known = rows[seen[rows]]
        reward = learner.fit(inputs[known], log.reward[known], weights[known])
        chance = learner.fit(inputs[rows], seen[rows], weights[rows])
        models.append(MissingRewardModel(encoder, reward, chance))
    return tuple(models)


def predict_missing(
    log: Transitions, split: Split, models: Sequence[MissingRewardModel]
) -> tuple[Floats, Floats]:
    """m and p at each row, as means over the repeated splits."""
    inputs = Inputs.of(log.states[log.state], log.action, models[0].encoder)
    fitted, chance = np.zeros((2, len(log)))
    for fold, model in zip(split.folds, models, strict=True):
        if (held_out := np.isin(split.row_cluster, fold.clusters)).any():
            fitted[held_out] += model.reward(inputs[held_out])
            chance[held_out] += model.chance(inputs[held_out])
    return fitted / split.repeats, chance / split.repeats


def completed(log: Log, fitted: Floats, chance: Floats) -> Log:
    correction = log.reward_is_seen * (log.reward - fitted) / np.maximum(chance, LEAST_CHANCE)
    seen = log.reward if log.seen_reward is None else log.seen_reward
    return replace(log, reward=fitted + correction, seen_reward=seen, chance_seen=chance)
