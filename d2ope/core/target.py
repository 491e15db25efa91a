"""What is valued, and all that the estimator asks of its policy π. No other module indexes π."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from d2ope.core.totals import Region
from d2ope.core.transitions import Sample
from d2ope.util.arrays import Floats, Ints, draw

EVERY_STATE = slice(None)


class OnlyIn(NamedTuple):
    """Confines a policy to one of the groups of `explain`. The baseline acts in the others."""

    region: Region
    baseline: str


class Target(NamedTuple):
    """What one estimate is of. None stands for the reward, all the starts and all the states."""

    outcome: str | None
    policy: str
    segment: str | None = None
    only_in: OnlyIn | None = None

    @property
    def overall(self) -> Target:
        return self._replace(segment=None)

    @property
    def in_reward(self) -> Target:
        return self._replace(outcome=None)


def target_distribution(sample: Sample, states: Ints | slice = EVERY_STATE) -> Floats:
    """π(· | s), with a row for each of `states`."""
    return sample.policy[states]


def target_mean(sample: Sample, values: Floats, states: Ints | slice = EVERY_STATE) -> Floats:
    """f̄(s) = Σₐ π(a | s) f(s, a). `values` is indexed [state, action], and may have more axes."""
    mean: Floats = np.einsum("sa,sa...->s...", target_distribution(sample, states), values)
    return mean


def chance_of_repeating(sample: Sample) -> Floats:
    """π(a | s') for the logged action of each row."""
    return sample.policy[sample.next_state, sample.action]


def departure_from_target(sample: Sample, rows: slice) -> Floats:
    """1[a = a_j] - π(a | s_j). Its product with f(s_j, ·) is the advantage f(x_j) - f̄(s_j)."""
    departure = -target_distribution(sample, sample.state[rows])
    departure[np.arange(len(departure)), sample.action[rows]] += 1
    return departure


def draw_target_actions(sample: Sample, states: Ints, rng: np.random.Generator) -> Ints:
    return draw(target_distribution(sample, states), rng)
