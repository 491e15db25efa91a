"""Two rules that differ by a threshold, on tasks whose log can be written under any policy."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar

import numpy as np
import pandas as pd
from scipy.special import expit

from d2ope.core.plan import Plan
from d2ope.study.simulators.base import NEGLIGIBLE_DISCOUNT, Outcome, roll_out
from d2ope.util.arrays import Flags, Floats, Ints, draw

# From states, one to a row, to the chance of each action.
Chances = Callable[[Floats], Floats]


class Twins(ABC):
    """Each rule takes action 1 where the first column is below its threshold, and else action 0.

    Attributes:
        steps: An episode is logged for at most so many.
        thresholds: Those of the old rule and of the new one.
    """

    gamma: ClassVar[float]
    steps: ClassVar[int]
    state: ClassVar[tuple[str, ...]]
    thresholds: ClassVar[tuple[float, float]]

    @abstractmethod
    def starts(self, count: int, rng: np.random.Generator) -> Floats: ...

    @abstractmethod
    def advance(self, states: Floats, actions: Ints, rng: np.random.Generator) -> Outcome: ...

    def spec(self, *, is_new: bool) -> str:
        return f"sql:if({self.state[0]} < {self.thresholds[is_new]}, 1, 0)"

    def rule(self, *, is_new: bool, epsilon: float = 0.0) -> Chances:
        """The old or the new rule. With the chance `epsilon`, it takes either action at random."""

        def chances(states: Floats) -> Floats:
            acts = (1 - epsilon) * (states[:, 0] < self.thresholds[is_new]) + epsilon / 2
            return np.column_stack([1 - acts, acts])

        return chances

    def log(self, policy: Chances, episodes: int, rng: np.random.Generator) -> pd.DataFrame:
        rows, states = roll_out(self.starts(episodes, rng), policy, self.advance, self.steps, rng)
        return rows.join(pd.DataFrame(states, columns=list(self.state)))

    def log_by_plan(
        self,
        plan: Plan,
        candidate: Chances,
        baseline: Chances,
        rng: np.random.Generator,
        acts: Callable[[Floats], Flags] | None = None,
    ) -> pd.DataFrame:
        """A next log, written just as the plan's steps say.

        Outside `acts`, the candidate takes the very action that the baseline drew.
        """
        states, days = self.starts(plan.ways[0].episodes, rng), []
        episode, chance, columns = np.arange(len(states)), plan.chance, plan.coin.columns
        for step in range(self.steps):
            new, old = candidate(states), baseline(states)
            wanted, usual = draw(new, rng), draw(old, rng)
            wanted = wanted if acts is None else np.where(acts(states), wanted, usual)
            differ, heads = wanted != usual, rng.random(len(states)) < chance
            action = np.where(heads, wanted, usual)
            mixed = (chance * new + (1 - chance) * old)[np.arange(len(states)), action]
            recorded = {columns["propensity"]: mixed}
            if plan.coin.is_action:
                recorded = {
                    columns["differ"]: differ,
                    columns["coin"]: np.where(differ & heads, "candidate", "baseline"),
                    columns["propensity"]: np.where(differ, np.where(heads, chance, 1 - chance), 1),
                }
            following, reward, ended = self.advance(states, action, rng)
            day = pd.DataFrame(states, columns=list(self.state)).assign(**recorded)
            day = day.assign(episode_id=episode, step=step, action=action)
            days.append(day.assign(reward=reward, terminated=ended))
            states, episode = following[~ended], episode[~ended]
        return pd.concat(days, ignore_index=True)

    def returns(self, policy: Chances, episodes: int, seed: int, steps: int = 0) -> Floats:
        """Each episode's return, over so many steps or to the end. One seed shares the luck."""
        rng = np.random.default_rng(seed)
        states, total, weight = self.starts(episodes, rng), np.zeros(episodes), np.ones(episodes)
        to_the_end = math.ceil(math.log(NEGLIGIBLE_DISCOUNT, self.gamma)) if self.gamma else 1
        for _ in range(steps or to_the_end):
            states, reward, ended = self.advance(states, draw(policy(states), rng), rng)
            total += weight * reward
            weight *= self.gamma * ~ended
        return total


class Stock(Twins):
    """Tabular. An order brings six units overnight, and demand that finds no stock is lost."""

    gamma, steps, state, thresholds = 0.9, 25, ("stock",), (2.5, 3.5)

    def starts(self, count: int, rng: np.random.Generator) -> Floats:
        return rng.integers(11, size=(count, 1)).astype(float)

    def advance(self, states: Floats, actions: Ints, rng: np.random.Generator) -> Outcome:
        sold = np.minimum(states[:, 0], rng.poisson(2.0, len(states)))
        left = np.minimum(states[:, 0] - sold + 6 * actions, 12)
        reward = 3 * sold - 0.15 * left - 6 * actions + rng.normal(size=len(states))
        return Outcome(left[:, None], reward, np.zeros(len(states), dtype=bool))


class Machine(Twins):
    """Tabular. A service restores a machine's health, and a breakdown ends its episode."""

    gamma, steps, state, thresholds = 0.9, 30, ("health", "load"), (2.5, 4.5)

    def starts(self, count: int, rng: np.random.Generator) -> Floats:
        return rng.integers([3, 0], [10, 3], (count, 2)).astype(float)

    def advance(self, states: Floats, actions: Ints, rng: np.random.Generator) -> Outcome:
        (health, load), luck = states.T, rng.random((3, len(states)))
        worn = np.maximum(health - (luck[0] < 0.5 + 0.2 * load), 0)
        following = np.column_stack([np.where(actions, 9, worn), np.floor(3 * luck[1])])
        reward = 1 + 0.1 * health + 0.3 * load - 2 * actions + rng.normal(size=len(states))
        return Outcome(
            following, reward, luck[2] < 0.01 + 0.002 * (9 - health) ** 2 * (1 - actions)
        )


class Churn(Twins):
    """Continuous. A discount costs at once, and raises usage, which keeps a subscriber."""

    gamma, steps, state, thresholds = 0.85, 16, ("usage", "income", "mood"), (-0.8, -0.1)

    def starts(self, count: int, rng: np.random.Generator) -> Floats:
        return rng.normal(size=(count, 3))

    def advance(self, states: Floats, actions: Ints, rng: np.random.Generator) -> Outcome:
        (usage, income, mood), noise = states.T, rng.normal(size=(4, len(states)))
        following = [
            0.7 * usage + 0.6 * actions + 0.15 * np.tanh(mood) + 0.6 * noise[0],
            0.9 * income + 0.44 * noise[1],
            0.5 * mood + 0.85 * noise[2],
        ]
        reward = 2 + 0.6 * usage + 0.3 * np.sin(income) - 0.5 * actions + 0.8 * noise[3]
        leaves = rng.random(len(states)) < expit(-3.2 - 0.7 * usage - 0.5 * actions)
        return Outcome(np.column_stack(following), reward, leaves)


class Heating(Twins):
    """Continuous. The heater warms a room that should stay near 0, and the noise is skewed."""

    gamma, steps, state, thresholds = 0.8, 20, ("inside", "outside"), (-0.75, -0.3)

    def starts(self, count: int, rng: np.random.Generator) -> Floats:
        return rng.normal(size=(count, 2))

    def advance(self, states: Floats, actions: Ints, rng: np.random.Generator) -> Outcome:
        (inside, outside), noise = states.T, rng.normal(size=(2, len(states)))
        warmth = 0.7 * inside + 0.2 * outside - 0.3 + 0.9 * actions + 0.4 * noise[0]
        reward = -np.abs(warmth) - 0.15 * actions - rng.exponential(0.7, len(states))
        following = np.column_stack([warmth, 0.8 * outside + 0.6 * noise[1]])
        return Outcome(following, reward, np.zeros(len(states), dtype=bool))


class Coupons(Twins):
    """Single decisions. A coupon makes a sale likelier, most of all to those who spend little."""

    gamma, steps, state, thresholds = 0.0, 1, ("spend", "visits"), (-0.6, 0.0)

    def starts(self, count: int, rng: np.random.Generator) -> Floats:
        return rng.normal(size=(count, 2))

    def advance(self, states: Floats, actions: Ints, rng: np.random.Generator) -> Outcome:
        spend, visits = states.T
        buys = rng.random(len(states)) < expit(-1 + visits + actions * (0.9 - spend))
        return Outcome(states, buys * (10 + spend - 2 * actions), np.ones(len(states), dtype=bool))
