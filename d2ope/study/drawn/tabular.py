"""A drawn task on a grid of states, whose values are solved exactly."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter

from d2ope.study.drawn.process import Policy, Process, centred
from d2ope.study.drawn.traits import Traits
from d2ope.util.arrays import Flags, Floats, Ints, draw


class TabularProcess(Process):
    """A state is its number. The log shows its place on the grid, or else a label."""

    def __init__(self, traits: Traits, rng: np.random.Generator) -> None:
        super().__init__(traits, rng)
        self.shape = int(rng.integers(3, 13)), int(rng.integers(2, 11))
        self.places = np.indices(self.shape).reshape(2, -1).T
        self.every = np.arange(len(self.places), dtype=float)[:, None]
        self.moves = self._draw_moves(rng)
        self.start = rng.dirichlet(np.full(len(self.places), rng.choice([0.1, 3.0])))
        self._merit = self._field(1, rng) + rng.uniform(0.2, 0.8) * self._field(traits.actions, rng)
        self._habit, self._risk = self._field(traits.actions, rng), 0.7 * self._field(1, rng)[:, 0]
        advantage = centred(self.q(np.full(self._merit.shape, 1 / traits.actions)))
        self._preference = advantage / advantage.std()

    def starts(self, count: int, rng: np.random.Generator) -> Floats:
        return self.every[rng.choice(len(self.start), count, p=self.start)]

    def move(self, states: Floats, actions: Ints, rng: np.random.Generator) -> Floats:
        return self.every[draw(self.moves[_numbers(states), actions], rng)]

    def merit(self, states: Floats) -> Floats:
        return self._merit[_numbers(states)]

    def preference(self, states: Floats) -> Floats:
        preference: Floats = self._preference[_numbers(states)]
        return preference

    def habit(self, states: Floats) -> Floats:
        return self._habit[_numbers(states)]

    def risk(self, states: Floats) -> Floats:
        return self._risk[_numbers(states)]

    def shown(self, states: Floats) -> dict[str, Any]:
        numbers = _numbers(states)
        if self.traits.categorical:
            return {"place": np.char.add("p", numbers.astype(str))}
        return {"row": self.places[numbers, 0], "column": self.places[numbers, 1]}

    def values(self, policies: Sequence[Policy], tolerances: Sequence[float]) -> Floats:
        tables = [policy(self.every) for policy in policies]
        exact = np.array([self.start @ (table * self.q(table)).sum(axis=1) for table in tables])
        return np.append(exact[0], exact[0] - exact[1:])

    def is_beyond(self, states: Floats, logged: Floats) -> Flags:
        return ~np.isin(_numbers(states), _numbers(logged))

    def q(self, table: Floats) -> Floats:
        """`table` has a policy's probabilities in every state."""
        (onward, system), rewards = self._flows(table), self.mean_reward(self.every)
        q: Floats = rewards + onward @ np.linalg.solve(system, (table * rewards).sum(axis=1))
        return q

    def visits(self, table: Floats) -> Floats:
        """The expected discounted visits to each state."""
        return np.linalg.solve(self._flows(table)[1].T, self.start)

    def _flows(self, table: Floats) -> tuple[Floats, Floats]:
        """γ P(s' | s, a), and I less its mean under the policy."""
        onward = self.traits.gamma * (1 - self.hazard(self.every))[:, None, None] * self.moves
        return onward, np.eye(len(table)) - np.einsum("sa,sat->st", table, onward)

    def _field(self, count: int, rng: np.random.Generator) -> Floats:
        """`count` random functions of the state. Thresholded tasks have no smooth ones."""
        blur = 0 if self.traits.dynamics == "thresholded" else 1.2
        field = gaussian_filter(rng.normal(size=(*self.shape, count)), (blur, blur, 0))
        standardised: Floats = (field - field.mean()) / field.std()
        return standardised.reshape(-1, count)

    def _draw_moves(self, rng: np.random.Generator) -> Floats:
        """Each action heads some way on the grid. Thresholded tasks also have trapdoors."""
        count, kind = len(self.places), self.traits.dynamics
        angles = rng.uniform(0, 2 * np.pi) + np.linspace(0, 2 * np.pi, self.traits.actions, False)
        aims = self.places[:, None] + np.column_stack([np.cos(angles), np.sin(angles)])
        if kind == "thresholded":
            trapdoors = rng.random(aims.shape[:2]) < 0.25
            aims[trapdoors] = self.places[rng.integers(count, size=trapdoors.sum())]
        squares = np.sum((aims[:, :, None] - self.places) ** 2, axis=3)
        width = 0.05 if kind == "nearly deterministic" else rng.uniform(0.6, 1.5)
        moves = np.exp((squares.min(axis=2, keepdims=True) - squares) / (2 * width**2))
        slip = rng.uniform(0.01, 0.05)
        mixed: Floats = (1 - slip) * moves / moves.sum(axis=2, keepdims=True) + slip / count
        return mixed


def _numbers(states: Floats) -> Ints:
    return states[:, 0].astype(np.int64)
