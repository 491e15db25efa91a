"""Gather what the checks on a log's meaning need, while the table is still at hand."""

from __future__ import annotations

import numpy as np

from d2ope.core.audit import Groupings, SampledDecisions
from d2ope.core.notes import Notes
from d2ope.core.transitions import Transitions
from d2ope.reading.loading.end_flags import find_end_flag, warn_of_end_flag
from d2ope.reading.loading.unused import Unused, find_groupings, plain_values
from d2ope.reading.logs.decisions import Decisions
from d2ope.reading.logs.usable import Arranged
from d2ope.reading.tables import values
from d2ope.util.arrays import some_of

ROWS_OF_EACH_KIND = 20_000


def look_at_unused(
    decisions: Decisions, arranged: Arranged, unused: Unused, gamma: float, notes: Notes
) -> Groupings:
    """Warn of an end flag that was not named, and give the columns that could be ids."""
    frame, roles = decisions.log.frame, decisions.roles
    if gamma > 0:
        episodes = arranged.episodes[unused.places]
        state = [plain_values(frame[name].gather(episodes.row)) for name in roles.state]
        flag = find_end_flag(
            [*unused.columns, *(column for column in state if column is not None)],
            is_open=arranged.counts[unused.places] & ~episodes.terminated & ~episodes.truncated,
            is_last=arranged.episodes.is_last[unused.places],
            step=episodes.step,
        )
        if flag:
            warn_of_end_flag(flag, roles.terminated is not None, notes)
    return find_groupings(unused, arranged, "unit" if gamma or roles.episode else "episode")


def sample_decisions(
    decisions: Decisions, arranged: Arranged, log: Transitions
) -> SampledDecisions | None:
    if not len(log):
        return None
    episodes = arranged.episodes
    is_left_out = arranged.counts & ~arranged.successors.is_known & ~episodes.terminated
    is_left_out &= decisions.has_action[episodes.row] & (log.gamma > 0)
    kinds = [np.flatnonzero(arranged.usable), np.flatnonzero(is_left_out)]
    kept, left_out = (some_of(places, ROWS_OF_EACH_KIND) for places in kinds)
    places = np.concatenate([kept, left_out])
    rows = episodes.row[places]
    weight = np.repeat(
        [len(kinds[0]) / len(kept), len(kinds[1]) / max(len(left_out), 1)],
        [len(kept), len(left_out)],
    )
    if decisions.weight is not None:
        weight *= decisions.weight[rows]
    propensity = None
    is_known = log.propensity is not None and not np.isnan(log.propensity).any()
    if is_known and log.action_range is None:
        column = decisions.log.column(decisions.roles.propensity or "")
        propensity = values.as_floats(decisions.log, column).to_numpy()[rows]
    return SampledDecisions(
        states=log.states[places],
        action=decisions.action[rows],
        rewards={name: reward.to_numpy()[rows] for name, reward in decisions.rewards.items()},
        propensity=propensity,
        weight=weight / weight[: len(kept)].sum(),
        episode=episodes.episode[places],
        step=episodes.step[places],
        terminated=episodes.terminated[places],
        left_out=is_left_out[places],
    )
