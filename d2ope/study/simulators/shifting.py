"""A task where the target moves a slow variable away from where the log keeps it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.special import softmax

from d2ope.study.simulators.base import Outcome, RolloutTask
from d2ope.util.arrays import Floats, Ints

PUSH = np.array([-1.0, 0.0, 1.0])


@dataclass
class Shifting(RolloutTask):
    """Actions push x0, x0 pulls x1, and the other variables do not matter to the value.

    `flaw` makes the log unable to tell the value: "gap" never pushes up where x1 is above 0.5,
    "far" asks about start states far from the log, and "stubborn" almost always pushes down.
    """

    flaw: Literal["gap", "far", "stubborn"] | None = None
    steps: int = 200
    rollouts: int = 10_000
    variables: int = 10
    gamma = 0.95

    def __post_init__(self) -> None:
        self.columns = tuple(f"x{i}" for i in range(self.variables))
        self._memory = np.array([0.9, 0.6] + [0.5] * (self.variables - 2))

    def make_starts(self, count: int, rng: np.random.Generator) -> Floats:
        return rng.normal(size=(count, self.variables))

    @property
    def reference_states(self) -> Floats:
        moved: Floats = self.starts + (self.flaw == "far") * 6 * np.eye(self.variables)[0]
        return moved

    def advance(self, states: Floats, actions: Ints, rng: np.random.Generator) -> Outcome:
        slow, fast, push = states[:, 0], states[:, 1], PUSH[actions]
        following = self._memory * states
        following += np.sqrt(1 - self._memory**2) * rng.normal(size=states.shape)
        following[:, 0] += 0.2 * push
        following[:, 1] += 0.2 * np.tanh(slow)
        reward = (
            np.logaddexp(0, 2 * slow) / 2
            + 0.5 * np.sin(2 * fast)
            + 0.25 * slow * fast
            + (push > 0) * np.maximum(fast - 0.5, 0)
            - 0.2 * push**2
            + rng.normal(0, 0.5, len(states))
        )
        return Outcome(following, reward, np.zeros(len(states), dtype=bool))

    def target_probabilities(self, states: Floats) -> Floats:
        return softmax(np.outer(1.0 - 0.2 * states[:, 0] + 0.3 * states[:, 1], PUSH), axis=1)

    def logging_probabilities(self, states: Floats) -> Floats:
        lean = -0.2 * states[:, 0] + 0.3 * states[:, 2] - 5 * (self.flaw == "stubborn")
        logits = np.outer(lean, PUSH)
        if self.flaw == "gap":
            logits[states[:, 1] > 0.5, -1] = -np.inf
        return softmax(logits, axis=1)
