"""A drawn task on a few real variables, and perhaps a category, valued by rollouts."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from d2ope.study.drawn.process import Policy, Process, centred
from d2ope.study.drawn.traits import Traits, log_uniform
from d2ope.util.arrays import Flags, Floats, Ints

ROLLOUTS_AT_ONCE = 2000
# Below this discount a rollout ends by chance instead, which is unbiased and much quicker.
ROULETTE = 0.1


class RandomFunction:
    """A small random network of the variables, plus an effect for each level of the category."""

    def __init__(
        self, inputs: int, outputs: int, levels: int, steps: bool, rng: np.random.Generator
    ) -> None:
        self.steps, width = steps, 6
        self.first = rng.normal(0, rng.uniform(0.7, 1.6) / inputs**0.5, (inputs, width))
        self.shift = rng.normal(0, 0.8, width)
        self.last = rng.normal(0, 1.2 / width**0.5, (width, outputs))
        self.linear = rng.normal(0, 0.4 / inputs**0.5, (inputs, outputs))
        self.of_level = rng.normal(0, 0.6 * (levels > 1), (levels, outputs))

    def __call__(self, variables: Floats, level: Ints) -> Floats:
        inner = variables @ self.first + self.shift
        hidden = 0.7 * np.sign(inner) if self.steps else np.sin(inner)
        outputs: Floats = hidden @ self.last + variables @ self.linear + self.of_level[level]
        return outputs


class ContinuousProcess(Process):
    """The variables turn and decay, bent by a random function and pushed by the action.

    A state is the variables, then the level of a category that stays the same all episode.
    """

    def __init__(self, traits: Traits, rng: np.random.Generator) -> None:
        super().__init__(traits, rng)
        self.size = size = int(rng.integers(1, min(6, traits.columns - traits.categorical) + 1))
        self.levels = round(log_uniform(2, 100, rng)) if traits.categorical else 1
        self.level_shares = rng.dirichlet(np.full(self.levels, 3.0))

        def function(outputs: int) -> RandomFunction:
            return RandomFunction(size, outputs, self.levels, traits.dynamics == "thresholded", rng)

        self._bend, self._of_state, self._risk = function(size), function(1), function(1)
        self._of_action, self._habit = function(traits.actions), function(traits.actions)
        self._action_effect = rng.uniform(0.1, 0.7)
        self._memory = 1 - log_uniform(0.05, 0.6, rng)
        twist = rng.normal(0, 0.15, (size, size))
        self._turn = np.linalg.solve(np.eye(size) + twist - twist.T, np.eye(size) - twist + twist.T)
        shock = math.sqrt(1 - self._memory**2)
        is_quiet = traits.dynamics == "nearly deterministic"
        self._shock = shock * (0.03 if is_quiet else rng.uniform(0.4, 1.0))
        push = math.sqrt((1 - self._memory) * shock) * rng.uniform(0.3, 1.0)
        self._push = push * centred(rng.normal(size=(size, traits.actions))).T
        self._start = rng.normal(0, 0.5, size), rng.uniform(0.3, 1.2)
        self._scales = np.exp(rng.normal(0, 2, size))
        self._is_skewed = rng.random(size) < 0.2
        self._lean = np.zeros(traits.actions)
        if traits.slow:
            self._slow_down(rng)
        self._spread = 1.0
        self._spread = float((self.preference(self.starts(500, rng)) - self._lean).std())

    def _slow_down(self, rng: np.random.Generator) -> None:
        """The log's pushes mostly cancel. The target favours one action, whose pushes add up."""
        self._memory = 1 - log_uniform(0.04, 0.15, rng)
        self._shock = math.sqrt(1 - self._memory**2) * log_uniform(0.03, 0.25, rng)
        self._turn = np.eye(self.size)
        reach = rng.uniform(1.5, 3.5) / np.linalg.norm(self._push[0])
        self._push *= (1 - self._memory) * reach
        self._start = self._start[0], 0.3 * self._start[1]
        self._lean[0] = self.target_sign * rng.uniform(3, 6)
        self.logging_skill, self.logging_sharpness = 0.0, min(self.logging_sharpness, 0.5)

    def starts(self, count: int, rng: np.random.Generator) -> Floats:
        variables = rng.normal(*self._start, (count, self.size))
        return np.column_stack([variables, rng.choice(self.levels, count, p=self.level_shares)])

    def move(self, states: Floats, actions: Ints, rng: np.random.Generator) -> Floats:
        return self._moved(states, actions, rng.normal(0, self._shock, (len(states), self.size)))

    def _moved(self, states: Floats, actions: Ints, shocks: Floats) -> Floats:
        return np.column_stack([self._drift(states) + self._push[actions] + shocks, states[:, -1]])

    def merit(self, states: Floats) -> Floats:
        return self._of_state(*_parts(states)) + self._action_effect * self._of_action(
            *_parts(states)
        )

    def preference(self, states: Floats) -> Floats:
        """The action's merit, and that of where it leads for as long as the push would last."""
        actions, gamma = self.traits.actions, self.traits.gamma
        ahead = (self._drift(states)[:, None] + self._push).reshape(-1, self.size)
        later = self._of_state(ahead, np.repeat(_parts(states)[1], actions)).reshape(-1, actions)
        now = self._action_effect * self._of_action(*_parts(states))
        return centred(now + gamma / (1 - gamma * self._memory) * later) / self._spread + self._lean

    def habit(self, states: Floats) -> Floats:
        return self._habit(*_parts(states))

    def risk(self, states: Floats) -> Floats:
        return 0.7 * self._risk(*_parts(states))[:, 0]

    def shown(self, states: Floats) -> dict[str, Any]:
        variables, level = _parts(states)
        columns = self._scales * np.where(self._is_skewed, np.exp(0.7 * variables), variables)
        named: dict[str, Any] = {f"x{at}": column for at, column in enumerate(columns.T)}
        return named | ({"kind": np.char.add("k", level.astype(str))} if self.levels > 1 else {})

    def is_beyond(self, states: Floats, logged: Floats) -> Flags:
        variables, seen = _parts(states)[0], _parts(logged)[0]
        beyond: Flags = ((variables < seen.min(axis=0)) | (variables > seen.max(axis=0))).any(
            axis=1
        )
        return beyond

    def values(self, policies: Sequence[Policy], tolerances: Sequence[float]) -> Floats:
        rng, found = np.random.default_rng(0), [np.zeros(0) for _ in policies]
        lacking = np.full(len(policies), float(ROLLOUTS_AT_ONCE))
        while (lacking > 0).any():
            others = [at for at in range(1, len(policies)) if lacking[at] > 0]
            count = int(min(1.1 * lacking.max() + 100, 3 * ROLLOUTS_AT_ONCE))
            first, *rest = self._returns([policies[at] for at in (0, *others)], count, rng)
            found[0] = np.append(found[0], first)
            for at, returns in zip(others, rest, strict=True):
                found[at] = np.append(found[at], first - returns)
            needed = np.array([one.var() for one in found]) / np.square(tolerances)
            lacking = needed - [len(one) for one in found]
        return np.array([one.mean() for one in found])

    def _returns(self, policies: Sequence[Policy], count: int, rng: np.random.Generator) -> Floats:
        """A row for each policy. They meet the same random numbers, which then cancel in a lift.

        Rewards and endings are averaged over exactly, so only the path is random.
        """
        states, running = [self.starts(count, rng)] * len(policies), np.arange(count)
        total, weight = np.zeros((len(policies), count)), np.ones((len(policies), count))
        while len(running):
            choice = rng.random((len(running), 1))
            shocks = rng.normal(0, self._shock, (len(running), self.size))
            for at, (policy, here) in enumerate(zip(policies, states, strict=True)):
                probabilities = policy(here)
                total[at, running] += weight[at] * (probabilities * self.mean_reward(here)).sum(1)
                weight[at] *= self.traits.gamma * (1 - self.hazard(here))
                actions = (probabilities.cumsum(axis=1)[:, :-1] <= choice).sum(axis=1)
                states[at] = self._moved(here, actions, shocks)
            chance = np.minimum(1, weight.max(axis=0) / ROULETTE)
            kept = rng.random(len(running)) < chance
            running, weight = running[kept], weight[:, kept] / chance[kept]
            states = [here[kept] for here in states]
        return total

    def _drift(self, states: Floats) -> Floats:
        variables, level = _parts(states)
        bend = np.tanh(self._bend(variables, level))
        drift: Floats = self._memory * variables @ self._turn + (1 - self._memory) * bend
        return drift


def _parts(states: Floats) -> tuple[Floats, Ints]:
    return states[:, :-1], states[:, -1].astype(np.int64)
