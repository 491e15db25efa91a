"""Tasks in which a rule has a threshold to choose, or acts in only some states."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from d2ope.study.simulators import Shifting
from d2ope.study.simulators.tabular import Tables, TabularTask
from d2ope.util.arrays import Floats

SEEDS = range(128_500, 128_600)
LEVELS = 16
THRESHOLDS = range(1, LEVELS)
ROWS, STEPS = 3200, 20


@dataclass(frozen=True)
class Offer:
    """Single decisions by a fair coin. An offer pays below some usage `x0`, and loses above it."""

    strength: float
    turning_point: float
    gamma = 0.0

    def gain(self, usage: Floats) -> Floats:
        return self.strength * np.tanh(self.turning_point - usage)

    def log(self, seed: int) -> pd.DataFrame:
        rng = np.random.default_rng(seed)
        usage, action = rng.uniform(0, LEVELS, ROWS), rng.integers(2, size=ROWS)
        reward = np.sin(usage / 3) + action * self.gain(usage) + rng.normal(size=ROWS)
        return pd.DataFrame({"x0": usage, "action": action, "reward": reward, "propensity": 0.5})

    def true_lift(self, threshold: float) -> float:
        usage = (np.arange(16_000) + 0.5) * LEVELS / 16_000
        return float(np.mean(self.gain(usage) * ((usage < threshold) - 0.5)))


class Loyalty(TabularTask):
    """The same offer at 16 levels of usage. It also pushes usage up, which pays later.

    From the level `explored` on, the log never makes the offer.
    """

    def __init__(self, strength: float, turning_point: float, explored: int = LEVELS) -> None:
        usage, push = np.arange(LEVELS), 0.7 * min(strength, 1.0)
        aims = usage[:, None] + np.array([-push, push])
        moves = np.exp(-((aims[:, :, None] - usage) ** 2) / 4)
        moves = 0.85 * moves / moves.sum(axis=2, keepdims=True) + 0.15 / LEVELS
        gain = strength * np.tanh(turning_point - usage - 0.5)
        rewards = (0.1 * usage[:, None] + np.outer(gain, [0, 1]))[:, :, None] + np.cos(2.0 * usage)
        offered = (0.65 - 0.3 * usage / LEVELS) * (usage < explored)
        logging = np.column_stack([1 - offered, offered])
        start = np.full(LEVELS, 1 / LEVELS)
        tables = Tables(moves, rewards, start, usage[:, None].astype(float), logging, gamma=0.8)
        super().__init__(tables, logging, STEPS)

    def log(self, seed: int) -> pd.DataFrame:  # type: ignore[override]
        return super().log(ROWS // STEPS, seed)

    def true_lift(self, threshold: float) -> float:
        below = self.true_value(lambda states: np.eye(2)[1 * (states.x0 < threshold)])
        return below - self.true_value(self.logging_policy)


@dataclass
class HalfExplored(Shifting):
    """The shifting task, whose log never pushes either way once x0 has reached 0."""

    def logging_probabilities(self, states: Floats) -> Floats:
        return np.where(states[:, :1] < 0, super().logging_probabilities(states), [0.0, 1.0, 0.0])
