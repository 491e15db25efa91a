"""An A/B test that is far shorter than its effect takes to build up."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
from scipy.special import expit

from d2ope.util.arrays import Floats, Ints

Fading = Literal["never", "to half", "away"]
ROLLOUTS = 400_000
ROLLOUT_STEPS = 80


@dataclass(frozen=True)
class ShortTest:
    """Each customer keeps one arm. The new one earns a little at once, and slowly raises usage.

    Attributes:
        share: That of the customers who get the new arm.
        fades: Whether all that the new arm does wears off, unseen by the state. It is at half by
            the third step and stays there, or it halves every three steps.
    """

    share: float = 0.5
    fades: Fading = "never"
    steps: int = 6
    gamma = 0.9

    @property
    def state(self) -> list[str]:
        return ["usage", "is_loyal"]

    def reference(self) -> None:
        return None

    def target(self, states: pd.DataFrame) -> Floats:
        return np.tile([0.0, 1.0], (len(states), 1))

    def log(self, episodes: int, seed: int) -> pd.DataFrame:
        rng = np.random.default_rng(seed)
        arm = (rng.random(episodes) < self.share).astype(np.int64)
        log = pd.concat(self._run(arm, self.steps, rng), ignore_index=True)
        return log.assign(propensity=np.where(log["action"], self.share, 1 - self.share))

    def true_value(self, arm: int = 1) -> float:
        """Both arms meet the same luck, so that their difference is precise too."""
        rounds = self._run(np.full(ROLLOUTS, arm), ROLLOUT_STEPS, np.random.default_rng(1))
        earned = [self.gamma**step * rows["reward"].sum() for step, rows in enumerate(rounds)]
        return float(sum(earned)) / ROLLOUTS

    def logging_value(self) -> float:
        return self.share * self.true_value(1) + (1 - self.share) * self.true_value(0)

    def _run(self, arm: Ints, steps: int, rng: np.random.Generator) -> Iterator[pd.DataFrame]:
        count = len(arm)
        usage, is_loyal = rng.normal(size=count), rng.random(count) < 0.3
        is_active = np.ones(count, dtype=bool)
        for step in range(steps):
            effect, noise = arm * self._strength(step), rng.normal(size=(2, count))
            leaves = rng.random(count) < expit(-3.5 - 0.4 * usage - is_loyal)
            earned = 1 + 0.6 * usage + 0.4 * np.tanh(usage) + 0.5 * is_loyal + 0.2 * effect
            rows = {"usage": usage, "is_loyal": is_loyal, "action": arm, "terminated": leaves}
            everyone = pd.DataFrame({"episode_id": np.arange(count), "step": step, **rows})
            yield everyone.assign(reward=earned + noise[0])[is_active]
            usage, is_active = 0.75 * usage + 0.25 * effect + 0.65 * noise[1], is_active & ~leaves

    def _strength(self, step: int) -> float:
        if self.fades == "to half":
            return max(0.5, 1 - step / 4)
        return float(0.5 ** (step / 3)) if self.fades == "away" else 1.0
