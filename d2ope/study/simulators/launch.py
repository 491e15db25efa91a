"""A dated log in whose course one rule takes the place of another."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from d2ope.util.arrays import Floats

FIRST_DAY = pd.Timestamp("2025-01-01")


@dataclass(frozen=True)
class Threshold:
    """Takes action 1 where `usage` is below `limit`, but for a share `explores` of coin flips."""

    limit: float
    explores: float = 0.0

    def chance(self, usage: Floats) -> Floats:
        return (1 - self.explores) * (usage < self.limit) + self.explores / 2

    @property
    def spec(self) -> str:
        """The rule as a policy spec, without its exploring."""
        return f"sql:if(usage < {self.limit}, 1, 0)"


@dataclass(frozen=True)
class Launch:
    """Customers arrive each day, and get one decision a day. An offer pays where usage is low.

    Attributes:
        day: That of the launch, counted from 0. Customers under way then change rules too.
        steps: How long a customer is logged, unless they leave, with chance `leaving` a day.
        shift: What each reward gains from the day `shift_day` on, which is by default the launch's.
    """

    old: Threshold = Threshold(-1.0, 0.5)
    new: Threshold = Threshold(0.3)
    day: int = 20
    arrivals: int = 100
    steps: int = 1
    leaving: float = 0.0
    shift: float = 0.0
    shift_day: int | None = None

    @property
    def since(self) -> str:
        return f"{FIRST_DAY + pd.Timedelta(days=self.day):%Y-%m-%d}"

    def log(self, days: int, seed: int, arriving_days: int | None = None) -> pd.DataFrame:
        """The first `days` days. With the same seed, a longer log begins with a shorter one."""
        arriving = range(min(days, arriving_days or days))
        rows = pd.concat([self._cohort(day, self.arrivals, seed) for day in arriving])
        return rows[rows.day < FIRST_DAY + pd.Timedelta(days=days)].reset_index(drop=True)

    def true_value(self, gamma: float, steps: int | None = None) -> float:
        """The new rule's, without the shift, by rollouts of `steps` steps or as many as matter."""
        steps = steps or (1 if gamma == 0 else int(np.log(1e-3) / np.log(gamma)))
        live = Launch(new=self.new, day=0, steps=steps, leaving=self.leaving)
        rows = live._cohort(0, 50_000, seed=0)
        return float((rows.reward * gamma**rows.step).sum() / 50_000)

    def _cohort(self, first_day: int, size: int, seed: int) -> pd.DataFrame:
        rng, days = np.random.default_rng([seed, first_day]), []
        usage, tenure, is_here = rng.normal(size=size), rng.random(size), np.ones(size, dtype=bool)
        for step, day in enumerate(range(first_day, first_day + self.steps)):
            chance = (self.new if day >= self.day else self.old).chance(usage)
            action = (rng.random(size) < chance).astype(int)
            shift = self.shift * (day >= (self.day if self.shift_day is None else self.shift_day))
            mean = 1 + 0.5 * usage + tenure**2 + action * (0.4 - 0.8 * usage) + shift
            leaves = rng.random(size) < self.leaving
            columns = {
                "episode_id": first_day * size + np.arange(size),
                "step": step,
                "day": FIRST_DAY + pd.Timedelta(days=day),
                "usage": usage,
                "tenure": tenure,
                "action": action,
                "propensity": np.where(action == 1, chance, 1 - chance),
                "reward": mean + rng.normal(size=size),
                "terminated": leaves,
            }
            days.append(pd.DataFrame(columns)[is_here])
            usage, is_here = (
                0.6 * usage + 0.4 * action + 0.7 * rng.normal(size=size),
                is_here & ~leaves,
            )
        return pd.concat(days)
