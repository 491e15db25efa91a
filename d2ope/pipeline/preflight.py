"""What can be refused before any model is fitted, or any library for one is loaded."""

from __future__ import annotations

from d2ope.core.problem import Problem
from d2ope.core.settings import Comparing, Settings
from d2ope.errors import InputError
from d2ope.estimator.bound import check_rewards
from d2ope.estimator.buckets import splitter_for


def check_settings(problem: Problem, settings: Settings, comparing: Comparing) -> None:
    """Raises `InputError` for settings that do not suit this log."""
    comparing.check(problem.samples)
    comparing.margins([problem.reward_name, *problem.outcomes])
    check_rewards(problem.summary(), settings.reward_range)
    if settings.planned_transitions and problem.asked.get("log", {}).get("bandwidth") == "auto":
        raise InputError(
            '`bandwidth` is "auto", so each look would value another policy. With '
            "`planned_transitions`, set it to a number: `d2ope check` shows which it would choose."
        )
    splitter_for(problem.whole, settings)
