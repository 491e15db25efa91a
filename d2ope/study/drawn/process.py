"""What the tabular and the continuous tasks share: rewards, endings, and the two policies."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.special import expit, softmax

from d2ope.study.drawn.traits import Traits, log_uniform
from d2ope.study.simulators.base import Outcome, greedy
from d2ope.util.arrays import Flags, Floats, Ints

Policy = Callable[[Floats], Floats]
# What the target adds to the logging policy's logits, in standard deviations of its preference.
TILTS = {"near": 0.4, "middling": 1.0, "far": 2.5}
TWIN_DIFFERS = 0.1


class Process(ABC):
    """A decision process on the variables that matter. States are arrays, one to a row.

    A subclass gives each state and action a merit, of about unit size. Rewards follow from it.
    """

    def __init__(self, traits: Traits, rng: np.random.Generator) -> None:
        self.traits = traits
        self.noise = log_uniform(0.05, 1.5, rng)
        self.skew = rng.uniform(0.5, 1.2)
        self.rarity = rng.uniform(2.0, 4.5)
        self.offset = rng.choice([0.0, 1.0, -3.0])
        self.unit = log_uniform(0.1, 100, rng)
        self.mean_length = float(np.clip(rng.uniform(0.4, 2) / (1 - traits.gamma), 3, 60))
        self.logging_sharpness = rng.choice([0.0, 0.5, 1.0, 1.5])
        self.logging_floor = rng.uniform(0.1, 0.5)
        self.logging_skill = rng.uniform(0, 0.8)
        self.target_sign = rng.choice([1, 1, 1, -1])

    @abstractmethod
    def starts(self, count: int, rng: np.random.Generator) -> Floats: ...

    @abstractmethod
    def move(self, states: Floats, actions: Ints, rng: np.random.Generator) -> Floats: ...

    @abstractmethod
    def merit(self, states: Floats) -> Floats:
        """Each state's merit, with a column for each action, as the next two methods have."""

    @abstractmethod
    def preference(self, states: Floats) -> Floats:
        """How much better each action is than the others, in standard deviations."""

    @abstractmethod
    def habit(self, states: Floats) -> Floats:
        """What else the logging policy leans to."""

    @abstractmethod
    def risk(self, states: Floats) -> Floats:
        """What each state adds to the log odds of an ending."""

    @abstractmethod
    def shown(self, states: Floats) -> dict[str, Any]:
        """The columns through which the log shows the whole of each state."""

    @abstractmethod
    def values(self, policies: Sequence[Policy], tolerances: Sequence[float]) -> Floats:
        """The first policy's value from `starts`, and then its lift over each of the others.

        Each has a standard error of at most its tolerance.
        """

    @abstractmethod
    def is_beyond(self, states: Floats, logged: Floats) -> Flags:
        """Whether each state lies outside those that were logged."""

    def value(self, policy: Policy, tolerance: float) -> float:
        return float(self.values([policy], [tolerance])[0])

    def hazard(self, states: Floats) -> Floats:
        chance: Floats = expit(self.risk(states) - np.log(self.mean_length - 1))
        return chance * self.traits.terminates

    def mean_reward(self, states: Floats) -> Floats:
        """The expected reward in each state, with a column for each action."""
        merit, kind = self.merit(states), self.traits.rewards
        mean: Floats
        if kind == "dense":
            mean = merit + self.offset
        elif kind == "sparse":
            mean = expit(1.5 * merit - self.rarity)
        elif kind == "skewed":
            mean = np.exp(0.6 * merit.clip(-3, 3))
        else:
            mean = self.hazard(states)[:, None] * expit(2 * merit)
        return self.unit * mean

    def advance(self, states: Floats, actions: Ints, rng: np.random.Generator) -> Outcome:
        count, kind, hazard = len(states), self.traits.rewards, self.hazard(states)
        mean = self.mean_reward(states)[np.arange(count), actions] / self.unit
        ended = rng.random(count) < hazard
        if kind == "dense":
            reward = mean + self.noise * rng.normal(size=count)
        elif kind == "sparse":
            reward = rng.random(count) < mean
        elif kind == "skewed":
            reward = mean * rng.lognormal(-(self.skew**2) / 2, self.skew, count)
        else:
            reward = ended & (rng.random(count) * hazard < mean)
        return Outcome(self.move(states, actions, rng), self.unit * reward, ended)

    def logging(self, states: Floats) -> Floats:
        return self._logging(states, self.preference(states))

    def target(self, states: Floats) -> Floats:
        preference = self.preference(states)
        if self.traits.distance == "greedy":
            return greedy(self.target_sign * preference)
        tilt = self.target_sign * TILTS[self.traits.distance] * preference
        tilted: Floats = softmax(np.log(self._logging(states, preference)) + tilt, axis=1)
        return tilted

    def twin(self, logged: Floats) -> Policy:
        """The target, but for one region of the states, where it takes its second choice.

        The region is sized so that they differ in about a tenth of the decisions at `logged`.
        """

        def second_choice(states: Floats) -> Floats:
            ranks = np.argsort(self.target_sign * self.preference(states), axis=1)
            chosen: Floats = np.eye(self.traits.actions)[ranks[:, -2]]
            return chosen

        apart = np.abs(second_choice(logged) - self.target(logged)).sum(axis=1) / 2
        edges, place = np.unique(self.habit(logged)[:, 0], return_inverse=True)
        changed = np.bincount(place, apart).cumsum() / len(logged)
        edge = edges[np.abs(changed - TWIN_DIFFERS).argmin()]

        def policy(states: Floats) -> Floats:
            probabilities, inside = self.target(states), self.habit(states)[:, 0] <= edge
            probabilities[inside] = second_choice(states[inside])
            return probabilities

        return policy

    def _logging(self, states: Floats, preference: Floats) -> Floats:
        leaning = self.logging_skill * preference + (1 - self.logging_skill) * self.habit(states)
        chosen = softmax(self.logging_sharpness * leaning, axis=1)
        mixed: Floats = (1 - self.logging_floor) * chosen + self.logging_floor / self.traits.actions
        return mixed


def centred(by_action: Floats) -> Floats:
    differences: Floats = by_action - by_action.mean(axis=1, keepdims=True)
    return differences
