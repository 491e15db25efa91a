"""One drawn task, and its one log."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from d2ope.study.drawn.continuous import ContinuousProcess
from d2ope.study.drawn.process import Process
from d2ope.study.drawn.tabular import TabularProcess
from d2ope.study.drawn.traits import Traits
from d2ope.study.simulators.base import roll_out
from d2ope.util.arrays import Floats, Ints


class DrawnTask:
    """The seed fixes everything: the traits, the process, the two policies and the log.

    Attributes:
        log: The target's probabilities are its `pi_*` columns.
        state: Its state columns.
    """

    def __init__(self, seed: int) -> None:
        rng = np.random.default_rng([seed, 13])
        self.traits = Traits.draw(rng)
        self.gamma = self.traits.gamma
        self.process: Process = (TabularProcess if self.traits.tabular else ContinuousProcess)(
            self.traits, rng
        )
        decisions, states = self._decisions(rng)
        shown = self.process.shown(states)
        shown |= _idle_columns(
            self.traits.columns - len(shown), decisions["episode_id"].to_numpy(), rng
        )
        target = pd.DataFrame(self.process.target(states)).add_prefix("pi_")
        self.state = list(shown)
        self.log = pd.concat([decisions, pd.DataFrame(shown), target], axis=1)
        if not self.traits.propensities:
            self.log = self.log.drop(columns="propensity")

    def true_value(self, tolerance: float) -> float:
        """Exact, or with a standard error of at most `tolerance`."""
        return self.process.value(self.process.target, tolerance)

    def logging_value(self, tolerance: float) -> float:
        return self.process.value(self.process.logging, tolerance)

    def _decisions(self, rng: np.random.Generator) -> tuple[pd.DataFrame, Floats]:
        """About `rows` rows. A trial run finds how many episodes that takes."""
        process, traits = self.process, self.traits

        def episodes(count: int) -> tuple[pd.DataFrame, Floats]:
            return roll_out(
                process.starts(count, rng), process.logging, process.advance, traits.steps, rng
            )

        return episodes(round(traits.rows * 200 / len(episodes(200)[0])))


def _idle_columns(count: int, episode: Ints, rng: np.random.Generator) -> dict[str, Any]:
    """Noise that is fresh at each step or fixed for the episode, as numbers or as categories."""
    columns = {}
    for at in range(count):
        owner = episode if rng.random() < 0.25 else np.arange(len(episode))
        kind, size = rng.random(), owner.max() + 1
        values: np.ndarray = rng.normal(size=size)
        if kind < 0.2:
            values = np.char.add("c", rng.integers(rng.integers(2, 13), size=size).astype(str))
        elif kind < 0.35:
            values = np.exp(values)
        columns[f"idle{at}"] = values[owner]
    return columns
