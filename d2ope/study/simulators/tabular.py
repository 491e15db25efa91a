"""Tasks with few enough states to be solved exactly: the toy circle and ICU-Sepsis."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from scipy.special import softmax

from d2ope.errors import InputError
from d2ope.study.simulators.base import Outcome, PolicyFunction, Task, greedy
from d2ope.util.arrays import Floats, Ints, draw


@dataclass(frozen=True)
class Tables:
    """A finite process. An episode terminates on reaching a state numbered past the last `start`.

    Attributes:
        moves: P(s' | s, a), indexed [s, a, s'], and `rewards` likewise.
        features: What the log shows of each state.
    """

    moves: Floats
    rewards: Floats
    start: Floats
    features: Floats
    logging: Floats
    gamma: float

    def visits(self, policy: Floats) -> Floats:
        """Expected discounted visits to each state (columns) from each state (rows)."""
        count = len(self.start)
        onward = np.einsum("sa,sat->st", policy, self.moves[:, :, :count])
        return np.linalg.inv(np.eye(count) - self.gamma * onward)

    def q(self, policy: Floats) -> Floats:
        immediate = np.einsum("sat,sat->sa", self.moves, self.rewards)
        values = self.visits(policy) @ (policy * immediate).sum(axis=1)
        q: Floats = immediate + self.gamma * self.moves[:, :, : len(values)] @ values
        return q

    def optimal_actions(self) -> Ints:
        """By policy iteration, from the logging policy."""
        q = self.q(self.logging)
        while True:
            improved = self.q(greedy(q.round(9)))
            if np.allclose(improved, q, rtol=0, atol=1e-9):
                best: Ints = q.round(9).argmax(axis=1)
                return best
            q = improved


class TabularTask(Task):
    def __init__(self, tables: Tables, target: Floats, steps: int) -> None:
        self.tables, self.target_table, self.steps = tables, target, steps
        self.gamma = tables.gamma
        self.columns = tuple(f"x{i}" for i in range(tables.features.shape[1]))
        # A state is recognised by the nearest projection of its features on one direction.
        self._direction = np.random.default_rng(0).normal(size=len(self.columns))
        keys = tables.features @ self._direction
        self._order = keys.argsort()
        self._borders = (keys[self._order][1:] + keys[self._order][:-1]) / 2

    def index(self, states: Floats) -> Ints:
        """The number of each state, from its features."""
        return self._order[np.searchsorted(self._borders, states @ self._direction)]

    def draw_starts(self, count: int, rng: np.random.Generator) -> Floats:
        return self.tables.features[rng.choice(len(self.tables.start), count, p=self.tables.start)]

    def advance(self, states: Floats, actions: Ints, rng: np.random.Generator) -> Outcome:
        here = self.index(states)
        there = draw(self.tables.moves[here, actions], rng)
        ended = there >= len(self.tables.start)
        following = self.tables.features[np.where(ended, here, there)]
        return Outcome(following, self.tables.rewards[here, actions, there], ended)

    def target_probabilities(self, states: Floats) -> Floats:
        return self.target_table[self.index(states)]

    def logging_probabilities(self, states: Floats) -> Floats:
        return self.tables.logging[self.index(states)]

    def true_value(self, policy: PolicyFunction | None = None) -> float:
        table = np.asarray((policy or self.target)(self._frame(self.tables.features)))
        return float(self.tables.start @ (table * self.tables.q(table)).sum(axis=1))


class Circle(TabularTask):
    """Three states on a circle. Arriving at state 0 pays 1, and the target heads for it."""

    def __init__(self, steps: int = 50) -> None:
        stay = np.eye(3)
        moves = np.stack([0.9 * np.roll(stay, turn, axis=1) + 0.1 * stay for turn in (1, -1)], 1)
        tables = Tables(
            moves=moves,
            rewards=np.broadcast_to(stay[0], moves.shape),
            start=np.full(3, 1 / 3),
            features=np.arange(3.0)[:, None],
            logging=np.full((3, 2), 0.5),
            gamma=0.95,
        )
        super().__init__(tables, np.array([[0.5, 0.5], [0, 1], [1, 0]]), steps)


class Sepsis(TabularTask):
    """ICU-Sepsis (Choudhary, Gupta and Thomas, 2024), logged under the clinicians' policy.

    The value is the chance of survival. The target multiplies the clinicians' probabilities by
    exp(`tilt` * Q), with the Q of their own policy.
    """

    def __init__(self, tilt: float = 50.0, steps: int = 500) -> None:
        tables = _sepsis_tables()
        with np.errstate(divide="ignore"):
            logits = np.log(tables.logging) + tilt * tables.q(tables.logging)
        super().__init__(tables, softmax(logits, axis=1), steps)


@cache
def _sepsis_tables() -> Tables:
    # Importing the package would load gym; only its data file is needed.
    package = find_spec("icu_sepsis")
    if package is None or package.origin is None:
        raise InputError("ICU-Sepsis needs an extra: pip install icu-sepsis.")
    living = slice(713)
    with np.load(Path(package.origin).parent / "envs" / "assets" / "dynamics.npz") as arrays:
        return Tables(
            moves=arrays["tx_mat"][living],
            rewards=arrays["r_mat"][living],
            start=arrays["d_0"][living],
            features=arrays["state_cluster_centers"][living],
            logging=arrays["expert_policy"][living],
            gamma=1.0,
        )
