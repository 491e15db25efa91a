"""One drawn task, and its one log."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from d2ope.study.drawn.continuous import ContinuousProcess
from d2ope.study.drawn.process import Policy, Process
from d2ope.study.drawn.tabular import TabularProcess
from d2ope.study.drawn.traits import Traits
from d2ope.study.simulators.base import roll_out
from d2ope.util.arrays import Floats, Ints


class DrawnTask:
    """The seed fixes everything: the traits, the process, the two policies and the log.

    Attributes:
        log: The target's probabilities are its `pi_*` columns, and its twin's are `twin_*`.
        state: Its state columns, and `idle` those among them that are only noise.
    """

    def __init__(self, seed: int, scale: int = 1) -> None:
        """`scale` gives the same task with that many times the rows."""
        rng, extra = np.random.default_rng([seed, 13]), np.random.default_rng([seed, 15])
        self.traits = Traits.draw(rng).perhaps_slow(extra)
        self.gamma = self.traits.gamma
        self.process: Process = (TabularProcess if self.traits.tabular else ContinuousProcess)(
            self.traits, rng
        )
        self.twin = self.process.twin(self._episodes(self.process.logging, 200, extra)[1])
        # A trial run finds how many episodes give about that many rows.
        length = len(self._episodes(self.process.logging, 200, rng)[0]) / 200
        episodes = round(scale * self.traits.rows / length)
        decisions, states = self._episodes(self.process.logging, episodes, rng)
        self.logged_states = states
        shown = self.process.shown(states)
        self.idle: dict[str, IdleColumn] = {}
        idle = _idle_columns(
            self.traits.columns - len(shown), decisions["episode_id"].to_numpy(), rng
        )
        for at, (column, values) in enumerate(idle):
            self.idle[f"idle{at}"], shown[f"idle{at}"] = column, values
        target = pd.DataFrame(self.process.target(states)).add_prefix("pi_")
        twin = pd.DataFrame(self.twin(states)).add_prefix("twin_")
        self.state = list(shown)
        self.log = pd.concat([decisions, pd.DataFrame(shown), target, twin], axis=1)
        if not self.traits.propensities:
            self.log = self.log.drop(columns="propensity")

    def true_value(self, tolerance: float) -> float:
        """Exact, or with a standard error of at most `tolerance`."""
        return self.process.value(self.process.target, tolerance)

    def logging_value(self, tolerance: float) -> float:
        return self.process.value(self.process.logging, tolerance)

    def true_value_and_lifts(self, tolerances: Sequence[float]) -> Floats:
        """The target's value, and its lifts over the logging policy and over its twin."""
        return self.process.values(
            [self.process.target, self.process.logging, self.twin], tolerances
        )

    def share_beyond_log(self) -> float:
        """The share of the target's discounted visits outside the range of the log's states."""
        steps = math.ceil(5 / (1 - self.gamma)) if self.gamma else 1
        visits, states = self._episodes(self.process.target, 200, np.random.default_rng(0), steps)
        beyond = self.process.is_beyond(states, self.logged_states)
        return float(np.average(beyond, weights=self.gamma ** visits["step"].to_numpy()))

    def _episodes(
        self, policy: Policy, count: int, rng: np.random.Generator, steps: int | None = None
    ) -> tuple[pd.DataFrame, Floats]:
        starts = self.process.starts(count, rng)
        return roll_out(starts, policy, self.process.advance, steps or self.traits.steps, rng)


class IdleColumn(NamedTuple):
    """Noise that is fresh at each step or fixed for the episode, as numbers or as categories."""

    is_fixed: bool
    levels: int
    is_skewed: bool

    def values(self, normal: Floats, rng: np.random.Generator) -> np.ndarray:
        """One for each of some standard normal draws."""
        if self.levels:
            return np.char.add("c", rng.integers(self.levels, size=len(normal)).astype(str))
        return np.exp(normal) if self.is_skewed else normal


def _idle_columns(
    count: int, episode: Ints, rng: np.random.Generator
) -> Iterator[tuple[IdleColumn, np.ndarray]]:
    for _ in range(count):
        is_fixed = rng.random() < 0.25
        owner = episode if is_fixed else np.arange(len(episode))
        kind, normal = rng.random(), rng.normal(size=owner.max() + 1)
        column = IdleColumn(is_fixed, int(rng.integers(2, 13)) if kind < 0.2 else 0, kind < 0.35)
        yield column, column.values(normal, rng)[owner]
