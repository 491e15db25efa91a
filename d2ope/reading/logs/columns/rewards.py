"""The reward and the other outcomes, and what a blank among them means."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable

import numpy as np
import polars as pl

from d2ope.core.notes import Notes
from d2ope.errors import InputError
from d2ope.reading.tables import limits, values
from d2ope.reading.tables.rows import Rows
from d2ope.util.arrays import Flags
from d2ope.util.text import plain

_LARGEST = 1e100
_LIKE_A_COST = re.compile(r"(^|_)(costs?|loss(es)?|expenses?|penalty|regret|latency)(_|$)")


def read_rewards(log: Rows, name: str, zero_where: Flags | None) -> pl.Series:
    """Null where one is missing, except that in the rows `zero_where` it is 0."""
    reward = values.as_floats(log, log.column(name))
    log.refuse(reward, reward.abs() > _LARGEST, "A reward must be finite, and under 1e100 in size.")
    if zero_where is None:
        return reward
    return reward.clone().scatter(np.flatnonzero(zero_where & reward.is_null().to_numpy()), 0.0)


def refuse_blanks(log: Rows, reward: pl.Series, is_needed: Flags) -> None:
    log.refuse(
        reward,
        is_needed & reward.is_null().to_numpy(),
        "Every decision needs its reward. If a blank means that nothing was earned, set "
        '`missing_rewards` to "zero". If the reward was not observed, set it to "at_random". '
        "Do not drop the rows, which can bias the answer.",
    )


def note_missing(notes: Notes, name: str, transitions: int, missing: int) -> None:
    if transitions - missing < limits.LEAST_TRANSITIONS:
        raise InputError(
            f"Column {name!r} has a value in only {transitions - missing:,} transitions, and at "
            f"least {limits.LEAST_TRANSITIONS} are needed to model the {missing:,} that lack one."
        )
    if missing:
        notes.note(
            "rewards_missing_at_random",
            f"{name!r} is missing in {missing:,} of {transitions:,} transitions. They are kept, "
            "and taken to be like the rest with the same state and action. If a reward's own size "
            "bears on whether it is seen, the answer is biased.",
        )


def note_costs(columns: Iterable[str], minimized: Collection[str], notes: Notes) -> None:
    for name in columns:
        is_expression = ":" in name
        if _LIKE_A_COST.search(plain(name)) and name not in minimized and not is_expression:
            notes.note(
                "named_like_a_cost",
                f"Is less of {name!r} better? It is named like a cost, yet a higher value counts "
                f"as better. If so, add {name!r} to `minimize`.",
            )
