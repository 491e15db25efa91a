"""Learners and simulators as a user of version 0.1.0 wrote them. They must run as they are."""

import numpy as np

from d2ope.data import Floats, Sample
from d2ope.nuisance import Towers
from d2ope.nuisance.protocols import Learners
from d2ope.study.simulators import Circle, Simulator
from d2ope.study.simulators.base import Outcome, Task


class Plain:
    """A constant Q, the ratio of probabilities for ω, and a τ of width 1."""

    def __init__(self, level=0.0):
        self.level = level

    def fit(self, sample: Sample, seed: int):
        assert isinstance(sample, Sample)
        assert len(sample.states.to_pandas()) == len(sample.policy)
        half = sample.subset(np.arange(len(sample) // 2), np.arange(len(sample.start)))
        return Plain(half.reward.mean() / (1 - sample.gamma))

    def values(self, sample: Sample) -> Floats:
        return np.full(sample.policy.shape, self.level)

    def weights(self, sample: Sample) -> Floats:
        return sample.target_probability / sample.propensity / (1 - sample.gamma)

    def towers(self, sample: Sample) -> Towers:
        ones = np.ones((len(sample), 1))
        return Towers(self.weights(sample)[:, None], ones, np.ones((len(sample.states), 1)))


class Coins(Task):
    """Action 1 pays 1, and the state is noise."""

    gamma, steps, columns = 0.5, 10, ("x",)

    def draw_starts(self, count, rng):
        return rng.normal(size=(count, 1))

    def advance(self, states, actions, rng):
        reward = actions + rng.normal(size=len(states))
        return Outcome(self.draw_starts(len(states), rng), reward, np.zeros(len(states), bool))

    def target_probabilities(self, states):
        return np.tile([0.2, 0.8], (len(states), 1))

    def logging_probabilities(self, states):
        return np.full((len(states), 2), 0.5)

    def true_value(self, policy=None):
        return 2 * (policy or self.target)(self._frame(np.zeros((1, 1))))[0, 1]

    def learners(self, episodes, seed):
        return Learners(q=Plain(), omega=Plain(), tau=Plain())


def short_circle() -> Simulator:
    return Circle(steps=20)
