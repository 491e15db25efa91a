"""A discount that pays at once and costs later, solved exactly."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from d2ope.study.simulators.base import Outcome, roll_out
from d2ope.study.simulators.tabular import Tables
from d2ope.util.arrays import Floats, Ints

ACTIONS = np.array(["none", "discount"])
USAGES, HEAVY_USE = 20, 10


@dataclass(frozen=True)
class Discounts:
    """A discount brings more this week. A heavy user then learns to wait for one, and spends less.

    So the greedy rule is to discount everyone, and the far-sighted one only those with a `usage`
    under 10. A state is the customer's usage, which stays, and whether they are waiting.
    """

    steps: int = 20
    noise: float = 1.0

    @property
    def state(self) -> list[str]:
        return ["usage", "waiting"]

    @cached_property
    def _states(self) -> Floats:
        return np.indices((USAGES, 2)).reshape(2, -1).T.astype(float)

    def every_state(self) -> pd.DataFrame:
        return self._shown(self._states)

    def log(self, seed: int, customers: int = 300) -> pd.DataFrame:
        rng = np.random.default_rng(seed)
        starts = np.column_stack([rng.integers(USAGES, size=customers), np.zeros(customers)])
        rows, states = roll_out(starts, self._logging, self._advance, self.steps, rng)
        return pd.concat([rows.assign(action=ACTIONS[rows.action]), self._shown(states)], axis=1)

    def best_actions(self, gamma: float) -> np.ndarray:
        """The optimal action in each of `every_state`."""
        return ACTIONS[self._tables(gamma).optimal_actions()]

    def true_lift(self, actions: pd.Series, gamma: float) -> float:
        """The lift of an action in each of `every_state`, where a blank stays as logged."""
        tables = self._tables(gamma)
        chosen = actions.to_numpy(na_value="")[:, None] == ACTIONS
        rule = np.where(chosen.any(axis=1, keepdims=True), chosen, tables.logging)
        own, usual = ((one * tables.q(one)).sum(axis=1) for one in (rule, tables.logging))
        return float(tables.start @ (own - usual))

    def _shown(self, states: Floats) -> pd.DataFrame:
        return pd.DataFrame({"usage": states[:, 0].astype(int), "waiting": states[:, 1] > 0})

    def _logging(self, states: Floats) -> Floats:
        return np.tile([0.6, 0.4], (len(states), 1))

    def _mean_reward(self, states: Floats, actions: Ints) -> Floats:
        return np.asarray(5 + 0.1 * states[:, 0] + 0.8 * actions - 2 * states[:, 1])

    def _chance_of_waiting(self, states: Floats, actions: Ints) -> Floats:
        learns = 0.6 * actions * (states[:, 0] >= HEAVY_USE)
        return np.asarray(0.05 + learns + 0.3 * states[:, 1])

    def _advance(self, states: Floats, actions: Ints, rng: np.random.Generator) -> Outcome:
        waits = rng.random(len(states)) < self._chance_of_waiting(states, actions)
        reward = self._mean_reward(states, actions) + rng.normal(0, self.noise, len(states))
        return Outcome(np.column_stack([states[:, 0], waits]), reward, np.zeros_like(waits))

    def _tables(self, gamma: float) -> Tables:
        states, count = self._states, len(self._states)
        moves, rewards = np.zeros((2, count, 2, count))
        for action in range(2):
            taken, same_usage = np.full(count, action), states[:, :1] == states[:, 0]
            waits = self._chance_of_waiting(states, taken)[:, None]
            moves[:, action] = same_usage * np.where(states[:, 1], waits, 1 - waits)
            rewards[:, action] = self._mean_reward(states, taken)[:, None]
        start = (1 - states[:, 1]) / USAGES
        return Tables(moves, rewards, start, states, self._logging(states), gamma)
