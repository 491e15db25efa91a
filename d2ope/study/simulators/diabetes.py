"""Hourly insulin dosing, with the linear glucose model that Shi et al. fitted to OhioT1DM."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import softmax

from d2ope.study.simulators.base import Outcome, RolloutTask, greedy
from d2ope.util.arrays import Floats, Ints

GAMMA = 0.95
DOSES = 5
COLUMNS = tuple(
    f"{name}_{lag}"
    for name in ("glucose", "carbs", "exercise", "insulin")
    for lag in ("lag3", "lag2", "lag1", "now")
)[:-1]
INTERCEPT = 39.03
# One coefficient for each state column, then one for the dose now.
COEFFICIENTS = np.array(
    [
        [-0.008, 0.106, -0.481, 1.171],
        [0.008, -0.004, 0.08, 0.23],
        [0.009, -1.542, 3.097, -3.489],
        [-0.30402253, -2.02343638, -0.3310525, -0.43941028],
    ]
).ravel()
BURN_IN_HOURS = 20
FORECAST_HOURS = 5
KNOTS = np.linspace(20, 280, 14)


@dataclass
class Diabetes(RolloutTask):
    """The target is greedy in a near-optimal Q, and the log is its softmax at `temperature`."""

    temperature: float = 1.0
    steps: int = 200
    rollouts: int = 10_000
    gamma = GAMMA
    columns = COLUMNS

    def make_starts(self, count: int, rng: np.random.Generator) -> Floats:
        states = _fresh_patients(count, rng)
        for _ in range(BURN_IN_HOURS):
            # The largest of Gumbel-perturbed logits is a draw from their softmax.
            logits = _near_optimal_q(states) / self.temperature
            doses = (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)
            states = _next_hour(states, doses, rng)
        return states

    def advance(self, states: Floats, actions: Ints, rng: np.random.Generator) -> Outcome:
        following = _next_hour(states, actions, rng)
        return Outcome(following, _reward(following), np.zeros(len(states), dtype=bool))

    def target_probabilities(self, states: Floats) -> Floats:
        return greedy(_near_optimal_q(states))

    def logging_probabilities(self, states: Floats) -> Floats:
        return softmax(_near_optimal_q(states) / self.temperature, axis=1)


def _fresh_patients(count: int, rng: np.random.Generator) -> Floats:
    states = np.zeros((count, len(COLUMNS)))
    states[:, :4] = rng.normal(162, 60, (count, 1))
    return states


def _shift(states: Floats, doses: Ints, new: tuple[Floats | float, ...]) -> Floats:
    """Move every series on an hour. `new` is the glucose noise, the meal and the exercise."""
    window = np.column_stack([states, doses])
    following = window[:, 1:].copy()
    following[:, 3] = INTERCEPT + window @ COEFFICIENTS + new[0]
    following[:, 7], following[:, 11] = new[1:]
    return following


def _next_hour(states: Floats, doses: Ints, rng: np.random.Generator) -> Floats:
    count = len(states)
    meal = np.where(rng.random(count) < 0.17, np.abs(rng.normal(44.4, 35.5, count)), 0.0)
    exercise = np.where(rng.random(count) < 0.05, np.abs(rng.normal(4.9, 1.04, count)), 0.0)
    return _shift(states, doses, (rng.normal(0, 10, count), meal, exercise))


def _reward(following: Floats) -> Floats:
    glucose = following[:, 3]
    cost: Floats = np.maximum(glucose - 140, 0) ** 1.35 + np.maximum(80 - glucose, 0) ** 2
    return -cost / 30


def _forecasts(states: Floats, dose: int) -> Floats:
    """Glucose in each coming hour after `dose`, given middling doses and nothing unforeseen."""
    hours = []
    for planned in [dose] + [DOSES // 2] * (FORECAST_HOURS - 1):
        states = _shift(states, np.full(len(states), planned), (0.0, 0.0, 0.0))
        hours.append(states[:, 3])
    return np.array(hours)


def _forecasts_by_dose(states: Floats) -> Floats:
    """Shape (hours, states, doses). The model is linear, so a dose adds the same to every state."""
    origin = np.zeros((1, len(COLUMNS)))
    per_unit = _forecasts(origin, 1) - _forecasts(origin, 0)
    forecasts: Floats = _forecasts(states, 0)[:, :, None] + per_unit[:, :, None] * np.arange(DOSES)
    return forecasts


def _q(forecasts: Floats, heights: Floats) -> Floats:
    """Q as a sum of piecewise-linear functions, one of each hour's forecast."""
    pieces = (np.interp(hour, KNOTS, h) for hour, h in zip(forecasts, heights, strict=True))
    return sum(pieces, np.zeros(forecasts.shape[1:]))


@cache
def _learned_heights() -> Floats:
    """Fitted Q-iteration on seeded hours of random dosing."""
    rng, count = np.random.default_rng(0), 20_000
    states = _fresh_patients(count, rng)
    for hour in range(6):
        moved = _next_hour(states, rng.integers(DOSES, size=count), rng)
        states = np.where((np.arange(count) % 6 >= hour)[:, None], moved, states)
    doses = rng.integers(DOSES, size=count)
    following = _next_hour(states, doses, rng)
    taken = _forecasts_by_dose(states)[:, np.arange(count), doses]
    hats = np.column_stack([np.interp(x, KNOTS, hat) for x in taken for hat in np.eye(len(KNOTS))])
    solve = np.linalg.solve(hats.T @ hats + 1e-3 * np.eye(hats.shape[1]), hats.T)
    rewards, ahead = _reward(following), _forecasts_by_dose(following)
    heights = np.zeros((FORECAST_HOURS, len(KNOTS)))
    for _ in range(40):
        labels = rewards + GAMMA * _q(ahead, heights).max(axis=1)
        heights = (solve @ (labels - labels.mean())).reshape(heights.shape)
    return heights


def _near_optimal_q(states: Floats) -> Floats:
    return _q(_forecasts_by_dose(states), _learned_heights())
