"""Nuisances that are exact, or wrong on purpose, to show what debiasing can mend."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from d2ope.core.target import target_mean
from d2ope.core.transitions import Sample
from d2ope.nuisance import Towers
from d2ope.nuisance.protocols import Learners
from d2ope.study.simulators import Circle, Diabetes
from d2ope.study.simulators.tabular import TabularTask
from d2ope.util.arrays import Floats, Ints


@dataclass(frozen=True)
class TabularNuisances:
    """Q, w and t as tables. It is the learner and the model of all three, and learns nothing.

    Attributes:
        t: Indexed [s, a, s0, a0].
    """

    task: TabularTask
    q: Floats
    w: Floats
    t: Floats

    @classmethod
    def exact(cls, task: TabularTask, rows: Floats) -> Self:
        """`rows[s, a]` is the share of the log's rows at that state and action."""
        tables, target = task.tables, task.target_table
        states, actions = target.shape
        visits = tables.visits(target)
        later = tables.gamma * np.einsum(
            "xyn,ns,sa->saxy", tables.moves[:, :, :states], visits, target
        )
        t = (np.eye(states * actions).reshape(later.shape) + later) / rows[:, :, None, None]
        return cls(task, tables.q(target), (tables.start @ visits)[:, None] * target / rows, t)

    def learners(self) -> Learners:
        return Learners(q=self, omega=self, tau=self)

    def fit(self, sample: Sample, seed: int) -> Self:
        return self

    def values(self, sample: Sample) -> Floats:
        return self.q[self._index(sample)]

    def weights(self, sample: Sample) -> Floats:
        return self.w[self._index(sample)[sample.state], sample.action]

    def towers(self, sample: Sample) -> Towers:
        index, width = self._index(sample), self.q.size
        flags = np.eye(width).reshape(*self.q.shape, width)
        at = index[sample.state], sample.action
        v_mean = target_mean(sample, flags[index])
        return Towers(self.t[at].reshape(-1, width), flags[at], v_mean)

    def _index(self, sample: Sample) -> Ints:
        states = sample.states
        scale, centre = np.transpose([(one.scale, one.centre) for one in states.columns])
        return self.task.index(states.values * scale + centre)


class NoisyCircle(Circle):
    """The circle with exact nuisances plus fresh noise in each run, shrinking as episodes^-1/4."""

    def __init__(self, q_noise: float = 5.0, ratio_noise: float = 0.15) -> None:
        super().__init__()
        self.q_noise, self.ratio_noise = q_noise, ratio_noise

    def learners(self, episodes: int, seed: int) -> Learners:
        rng, shrink = np.random.default_rng([seed, 1]), episodes**-0.25
        exact = TabularNuisances.exact(self, np.full((3, 2), 1 / 6))
        horizon = 1 / (1 - self.gamma)

        def noisy(ratio: Floats) -> Floats:
            ratio = ratio + horizon * rng.normal(0, self.ratio_noise * shrink, ratio.shape)
            renormalised: Floats = horizon * ratio / ratio.mean(axis=(0, 1))
            return renormalised

        q = exact.q + rng.normal(0, self.q_noise * shrink, exact.q.shape)
        return replace(exact, q=q, w=noisy(exact.w), t=noisy(exact.t)).learners()


class ConstantOmega:
    """ω = 1, as if the target went just where the log does."""

    def fit(self, sample: Sample, seed: int) -> Self:
        return self

    def weights(self, sample: Sample) -> Floats:
        return np.full(len(sample), 1 / (1 - sample.gamma))


class DiabetesWithConstantOmega(Diabetes):
    def learners(self, episodes: int, seed: int) -> Learners:
        return Learners(omega=ConstantOmega())
