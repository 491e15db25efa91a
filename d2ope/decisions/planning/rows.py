"""What a plan reads of each row, from the models that never saw it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from d2ope.core.target import target_distribution
from d2ope.core.transitions import Sample, Transitions
from d2ope.estimator.chain import influence_on_mean
from d2ope.estimator.row_sums import effective_count
from d2ope.estimator.sums import Models, terms
from d2ope.nuisance.features.basis import Basis
from d2ope.nuisance.omega import on_basis
from d2ope.nuisance.propensities.ratios import action_ratio
from d2ope.util.arrays import Floats, Ints, sum_by


@dataclass(frozen=True)
class PolicyRows:
    """One policy's figures at each row, and its value at each start.

    Attributes:
        ratio: π / b at the logged action.
        visits: The state's part of the weight, so that w is `visits` times `ratio`.
        advantage: Q at the logged action, less the state's value.
    """

    sample: Sample
    ratio: Floats
    visits: Floats
    delta: Floats
    advantage: Floats
    start_value: Floats

    @property
    def w(self) -> Floats:
        return self.visits * self.ratio

    @classmethod
    def averaged(cls, sample: Sample, parts: list[tuple[Ints, Ints, Figures]]) -> PolicyRows:
        """The mean over the repeated splits. Each part has its rows and its starts."""
        rows, starts, figures = zip(*parts, strict=True)
        *of_rows, of_starts = map(np.concatenate, zip(*figures, strict=True))
        at_rows = (_mean_by(np.concatenate(rows), one, len(sample)) for one in of_rows)
        ratio, visits, delta, advantage = at_rows
        start_value = _mean_by(np.concatenate(starts), of_starts, len(sample.start))
        return cls(sample, ratio, visits, delta, advantage, start_value)


class Figures(NamedTuple):
    """The figures of `PolicyRows`, for some rows that one fold holds out."""

    ratio: Floats
    visits: Floats
    delta: Floats
    advantage: Floats
    start_value: Floats

    @classmethod
    def of(cls, chunk: Sample, models: Models) -> Figures:
        # With each row's state among the starts, its value comes back with theirs.
        starts = np.concatenate([chunk.state, chunk.start])
        found = terms(replace(chunk, start=starts, start_weight=None), models)
        values, start_value = np.split(found.start_value, [len(chunk)])
        visits = models.omega.weights(_on_policy(chunk))
        ratio = action_ratio(chunk, basis_of(models))
        return cls(ratio, visits, found.delta, found.q - values, start_value)


@dataclass(frozen=True)
class Rows:
    """The two policies, and the one that made the log, on the same rows.

    A variance here is that for one transition. A log of n has 1 / n of it.

    Attributes:
        basis: One fold's features for `logged`.
    """

    log: Transitions
    candidate: PolicyRows
    baseline: PolicyRows
    logged: PolicyRows
    basis: Basis

    @cached_property
    def transitions(self) -> float:
        return float(self.log.counts.sum())

    @cached_property
    def starts(self) -> float:
        log = self.log
        return float(len(log.start) if log.start_count is None else log.start_count.sum())

    @cached_property
    def episodes(self) -> float:
        return float(len(np.unique(self.log.episode))) if self.log.gamma else self.transitions

    @property
    def unit(self) -> Ints:
        return self.log.episode_unit[self.log.episode]

    @cached_property
    def units(self) -> float:
        """How many independent pieces the rows make. Counted decisions are each their own."""
        return float(len(np.unique(self.unit))) if self.log.count is None else self.transitions

    @cached_property
    def effective_horizon(self) -> float:
        """The discounted number of decisions in an episode, were it logged to its end."""
        return max(1.0, self.mean(self.logged.w)) if self.log.gamma else 1.0

    def mean(self, values: Floats) -> float:
        return float(np.average(values, weights=self.log.row_weights))

    def noise(self, squares: Floats) -> float:
        """The variance of a mean over rows, from each row's own squared error."""
        return _noise(squares, self.log.row_weights, self.log.counts)

    def start_noise(self, values: Floats) -> float:
        """The variance of the mean over the starts, for one start."""
        weights, counts = self.log.start_weights, self.log.start_count
        squares = (values - np.average(values, weights=weights)) ** 2
        return _noise(squares, weights, np.ones(len(values)) if counts is None else counts)

    def effective_rows(self, mass: Floats) -> float:
        weighted = self.log.row_weights * mass
        return effective_count(weighted.sum(), float(weighted @ (weighted / self.log.counts)))

    def scores_by(self, owner: Ints, of_rows: Floats, of_starts: Floats) -> Floats:
        """Each owner's part in the error of the two means. `owner` is each episode's."""
        log, count = self.log, int(owner.max()) + 1
        scores = influence_on_mean(log.row_weights * of_rows, log.row_weights)
        total = sum_by(owner[log.episode], scores, count)
        if log.start_episode is not None:
            scores = influence_on_mean(log.start_weights * of_starts, log.start_weights)
            total = total + sum_by(owner[log.start_episode], scores, count)
        return total


def _noise(squares: Floats, weights: Floats, counts: Floats) -> float:
    return float(counts.sum() * (weights**2 / counts) @ squares / weights.sum() ** 2)


def basis_of(models: Models) -> Basis:
    omega = on_basis(models.omega)
    assert omega is not None
    return omega.basis


def _on_policy(chunk: Sample) -> Sample:
    """The same states, as if the policy had made the log. Every π / b is then 1."""
    favourite = target_distribution(chunk, chunk.state).argmax(axis=1)
    action = np.where(chunk.target_probability > 0, chunk.action, favourite)
    taken = replace(chunk, action=action, aim=None)
    return replace(taken, propensity=taken.target_probability)


def _mean_by(place: Ints, values: Floats, count: int) -> Floats:
    return np.asarray(sum_by(place, values, count) / np.bincount(place, minlength=count).clip(1))
