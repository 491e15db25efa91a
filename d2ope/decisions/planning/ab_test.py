"""The lift's variance in a plain A/B test: a split by episode, and a difference of mean returns."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from d2ope.decisions.planning.rows import PolicyRows, Rows

# An episode is followed as long as in the present log, and until it has shown this share of value.
LEAST_SEEN = 0.8
# With fewer units, their spread says little.
LEAST_UNITS = 10


class Split(NamedTuple):
    """`variance` is for one transition, and `length` the transitions of one episode."""

    variance: float
    length: float


def split_by_episode(rows: Rows, chance: float, arms: tuple[PolicyRows, PolicyRows]) -> Split:
    """`arms` are the candidate and the baseline, or what stands in for them."""
    shares = chance, 1 - chance
    of_episode = sum(_return_variance(rows, arm) / p for arm, p in zip(arms, shares, strict=True))
    longer = sum(p * _lasting(rows, arm) for arm, p in zip(arms, shares, strict=True))
    length = longer * max(rows.transitions / rows.episodes, _rows_to_see_enough(rows))
    return Split(of_episode * _design_effect(rows) * length / _share_seen(rows) ** 2, length)


def _share_seen(rows: Rows) -> float:
    """The share of the value within the logged steps. A plain test forecasts no more."""
    if not rows.log.gamma:
        return 1.0
    seen = rows.mean(rows.log.discount_since_start) * rows.transitions / rows.episodes
    return min(max(seen / rows.effective_horizon, LEAST_SEEN), 1.0)


def steps_to_see_enough(rows: Rows) -> float:
    """The steps that bring in `LEAST_SEEN` of the value, if the rest falls geometrically."""
    going_on = 1 - 1 / rows.effective_horizon
    steps = math.log(1 - LEAST_SEEN) / math.log(going_on) if going_on > 0 else 1.0
    return min(max(steps, 1.0), rows.log.horizon or math.inf)


def _rows_to_see_enough(rows: Rows) -> float:
    steps = steps_to_see_enough(rows)
    if not rows.log.terminations:
        return steps
    staying = (1 - 1 / rows.effective_horizon) / rows.log.usual_discount
    return (1 - staying**steps) / (1 - staying) if staying < 1 else steps


def _return_variance(rows: Rows, arm: PolicyRows) -> float:
    """Var V(s₀) + Σ γ²ᵗ E δ², where δ includes the luck of the policy's own draw.

    With a steady chance of ending, Σ γ²ᵗ is H / (γ + (1 - γ) H) for the effective horizon H.
    """
    w, gamma = arm.w.clip(0), rows.log.usual_discount
    a_step = rows.noise(w * (arm.delta + arm.advantage) ** 2) / rows.mean(w)
    horizon = rows.effective_horizon * _lasting(rows, arm)
    return rows.start_noise(arm.start_value) + a_step * horizon / (gamma + (1 - gamma) * horizon)


def _lasting(rows: Rows, arm: PolicyRows) -> float:
    """How much longer than the log's its episodes are."""
    return rows.mean(arm.w.clip(0)) / rows.mean(rows.logged.w) if rows.log.terminations else 1.0


def _design_effect(rows: Rows) -> float:
    """How much more the log's own units vary than they would if all their steps were independent.

    It holds what the state misses, and corrects the models where they are too smooth.
    """
    log, logged = rows.log, rows.logged
    if log.count is not None or rows.units < (LEAST_UNITS if log.gamma else 2):
        return 1.0
    steps = log.discount_since_start if log.gamma else np.ones(len(log))
    errors = steps * logged.delta * rows.transitions / rows.episodes
    apart = rows.noise((errors - rows.mean(errors)) ** 2) / rows.transitions
    if log.start_episode is not None:
        apart += rows.start_noise(logged.start_value) / rows.starts
    together = rows.scores_by(log.episode_unit, errors, logged.start_value)
    return float(together @ together) * rows.units / (rows.units - 1) / apart if apart else 1.0
