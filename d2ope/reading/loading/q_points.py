"""The table `q_at`: the states, and perhaps the actions, at which Q is wanted."""

from __future__ import annotations

import numpy as np

from d2ope.core.notes import Notes
from d2ope.core.problem import QPoints
from d2ope.core.transitions import Transitions
from d2ope.errors import InputError
from d2ope.reading.logs.columns.actions import read_actions
from d2ope.reading.logs.states import Layout
from d2ope.reading.tables import limits
from d2ope.reading.tables.rows import Rows
from d2ope.util.arrays import Ints


def states_of(asked: Rows | None, layout: Layout) -> Ints:
    if asked is None or not any(part is asked for part in layout.parts):
        return np.zeros(0, dtype=np.int64)
    return layout.first_entry(asked) + np.arange(len(asked))


def find_q_points(asked: Rows, action: str, states: Ints, log: Transitions) -> QPoints:
    if not len(asked):
        raise InputError("`q_at` has 0 rows, and at least 1 state is needed.")
    limits.Q_POINTS.check(len(asked) * (1 if asked.has(action) else len(log.actions)), "`q_at`")
    if not asked.has(action):
        return QPoints(states, None)
    taken = read_actions(asked, action, log.actions, Notes())[1]
    asked.refuse(
        asked.column(action),
        taken < 0,
        "Give every row an action, or leave the column out to ask about all of them.",
    )
    return QPoints(states, taken.astype(np.int64))
