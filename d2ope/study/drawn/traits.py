"""What a seed decides about a task, before any of its numbers."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Literal, TypeVar

import numpy as np

T = TypeVar("T")
Dynamics = Literal["smooth", "thresholded", "nearly deterministic"]
Rewards = Literal["dense", "sparse", "final only", "skewed"]
Distance = Literal["near", "middling", "far", "greedy"]
DYNAMICS: tuple[Dynamics, ...] = ("smooth", "thresholded", "nearly deterministic")
REWARDS: tuple[Rewards, ...] = ("dense", "sparse", "final only", "skewed")
DISTANCES: tuple[Distance, ...] = ("near", "middling", "far", "greedy")
GAMMAS = (0.0, 0.5, 0.8, 0.9, 0.95, 0.99)
# Of the continuous tasks that look far enough ahead for a state to build up.
SLOW_SHARE = 0.2


@dataclass(frozen=True)
class Traits:
    """Attributes:
    columns: All that the log shows, the idle ones too.
    categorical: Whether a category is among the columns that matter.
    distance: How far the target lies from the logging policy.
    steps: Where the log cuts an episode short.
    slow: Whether the states build up slowly, and the target keeps pushing them one way.
    """

    tabular: bool
    dynamics: Dynamics
    columns: int
    categorical: bool
    actions: int
    rewards: Rewards
    terminates: bool
    propensities: bool
    gamma: float
    rows: int
    distance: Distance
    steps: int
    slow: bool = False

    @classmethod
    def draw(cls, rng: np.random.Generator) -> Traits:
        def one_of(options: tuple[T, ...]) -> T:
            return options[rng.integers(len(options))]

        gamma, rows = one_of(GAMMAS), round(log_uniform(2_000, 20_000, rng))
        rewards = one_of(REWARDS if gamma else ("dense", "sparse", "skewed"))
        steps = round(np.clip(rng.uniform(2, 8) / (1 - gamma), 8, rows / 15)) if gamma else 1
        return cls(
            tabular=rng.random() < 0.35,
            dynamics=one_of(DYNAMICS),
            columns=round(log_uniform(2, 40, rng)),
            categorical=rng.random() < 0.4,
            actions=round(log_uniform(2, 10, rng)),
            rewards=rewards,
            terminates=gamma > 0 and (rewards == "final only" or rng.random() < 0.35),
            propensities=rng.random() < 0.6,
            gamma=gamma,
            rows=rows,
            distance=one_of(DISTANCES),
            steps=steps,
        )

    def perhaps_slow(self, rng: np.random.Generator) -> Traits:
        if self.tabular or self.gamma < 0.8 or rng.random() >= SLOW_SHARE:
            return self
        return replace(self, slow=True, distance="greedy" if self.distance == "greedy" else "far")

    def in_words(self) -> dict[str, str]:
        """The level of each trait, for a table of coverage."""
        return {
            "states": "tabular" if self.tabular else "continuous",
            "dynamics": self.dynamics if self.gamma else "none",
            "slow states": yes_or_no(self.slow),
            "columns": _band(self.columns, (2, 5, 15, 41)),
            "a category matters": yes_or_no(self.categorical),
            "actions": _band(self.actions, (2, 4, 7, 11)),
            "rewards": self.rewards,
            "terminates": yes_or_no(self.terminates),
            "propensities": yes_or_no(self.propensities),
            "gamma": f"{self.gamma:g}",
            "rows": _band(self.rows, (2_000, 4_000, 10_000, 20_001)),
            "target": self.distance,
        }


def log_uniform(low: float, high: float, rng: np.random.Generator) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def _band(value: int, edges: tuple[int, ...]) -> str:
    above = int(np.searchsorted(edges, value, side="right"))
    return f"{edges[above - 1]:,} to {edges[above] - 1:,}"


def yes_or_no(flag: bool) -> str:
    return "yes" if flag else "no"
