"""In which of the log's decisions two policies differ."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from d2ope.core.transitions import Sample, Transitions
from d2ope.decisions.changes import paired_choices
from d2ope.util.arrays import Flags, Floats

# Probabilities that were stored as float32 differ by about this much.
ROUNDING = 1e-6


@dataclass(frozen=True)
class Differences:
    """How the two policies differ at each row.

    Attributes:
        apart: The chance that their actions differ there.
        load: The mean square of (π₁ - π₀) / b′ over the next log's actions. The lift's noise is
            this times that of one reward.
        coin_is_action: A policy that leaves things as logged, or whose action is a number, has no
            probabilities that the next log could record.
        are_drawn: Whether either policy draws its action at random.
    """

    apart: Floats
    load: Floats
    coin_is_action: bool
    are_drawn: bool = False

    @classmethod
    def of(
        cls, log: Transitions, candidate: Sample, baseline: Sample, chance: float
    ) -> Differences:
        if log.action_range is not None:
            return cls.of_flips(1.0 - same_number(candidate, baseline), chance)
        is_action = any(one.is_logged or one.acts is not None for one in (candidate, baseline))
        (apart, load), are_drawn = np.zeros((2, len(log))), False
        for rows, old, new in paired_choices(log, baseline, candidate):
            gap = np.where(np.abs(new - old) > ROUNDING, new - old, 0)
            # With the coin as the action, each policy draws for itself.
            apart[rows] = 1 - np.sum(new * old, axis=1) if is_action else np.abs(gap).sum(1) / 2
            load[rows] = np.sum(gap**2 / (old + chance * (new - old)).clip(1e-300), axis=1)
            are_drawn |= bool(np.minimum(old.max(axis=1), new.max(axis=1)).min() < 1 - ROUNDING)
        if is_action:
            return cls.of_flips(apart * (apart > ROUNDING), chance, are_drawn=are_drawn)
        return cls(apart, load, coin_is_action=False, are_drawn=are_drawn)

    @classmethod
    def of_flips(cls, apart: Floats, chance: float, *, are_drawn: bool = False) -> Differences:
        return cls(apart, apart / (chance * (1 - chance)), coin_is_action=True, are_drawn=are_drawn)


def as_logged(sample: Sample) -> Flags:
    """For each row, whether the policy leaves it to whatever made the log."""
    return ~sample.acts_at_rows | sample.is_logged


def same_number(candidate: Sample, baseline: Sample) -> Flags:
    """Where the action is a number. One that was logged never equals a policy's own."""
    left, right = as_logged(candidate), as_logged(baseline)
    if candidate.aim is None or baseline.aim is None:
        return left & right
    is_alike = candidate.aim[candidate.state] == baseline.aim[baseline.state]
    return np.where(left | right, left & right, is_alike)
