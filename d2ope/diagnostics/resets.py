"""Next states that were read after the environment had reset itself."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from d2ope.core.audit import Excerpt
from d2ope.core.results import Finding
from d2ope.diagnostics.relations import CLEAR, MAX_INPUTS, MOST_ROWS
from d2ope.diagnostics.suspicions import Suspicion
from d2ope.nuisance.features.encoding import Encoder
from d2ope.util.arrays import Floats, Ints, some_of

LEAST_CUT_ROWS, LEAST_FOLLOWED = 5, 50
# In squared standard deviations. Where a start is much like a successor, a reset does no harm.
LEAST_GAP = 0.1


def next_states_after_reset(excerpt: Excerpt) -> Iterator[Suspicion]:
    """Each cut row's next state is set beside the mean start, and beside a linear forecast."""
    log, cut = excerpt.log, np.flatnonzero(excerpt.is_cut_with_next)
    followed = some_of(np.flatnonzero(log.continues), MOST_ROWS)
    starts = log.state[log.step == 0]
    if len(cut) < LEAST_CUT_ROWS or len(followed) < LEAST_FOLLOWED or not len(starts):
        return
    encoder = Encoder.fit(log.states[log.state]).without(
        range(excerpt.present_columns, len(log.states.columns))
    )
    common = np.argsort(-np.bincount(log.action))[:MAX_INPUTS]

    def described(rows: Ints) -> Floats:
        state = encoder(log.states[log.state[rows]])
        return np.column_stack([state, log.action[rows, None] == common]).astype(float)

    before, after = described(followed), encoder(log.states[log.next_state[followed]])
    slopes = np.linalg.solve(before.T @ before + np.eye(before.shape[1]), before.T @ after)
    stated, start = (
        encoder(log.states[log.next_state[cut]]),
        encoder(log.states[starts]).mean(axis=0),
    )
    gap = np.sum((stated - described(cut) @ slopes) ** 2 - (stated - start) ** 2, axis=1)
    if gap.mean() > max(LEAST_GAP, CLEAR * gap.std(ddof=1) / np.sqrt(len(cut))):
        message = (
            "Where an episode was cut short, its `next_` columns look like the start of a new "
            "episode, and not like what follows its last row. An environment that resets itself "
            "writes that, and the value is then that of episodes which keep starting again. Give "
            "those rows the state from before the reset, or leave their `next_` columns blank."
        )
        yield Suspicion(Finding("next_state_after_reset", "unreliable", message))
