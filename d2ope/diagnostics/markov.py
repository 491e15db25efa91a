"""Whether the previous row says anything of what follows that the present state does not."""

from __future__ import annotations

import lightgbm as lgb
import numpy as np

from d2ope.core.transitions import Transitions
from d2ope.nuisance.features.encoding import Encoder, category_columns
from d2ope.nuisance.trees import REPEATABLE
from d2ope.util.arrays import Flags, Floats, Ints

MAX_INPUTS = 60
TAIL = 0.01
# A gain counts when it is this many of its own standard errors. Many outcomes are looked at.
CLEAR = 3.5
# An outcome that is all but determined has no error worth cutting, so this share of its variance
# is added to the error.
ERROR_FLOOR = 0.3
# Trees check at most so many outcomes, and only those with this gain under ridge regression.
MOST_CHECKED = 3
WORTH_CHECKING = 0.01


def markov_gain(log: Transitions, rows: Ints, encoder: Encoder, rng: np.random.Generator) -> float:
    """The share of held-out error that the previous row removes, for the outcome it helps most.

    The outcomes are the reward and the change in each column. Ridge regression finds the likely
    ones, and trees then measure the gain. Ridge alone would raise false alarms: the previous row
    can stand in for a function of the present one that ridge cannot fit.
    """
    now, before = _described(log, rows, encoder), _described(log, rows - 1, encoder)
    outcomes, earlier = (_outcomes(log, at, encoder) for at in (rows, rows - 1))
    moving = log.discount[rows, None] > 0
    past = np.column_stack([earlier, before[:, encoder.width :]])
    smooth = np.column_stack([now, nonlinear_features(now, len(encoder.numeric), rng)])
    if not moving.all():
        smooth = np.column_stack([smooth, moving * now, moving])
    # Whole stretches are held out, or the models could memorise what each episode hides.
    half = np.arange(len(rows)) * 10 // len(rows) % 2 == 0
    without = _ridge_residuals(smooth, outcomes, half)
    with_past = _ridge_residuals(np.column_stack([smooth, past]), outcomes, half)
    likely = _relative_gain(without, with_past, outcomes)
    present = np.column_stack([log.states.values[log.state[rows]], now[:, encoder.width :], moving])
    categories = category_columns(log.states)

    def by_trees(at: int) -> float:
        outcome = outcomes[:, at]
        is_smooth = without[:, at].var() < ERROR_FLOOR * outcome.var()
        labels = without[:, at] if is_smooth else outcome
        alone, helped = (
            _tree_residuals(inputs, categories, labels, half)
            for inputs in (present, np.column_stack([present, past]))
        )
        saved = alone**2 - helped**2
        is_clear = saved.mean() > CLEAR * saved.std() / np.sqrt(len(saved))
        return float(_relative_gain(alone, helped, outcome)) if is_clear else 0.0

    checked = [at for at in np.argsort(-likely)[:MOST_CHECKED] if likely[at] >= WORTH_CHECKING]
    return max(map(by_trees, checked), default=0.0)


def _outcomes(log: Transitions, rows: Ints, encoder: Encoder) -> Floats:
    """Standardised, with the extremes pulled in: a few of them would drown any gain in noise."""
    change = encoder(log.states[log.next_state[rows]]) - encoder(log.states[log.state[rows]])
    found = np.column_stack([log.reward[rows], change[:, :MAX_INPUTS]])
    found = found.clip(*np.quantile(found, [TAIL, 1 - TAIL], axis=0, method="nearest"))
    spread = np.where(np.ptp(found, axis=0) > 0, found.std(axis=0), np.inf)
    standardised: Floats = (found - found.mean(axis=0)) / spread
    return standardised


def _relative_gain(without: Floats, with_past: Floats, outcomes: Floats) -> Floats:
    """The fall in mean squared error, over that error plus the floor."""
    before, after = np.mean(without**2, axis=0), np.mean(with_past**2, axis=0)
    gain: Floats = (before - after) / (before + ERROR_FLOOR * outcomes.var(axis=0) + 1e-12)
    return gain


def _described(log: Transitions, rows: Ints, encoder: Encoder) -> Floats:
    counts = np.bincount(log.action)
    action = log.action[rows, None] == np.argsort(-counts, kind="stable")[:MAX_INPUTS]
    if log.action_range is not None and log.position is not None:
        number = (log.position[rows] - log.position.mean()) / log.position.std()
        action = np.column_stack([number, log.action_range.features[log.action[rows], 1:]])
    return np.column_stack([encoder(log.states[log.state[rows]]), action]).astype(np.float64)


def nonlinear_features(inputs: Floats, numeric: int, rng: np.random.Generator) -> Floats:
    """A square and two hinges for each number, and random tanh units across them all."""
    numbers = inputs[:, : min(numeric, MAX_INPUTS // 3)]
    frequencies = rng.normal(0, inputs.shape[1] ** -0.5, (inputs.shape[1], 32))
    units = np.tanh(inputs @ frequencies + rng.normal(size=32))
    return np.column_stack([numbers**2, np.abs(numbers - 1), np.abs(numbers + 1), units])


def _ridge_residuals(inputs: Floats, outcomes: Floats, half: Flags) -> Floats:
    residuals = np.empty(outcomes.shape)
    for fitted in (half, ~half):
        x, y = inputs - inputs[fitted].mean(axis=0), outcomes - outcomes[fitted].mean(axis=0)
        gram = x[fitted].T @ x[fitted] + np.eye(x.shape[1])
        residuals[~fitted] = y[~fitted] - x[~fitted] @ np.linalg.solve(
            gram, x[fitted].T @ y[fitted]
        )
    return residuals


def _tree_residuals(inputs: Floats, categories: list[int], outcome: Floats, half: Flags) -> Floats:
    parameters = {
        "num_leaves": 15,
        "learning_rate": 0.15,
        "lambda_l2": 10,
        "max_bin": 63,
        **REPEATABLE,
    }
    residuals = outcome.copy()
    for fitted in (half, ~half):
        data = lgb.Dataset(
            inputs[fitted], outcome[fitted], categorical_feature=categories, params=parameters
        )
        trees = lgb.train(parameters, data, 50)
        residuals[~fitted] -= np.asarray(trees.predict(inputs[~fitted], num_threads=1))
    return residuals
