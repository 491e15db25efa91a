"""What can be refused before any model is fitted, or any library for one is loaded."""

from __future__ import annotations

from d2ope.core.settings import Settings
from d2ope.core.transitions import Transitions
from d2ope.debias.bound import check_rewards
from d2ope.debias.folds import plan_folds


def check_settings(log: Transitions, settings: Settings) -> None:
    """Raises `InputError` for settings that do not suit this log."""
    check_rewards(log, settings.reward_range)
    plan_folds(log, settings)
