"""What the log alone can show of the method's assumptions."""

from __future__ import annotations

import lightgbm as lgb
import numpy as np

from d2ope.core.transitions import States, Transitions
from d2ope.nuisance.features.encoding import Encoder
from d2ope.util.arrays import Flags, Floats, Ints

MAX_ROWS = 10_000
MIN_ROWS = 200
MAX_INPUTS = 60
CLEAR = 3.0


def measure(log: Transitions, seed: int) -> dict[str, float]:
    rng, encoder = np.random.default_rng(seed), Encoder.fit(log.states[_some(log.state)])
    figures = measure_starts(log)
    followers = _some(np.flatnonzero(log.continues) + 1)
    if len(followers) >= MIN_ROWS:
        figures["markov_gain"] = markov_gain(log, followers, encoder, rng)
    if log.propensity is not None and log.gamma > 0 and len(log) >= MIN_ROWS:
        figures["propensity_unexplained"] = propensity_unexplained(log, log.propensity)
    return figures


def measure_starts(log: Transitions) -> dict[str, float]:
    if log.start_episode is not None:
        return {}
    return {"far_start_share": float(is_far(log, log.states[_some(log.start, 1000)]).mean())}


def is_far(log: Transitions, starts: States) -> Flags:
    """Whether each state is outside the log's range, or far from its nearest state."""
    logged = log.states[_some(log.state)]
    encoder, outside = Encoder.fit(logged), np.zeros(len(starts), dtype=bool)
    for index, column in enumerate(log.states.columns):
        seen, asked = log.states.values[log.state, index], starts.values[:, index]
        known = seen[~np.isnan(seen)]
        if column.levels:
            outside |= ~np.isin(asked, known) & ~np.isnan(asked)
        elif len(known):
            margin = 0.25 * known.std() + 1e-6
            outside |= (asked < known.min() - margin) | (asked > known.max() + margin)
        outside |= np.isnan(asked) & (len(known) == len(seen))
    # The log's own distances are between its halves: neighbours in time would be too close.
    first, second = np.array_split(encoder(logged), 2)
    usual = float(np.quantile(_nearest(_some(second, 1000), first), 0.99))
    parts = np.array_split(encoder(starts), -(-len(starts) // 1000))
    nearest = np.concatenate([_nearest(part, np.vstack([first, second])) for part in parts])
    far: Flags = outside | (nearest > max(1.25 * usual, 0.5))
    return far


def markov_gain(log: Transitions, rows: Ints, encoder: Encoder, rng: np.random.Generator) -> float:
    """The share of held-out error that the previous row removes, for the outcome it helps most.

    Ridge regression finds that outcome. Trees then check the gain, since the previous row can also
    stand in for a nonlinear function of the present one.
    """
    now, before = _described(log, rows, encoder), _described(log, rows - 1, encoder)
    reward = log.reward[:, None] / (log.reward.std() or 1.0)
    moving = log.discount[rows, None] > 0
    change = encoder(log.states[log.next_state[rows]]) - encoder(log.states[log.state[rows]])
    outcomes = np.column_stack([reward[rows], change[:, :MAX_INPUTS] * moving])
    present = np.column_stack([now, _nonlinear_features(now, len(encoder.numeric), rng)])
    if not moving.all():
        present = np.column_stack([present, moving * now, moving])
    past = np.column_stack([before, reward[rows - 1] - reward.mean()])
    half = np.arange(len(rows)) * 10 // len(rows) % 2 == 0
    without = _ridge_residuals(present, outcomes, half)
    with_past = _ridge_residuals(np.column_stack([present, past]), outcomes, half)
    gains = [_gain(*columns) for columns in zip(without.T, with_past.T, outcomes.T, strict=True)]
    best = int(np.argmax(gains))
    if gains[best] < 0.05:
        return gains[best]
    state = np.column_stack([log.states.values[log.state[rows]], now, moving])
    return _gain(
        _tree_residuals(state, without[:, best], half),
        _tree_residuals(state, with_past[:, best], half),
        outcomes[:, best],
    )


def propensity_unexplained(log: Transitions, propensity: Floats) -> float:
    """The spread of log propensities among rows with the same state and action.

    Only exact repeats of the state count: otherwise a steep logging policy would look the same.
    """
    rows = _some(np.arange(len(log)))
    keys = np.nan_to_num(
        np.column_stack([log.states.values[log.state[rows]], log.action[rows]]), nan=1e30
    )
    _, cell, counts = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
    logs = np.log(propensity[rows])
    degrees_of_freedom = len(rows) - len(counts)
    if degrees_of_freedom >= len(rows) / 4:
        gaps = logs - (np.bincount(cell, logs) / counts)[cell]
        return float(np.sqrt(gaps @ gaps / degrees_of_freedom))
    return 0.0


def _some(rows: np.ndarray, most: int = MAX_ROWS) -> np.ndarray:
    return rows.take(np.linspace(0, len(rows) - 1, min(most, len(rows))).astype(int), axis=0)


def _nearest(points: Floats, others: Floats) -> Floats:
    squared = (others**2).sum(axis=1) - 2 * points @ others.T
    distances: Floats = np.sqrt(np.maximum(0, squared.min(axis=1) + (points**2).sum(axis=1)))
    return distances


def _described(log: Transitions, rows: Ints, encoder: Encoder) -> Floats:
    counts = np.bincount(log.action)
    flags = log.action[rows, None] == np.argsort(-counts, kind="stable")[:MAX_INPUTS]
    return np.column_stack([encoder(log.states[log.state[rows]]), flags]).astype(np.float64)


def _nonlinear_features(inputs: Floats, numeric: int, rng: np.random.Generator) -> Floats:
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


def _tree_residuals(inputs: Floats, outcome: Floats, half: Flags) -> Floats:
    parameters = {
        "num_leaves": 15,
        "deterministic": True,
        "force_col_wise": True,
        "num_threads": 1,
        "verbose": -1,
    }
    residuals = outcome.copy()
    for fitted in (half, ~half):
        trees = lgb.train(
            parameters, lgb.Dataset(inputs[fitted], outcome[fitted], params=parameters), 40
        )
        residuals[~fitted] -= np.asarray(trees.predict(inputs[~fitted], num_threads=1))
    return residuals


def _gain(without: Floats, with_past: Floats, outcome: Floats) -> float:
    """The relative fall in squared error, or 0 unless it is clear of its noise."""
    saved = without**2 - with_past**2
    if saved.mean() <= CLEAR * saved.std() / np.sqrt(len(saved)) or np.ptp(outcome) == 0:
        return 0.0
    # An outcome that is all but determined has no error worth cutting.
    return float(saved.mean() / (np.mean(without**2) + 0.1 * outcome.var()))
