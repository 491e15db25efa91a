"""How many days a number of transitions takes, at the pace of the present log's later half."""

from __future__ import annotations

import re
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from d2ope.core.problem import Problem

DAY = timedelta(days=1)
# An episode has played out once it has shown this share of its discounted decisions.
PLAYED_OUT = 0.95


class Pace(NamedTuple):
    """`per_day` counts transitions, and `a_step` and `lag` are in days."""

    per_day: float
    a_step: float
    steps: float
    lag: float

    @classmethod
    def of(cls, problem: Problem, lag: timedelta) -> Pace | None:
        """The log's pace, or None unless a named column holds dates that differ.

        A log often begins slowly, so its earlier periods are left out. So is the last one, since
        nothing says when it ends.
        """
        log, audit = problem.log, problem.audit
        starts = audit.period_starts
        if log.period is None or audit.dates is None or not re.match(r"\d{4}-", starts[0]):
            return None
        first, last = (len(starts) - 1) // 2, len(starts) - 1
        span = datetime.fromisoformat(starts[last]) - datetime.fromisoformat(starts[first])
        is_recent = (log.period >= first) & (log.period < last)
        recent = problem.summary().transitions * np.average(is_recent, weights=log.counts)
        if not recent or span <= timedelta(0):
            return None
        a_step = timedelta(seconds=audit.mean_wait or 0) / DAY if log.gamma else 0.0
        by_step = np.bincount(log.step, log.row_weights * log.discount_since_start).cumsum()
        steps = 1 + np.searchsorted(by_step, PLAYED_OUT * by_step[-1])
        return cls(float(recent / (span / DAY)), a_step, float(steps), lag / DAY)

    def waiting(self, least_steps: float = 0.0) -> float:
        """The wait from the start of the last episode until its last reward is complete."""
        return max(self.steps, least_steps) * self.a_step + self.lag

    def days(self, transitions: float, least_steps: float = 0.0) -> float:
        return transitions / self.per_day + self.waiting(least_steps) if transitions else 0.0
