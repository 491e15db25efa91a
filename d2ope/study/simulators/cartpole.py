"""The classic cart and pole, with noise on every state variable. A fall ends the episode."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.ndimage import gaussian_filter, map_coordinates
from scipy.special import softmax

from d2ope.study.simulators.base import Outcome, RolloutTask, greedy
from d2ope.util.arrays import Flags, Floats, Ints

GAMMA = 0.98
NOISE = 0.02
GRAVITY, TOTAL_MASS, POLE_MASS, HALF_LENGTH, FORCE, TICK = 9.8, 1.1, 0.1, 0.5, 10.0, 0.02
MAX_POSITION, MAX_ANGLE = 2.4, np.radians(12)
GRID_EDGE = np.array([2.8, 3.0, 0.27, 3.0])
GRID_POINTS = np.array([9, 7, 25, 21])
GRID_STEP = 2 * GRID_EDGE / (GRID_POINTS - 1)


@dataclass
class CartPole(RolloutTask):
    """The target is greedy in a near-optimal Q, and the log is its softmax at `temperature`."""

    temperature: float = 1.0
    steps: int = 300
    rollouts: int = 10_000
    gamma = GAMMA
    columns = ("position", "velocity", "angle", "angular_velocity")

    def make_starts(self, count: int, rng: np.random.Generator) -> Floats:
        return rng.uniform(-0.05, 0.05, (count, 4))

    def advance(self, states: Floats, actions: Ints, rng: np.random.Generator) -> Outcome:
        following = _push(states, actions) + rng.normal(0, NOISE, states.shape)
        return Outcome(following, _reward(states), _fallen(following))

    def target_probabilities(self, states: Floats) -> Floats:
        return greedy(_q(states, _learned_values()))

    def logging_probabilities(self, states: Floats) -> Floats:
        return softmax(_q(states, _learned_values()) / self.temperature, axis=1)


def _push(states: Floats, actions: Ints | int) -> Floats:
    _, velocity, angle, spin = states.T
    sin, cos = np.sin(angle), np.cos(angle)
    shove = (FORCE * (2 * actions - 1) + POLE_MASS * HALF_LENGTH * spin**2 * sin) / TOTAL_MASS
    inertia = HALF_LENGTH * (4 / 3 - POLE_MASS * cos**2 / TOTAL_MASS)
    spin_rate = (GRAVITY * sin - cos * shove) / inertia
    acceleration = shove - POLE_MASS * HALF_LENGTH * spin_rate * cos / TOTAL_MASS
    following: Floats = states + TICK * np.column_stack([velocity, acceleration, spin, spin_rate])
    return following


def _reward(states: Floats) -> Floats:
    return 1 - states[:, 0] ** 2 / 11.52 - states[:, 2] ** 2 / 288


def _fallen(states: Floats) -> Flags:
    fallen: Flags = (np.abs(states[:, 0]) > MAX_POSITION) | (np.abs(states[:, 2]) > MAX_ANGLE)
    return fallen


def _q(states: Floats, values: Floats) -> Floats:
    """`values` is the expected value after the noise, on the grid."""
    landings = [((_push(states, action) + GRID_EDGE) / GRID_STEP).T for action in (0, 1)]
    ahead = [map_coordinates(values, at, order=1, mode="nearest") for at in landings]
    return _reward(states)[:, None] + GAMMA * np.column_stack(ahead)


@cache
def _learned_values() -> Floats:
    """Value iteration on a grid."""
    grid = np.indices(tuple(GRID_POINTS)).reshape(4, -1).T * GRID_STEP - GRID_EDGE
    standing = ~_fallen(grid)
    values: Floats = np.full(tuple(GRID_POINTS), 1 / (1 - GAMMA))
    best = np.zeros(len(grid))
    for _ in range(100):
        best[standing] = _q(grid[standing], values).max(axis=1)
        values = gaussian_filter(best.reshape(values.shape), NOISE / GRID_STEP, mode="nearest")
    return values
