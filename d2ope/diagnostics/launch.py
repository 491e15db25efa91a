"""A log in whose course a new policy went live: what that change of logger alone explains."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from d2ope.core.audit import Eras
from d2ope.core.transitions import Sample, Transitions
from d2ope.diagnostics import assumptions, returns
from d2ope.diagnostics.relations import LEAST_ROWS, MOST_ROWS, LikeRows
from d2ope.util.arrays import Flags, Ints, some_of

CERTAIN = 1 - 1e-6
# As for `mixed_logging_policies`.
LEAST_SHARE = 0.02
ACTIONS_TRIED = 3


def rows_in(log: Transitions, periods: range) -> Ints:
    return np.flatnonzero(np.isin(-1 if log.period is None else log.period, periods))


def across_launch(
    figures: Mapping[str, float], sample: Sample, launch: Eras | None
) -> dict[str, float]:
    """The figures that take one logging policy for granted are left out, or taken for each.

    No episode followed the blend of two loggers, so the returns cannot be held against its value.
    """
    if launch is None:
        return dict(figures)
    kept = {name: value for name, value in figures.items() if name not in returns.FIGURES}
    if "propensity_unexplained" in kept:
        eras = [sample.with_only(rows_in(sample, era), sample.start[:0]) for era in launch]
        spreads = [
            assumptions.propensity_unexplained(era, era.propensity)
            for era in eras
            if era.propensity is not None and len(era) >= assumptions.MIN_ROWS
        ]
        kept["propensity_unexplained"] = max(spreads, default=0.0)
    return kept


def exploring_changed(log: Transitions, launch: Eras) -> bool:
    """Whether the launch began or ended a stretch whose propensities are 1, or blank."""
    if log.period is None:
        return False
    is_early = (log.period >= 0) & (log.period < max(len(launch.before), 1))
    if is_early.all() or not is_early.any():
        return False
    early, late = (
        np.average(~_explored(log)[rows], weights=log.row_weights[rows])
        for rows in (is_early, ~is_early)
    )
    return bool(abs(late - early) * np.mean(~is_early) >= LEAST_SHARE)


def propensities_know_more(log: Transitions) -> bool:
    """Whether they predict the reward beyond the state, as they do if the logger saw a cause of it.

    Estimated propensities could then not stand in for them.
    """
    logged = log.known_propensity if log.propensity is None else log.propensity
    usable = _explored(log) & log.reward_is_seen
    for action in np.argsort(-np.bincount(log.action[usable]))[:ACTIONS_TRIED]:
        rows = some_of(np.flatnonzero(usable & (log.action == action)), MOST_ROWS)
        if logged is not None and len(rows) >= 5 * LEAST_ROWS and np.ptp(logged[rows]):
            like = LikeRows.of(log, rows, given_action=False)
            if like.slope(log.reward[rows], logged[rows]):
                return True
    return False


def _explored(log: Transitions) -> Flags:
    logged = log.known_propensity if log.propensity is None else log.propensity
    if logged is None:
        return np.zeros(len(log), dtype=bool)
    return ~np.isnan(logged) if log.action_range is not None else logged < CERTAIN
