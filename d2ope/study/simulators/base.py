"""What a simulator is, and the logging and rollouts that the built-in ones share."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from d2ope.util.arrays import Flags, Floats, Ints, draw

PolicyFunction = Callable[[pd.DataFrame], Any]
START_STATES = 1000
NEGLIGIBLE_DISCOUNT = 1e-4


class Simulator(Protocol):
    """A task that a coverage study can run on."""

    @property
    def gamma(self) -> float: ...

    @property
    def state(self) -> list[str]:
        """The state columns of the log, with globs."""

    def log(self, episodes: int, seed: int) -> pd.DataFrame:
        """A log in the default columns, the same for the same seed."""

    def target(self, states: pd.DataFrame) -> Any:
        """The policy to evaluate, as any callable that `d2ope.evaluate` takes."""

    def reference(self) -> pd.DataFrame | None:
        """Fixed start states, or None to use the log's own."""

    def true_value(self) -> float:
        """The target's value from those start states."""


class Outcome(NamedTuple):
    state: Floats
    reward: Floats
    terminated: Flags


def greedy(q: Floats) -> Floats:
    best: Floats = np.eye(q.shape[1])[q.argmax(axis=1)]
    return best


def roll_out(
    states: Floats,
    policy: Callable[[Floats], Floats],
    advance: Callable[[Floats, Ints, np.random.Generator], Outcome],
    steps: int,
    rng: np.random.Generator,
) -> tuple[pd.DataFrame, Floats]:
    """An episode from each state: the decisions in the default columns, and the state of each."""
    episode, visited, decisions = np.arange(len(states)), [], []
    for step in range(steps):
        probabilities = policy(states)
        actions = draw(probabilities, rng)
        outcome = advance(states, actions, rng)
        visited.append(states)
        decisions.append(
            {
                "episode_id": episode,
                "step": np.full(len(states), step),
                "action": actions,
                "reward": outcome.reward,
                "terminated": outcome.terminated,
                "propensity": probabilities[np.arange(len(states)), actions],
            }
        )
        states, episode = outcome.state[~outcome.terminated], episode[~outcome.terminated]
        if not len(states):
            break
    rows = pd.DataFrame({k: np.concatenate([d[k] for d in decisions]) for k in decisions[0]})
    order = np.lexsort((rows["step"], rows["episode_id"]))
    return rows.iloc[order].reset_index(drop=True), np.concatenate(visited)[order]


class Task(ABC):
    """Dynamics and two policies over arrays of states, one state to a row."""

    gamma: float
    steps: int
    columns: tuple[str, ...]

    @abstractmethod
    def draw_starts(self, count: int, rng: np.random.Generator) -> Floats: ...

    @abstractmethod
    def advance(self, states: Floats, actions: Ints, rng: np.random.Generator) -> Outcome: ...

    @abstractmethod
    def target_probabilities(self, states: Floats) -> Floats: ...

    @abstractmethod
    def logging_probabilities(self, states: Floats) -> Floats: ...

    @abstractmethod
    def true_value(self, policy: PolicyFunction | None = None) -> float:
        """The value of the target, or of a callable that gives probabilities."""

    @property
    def state(self) -> list[str]:
        return list(self.columns)

    def target(self, states: pd.DataFrame) -> Floats:
        return self.target_probabilities(self._array(states))

    def logging_policy(self, states: pd.DataFrame) -> Floats:
        return self.logging_probabilities(self._array(states))

    def reference(self) -> pd.DataFrame | None:
        return None

    def log(self, episodes: int, seed: int) -> pd.DataFrame:
        """Episodes of at most `steps` rows, with the target's probabilities as `pi_*` columns."""
        rng = np.random.default_rng(seed)
        starts = self.draw_starts(episodes, rng)
        rows, states = roll_out(starts, self.logging_probabilities, self.advance, self.steps, rng)
        return pd.concat([rows, self._with_target(states)], axis=1)

    def _array(self, states: pd.DataFrame) -> Floats:
        return states[list(self.columns)].to_numpy(dtype=np.float64)

    def _frame(self, states: Floats) -> pd.DataFrame:
        return pd.DataFrame(states, columns=list(self.columns))

    def _with_target(self, states: Floats) -> pd.DataFrame:
        target = pd.DataFrame(self.target_probabilities(states)).add_prefix("pi_")
        return pd.concat([self._frame(states), target], axis=1)


class RolloutTask(Task):
    """A task whose episodes begin at one of 1,000 fixed states, valued by rollouts."""

    rollouts: int

    @abstractmethod
    def make_starts(self, count: int, rng: np.random.Generator) -> Floats: ...

    @cached_property
    def starts(self) -> Floats:
        return self.make_starts(START_STATES, np.random.default_rng(0))

    @property
    def reference_states(self) -> Floats:
        return self.starts

    def draw_starts(self, count: int, rng: np.random.Generator) -> Floats:
        return self.starts[rng.integers(START_STATES, size=count)]

    def reference(self) -> pd.DataFrame:
        return self._with_target(self.reference_states)

    def true_value(self, policy: PolicyFunction | None = None) -> float:
        return float(self.returns(policy).mean())

    def returns(self, policy: PolicyFunction | None = None) -> Floats:
        """Discounted returns of `rollouts` episodes, spread evenly over the reference states."""
        rng = np.random.default_rng(1)
        states = np.tile(self.reference_states, (math.ceil(self.rollouts / START_STATES), 1))
        total, running = np.zeros(len(states)), np.arange(len(states))
        for step in range(math.ceil(math.log(NEGLIGIBLE_DISCOUNT, self.gamma))):
            probabilities = np.asarray((policy or self.target)(self._frame(states)))
            outcome = self.advance(states, draw(probabilities, rng), rng)
            total[running] += self.gamma**step * outcome.reward
            states, running = outcome.state[~outcome.terminated], running[~outcome.terminated]
            if not len(states):
                break
        return total
