"""Per-decision importance sampling, plain and self-normalised, over the log's own episodes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from d2ope.core.results import Estimate
from d2ope.core.transitions import Sample
from d2ope.errors import InputError
from d2ope.util.arrays import Floats, Ints

RESAMPLES = 1000
MAX_BUNDLES = 1000
MAX_LOG_WEIGHT = 200.0
NEGLIGIBLE_DISCOUNT = 1e-9


@dataclass(frozen=True)
class Paths:
    """The rows reached from an episode's start without a gap, and the product of π / b so far."""

    episode: Ints
    step: Ints
    weight: Floats
    discounted_reward: Floats
    terminated: Ints

    @property
    def episodes(self) -> int:
        return int(self.episode[-1]) + 1


def trace_paths(sample: Sample, propensity: Floats) -> Paths:
    first = np.append(True, ~sample.continues[:-1])
    run = np.cumsum(first) - 1
    origin = np.flatnonzero(first)[run]
    step = np.arange(len(sample)) - origin
    ratio = sample.target_probability / propensity
    if sample.is_drawn is not None:
        ratio = np.where(sample.is_drawn, ratio, sample.target_probability)

    def along_run(values: Floats) -> Floats:
        total = np.cumsum(values)
        since_origin: Floats = total - (total - values)[origin]
        return since_origin

    possible = along_run((ratio == 0).astype(float)) == 0
    log_weight = along_run(np.log(np.where(ratio > 0, ratio, 1.0)))
    discount = sample.gamma ** step.astype(float)
    kept = ((sample.step[origin] == 0) | (sample.gamma == 0)) & (discount > NEGLIGIBLE_DISCOUNT)
    episode = np.unique(run[kept], return_inverse=True)[1]
    if episode.max(initial=0) < 1:
        raise InputError(
            "Importance sampling needs at least 2 episodes logged from their start. "
            "Leave it out of `also`."
        )
    return Paths(
        episode=episode,
        step=step[kept],
        weight=(possible * np.exp(np.minimum(log_weight, MAX_LOG_WEIGHT)))[kept],
        discounted_reward=(discount * sample.reward)[kept],
        terminated=(sample.discount == 0)[kept].astype(int),
    )


def bootstrap(name: str, paths: Paths, normalised: bool, level: float, seed: int) -> Estimate:
    """The percentile interval. Beyond 1,000 episodes, bundles of them are resampled."""
    bundles = min(paths.episodes, MAX_BUNDLES)
    draws = np.random.default_rng(seed).multinomial(bundles, [1 / bundles] * bundles, RESAMPLES)
    counts = np.vstack([np.ones(bundles), draws])
    earned = _by_step(paths, counts, paths.weight * paths.discounted_reward)
    mass = _mass(paths, counts, normalised)
    values = np.divide(earned, mass, out=np.zeros_like(earned), where=mass > 0).sum(axis=1)
    lower, upper = np.quantile(values[1:], [(1 - level) / 2, (1 + level) / 2])
    return Estimate(name, float(values[0]), float(values[1:].std()), float(lower), float(upper))


def bernstein(name: str, paths: Paths, normalised: bool, level: float) -> Estimate:
    """The empirical Bernstein interval of Maurer and Pontil (2009).

    The range of the weighted returns is taken from the log, so the bound is no guarantee.
    """
    count = paths.episodes
    mass = _mass(paths, np.ones((1, 1)), normalised)[0][paths.step]
    weight = np.divide(paths.weight * count, mass, out=np.zeros_like(mass), where=mass > 0)
    returns = np.bincount(paths.episode, weight * paths.discounted_reward)
    mean, error = float(returns.mean()), float(returns.std(ddof=1) / np.sqrt(count))
    log_odds = np.log(4 / (1 - level))
    half = float(error * np.sqrt(2 * log_odds) + 7 * np.ptp(returns) * log_odds / (3 * (count - 1)))
    return Estimate(name, mean, error, mean - half, mean + half)


def _by_step(paths: Paths, counts: Floats, values: Floats) -> Floats:
    """Sum `values` at each step, for each row of `counts` of the bundles."""
    bundles = counts.shape[1]
    table = csr_array(
        (values, (paths.episode % bundles, paths.step)), (bundles, paths.step.max() + 1)
    )
    return np.asarray(counts @ table)


def _mass(paths: Paths, counts: Floats, normalised: bool) -> Floats:
    """What each step's sum is divided by. An episode that has ended keeps its last weight."""
    if not normalised:
        episodes = _by_step(paths, counts, (paths.step == 0).astype(float))
        return np.broadcast_to(episodes[:, :1], episodes.shape)
    ended = _by_step(paths, counts, paths.weight * paths.terminated)
    return _by_step(paths, counts, paths.weight) + np.cumsum(ended, axis=1) - ended
