"""Figures about a whole log. They add up over its partitions."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass, fields
from typing import Any, TypeAlias

import numpy as np

from d2ope.core.labels import Label
from d2ope.core.transitions import Transitions
from d2ope.util.arrays import Floats, Ints

# Which of `segments` a group of states comes from, and its code there.
Group: TypeAlias = tuple[int, float]
# A group of states in `explain`: its code in each of the columns that are crossed.
Region: TypeAlias = tuple[float, ...]


@dataclass(frozen=True)
class Spread:
    """A summary of numbers, less NaN. `squares` is the sum of squared gaps from their mean."""

    count: int = 0
    # Extra digits keep the mean the same, however the sum was split.
    total: Any = 0.0
    squares: float = 0.0
    least: float = math.inf
    most: float = -math.inf

    @classmethod
    def of(cls, numbers: Floats | None) -> Spread:
        known = np.zeros(0) if numbers is None else numbers[~np.isnan(numbers)]
        if not len(known):
            return cls()
        with np.errstate(over="ignore", invalid="ignore"):
            squares = float(known.var()) * len(known)
        total = known.sum(dtype=np.longdouble)
        return cls(len(known), total, squares, float(known.min()), float(known.max()))

    def __add__(self, other: Spread) -> Spread:
        if not (self.count and other.count):
            return self if self.count else other
        count, gap = self.count + other.count, self.mean - other.mean
        return Spread(
            count,
            self.total + other.total,
            self.squares + other.squares + gap * gap * (self.count * other.count / count),
            min(self.least, other.least),
            max(self.most, other.most),
        )

    @property
    def mean(self) -> float:
        return float(self.total / self.count)

    @property
    def deviation(self) -> float:
        return math.sqrt(self.squares / self.count)

    @property
    def varies(self) -> bool:
        return self.least < self.most


@dataclass(frozen=True)
class Totals:
    """The counts and spreads of a log, or of some of its partitions.

    Attributes:
        decisions: How many the transitions stand for, which is more with `count`.
        timed: The rows that `discount_per` discounts otherwise than by their step.
        actions: How often each was taken.
        rewards: By outcome, with None for the reward.
        extra_actions: Each policy with each label that it takes and the log lacks.
        group_exits: The transitions that leave each group of states.
        acting: Each policy and region, with True if it chooses in some state there, and with False
            if it leaves some state as logged. Without `explain` there is one region.
        region_names: Those of the codes in each column of `explain`.
        region_weights: The weight of the rows in each region.
        bandwidth: For continuous actions, as a share of their range. It is set once all are added.
    """

    transitions: int
    decisions: int
    terminations: int
    starts: int
    timed: int
    actions: Ints
    weight: Spread
    start_weight: Spread
    propensity: Spread
    rewards: dict[str | None, Spread]
    extra_actions: frozenset[tuple[str, Label]]
    group_names: dict[Group, str]
    group_rows: Counter[Group]
    group_starts: Counter[Group]
    group_exits: Counter[Group]
    acting: frozenset[tuple[str, Region, bool]]
    region_names: dict[Group, str]
    region_weights: Counter[Region]
    bandwidth: float = 0.0

    def __add__(self, other: Totals) -> Totals:
        merged: dict[str, Any] = {
            "rewards": {name: own + other.rewards[name] for name, own in self.rewards.items()},
            "extra_actions": self.extra_actions | other.extra_actions,
            "group_names": other.group_names | self.group_names,
            "acting": self.acting | other.acting,
            "region_names": other.region_names | self.region_names,
        }
        added = [one.name for one in fields(self) if one.name not in merged]
        return Totals(**merged, **{n: getattr(self, n) + getattr(other, n) for n in added})

    @property
    def segments(self) -> dict[str, Group]:
        """The groups that hold a start, by name."""
        return {name: group for group, name in sorted(self.group_names.items())}

    @property
    def regions(self) -> dict[Region, str]:
        """The groups of `explain` that hold a decision, in order, with their names."""
        return {
            region: " and ".join(self.region_names[group] for group in enumerate(region))
            for region in sorted(self.region_weights)
            if region
        }

    def summary(self, outcome: str | None, segment: str | None, learned_from: int) -> LogSummary:
        rewards = self.rewards[outcome]
        return LogSummary(
            self.decisions,
            self.terminations,
            self.starts if segment is None else self.group_starts[self.segments[segment]],
            rewards,
            self.weight.varies or self.start_weight.varies,
            rewards.count < self.transitions,
            learned_from if learned_from < self.transitions else self.decisions,
        )


@dataclass(frozen=True)
class LogSummary:
    """What a result says of the log, for one reward and one set of starts.

    Attributes:
        learned_from: How many of the transitions the fits could learn from.
    """

    transitions: int
    terminations: int
    starts: int
    rewards: Spread
    is_weighted: bool
    lacks_rewards: bool
    learned_from: int

    @classmethod
    def of(cls, log: Transitions) -> LogSummary:
        return cls(
            len(log),
            log.terminations,
            len(log.start),
            Spread.of(log.logged_rewards),
            log.weight is not None or log.start_weight is not None,
            log.seen_reward is not None,
            len(log),
        )
