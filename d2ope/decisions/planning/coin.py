"""The lift's variance in a next log that flips a coin where the two policies differ.

With ψ a row's paired score, a log under b′ has about the variance Σ (b / b′) ψ², plus the starts'
part. Each term is also divided by how much more often the next log visits its state.
"""

from __future__ import annotations

import numpy as np

from d2ope.decisions.planning.differences import Differences, as_logged, same_number
from d2ope.decisions.planning.rows import Rows
from d2ope.util.arrays import Floats, sum_by
from d2ope.util.contingency import is_fixed_within

# In exactly solved tasks, what a changed action does to later states added about half again.
LATER_STATES = 1.5


def paired_variance(rows: Rows, chance: float, agreeing: Floats | None, visits: Floats) -> float:
    """`agreeing` is None if the real action is recorded. `visits` are as `next_visits` gives."""
    new, old = (one.visits * one.delta for one in (rows.candidate, rows.baseline))
    of_new, of_old = rows.candidate.ratio, rows.baseline.ratio
    if agreeing is None:
        mixed = chance * of_new + (1 - chance) * of_old
        squares = (of_new * new - of_old * old) ** 2 / mixed.clip(1e-300)
    else:
        squares = agreeing * (new - old) ** 2
        squares += (of_new - agreeing) * new**2 / chance
        squares += (of_old - agreeing) * old**2 / (1 - chance)
    return rows.noise(squares / visits) + _from_starts(rows) + _from_units(rows)


def pooled_variance(rows: Rows, differences: Differences) -> float:
    """The lift's variance by the weights and TD errors of `logged`, which need no overlap.

    Rewards may be noisier where the policies differ. They are not taken to be less so, since the
    log may have tried only the quiet action there.
    """
    load, squares = rows.logged.visits**2 * differences.load, rows.logged.delta**2
    direct = max(rows.noise(load * squares), rows.noise(load) * rows.mean(squares))
    return direct * (LATER_STATES if rows.log.gamma else 1.0)


def agreement(rows: Rows) -> Floats:
    """The chance that both policies would take the logged action, over the log's chance of it."""
    new, old = rows.candidate, rows.baseline
    if rows.log.action_range is not None:
        both = new.ratio * same_number(new.sample, old.sample)
    else:
        by_side = old.sample.target_probability, new.sample.target_probability * old.ratio
        both = np.where(as_logged(new.sample), *by_side)
    return np.asarray(np.minimum(both, np.minimum(new.ratio, old.ratio)))


def fit_noise_factor(rows: Rows, seen_variance: float) -> float:
    """How far this log's own interval exceeds what its rows' scores explain. It is at least 1.

    That comes from the higher orders and from the noise in the fits, which the next log shares.
    """
    if not rows.log.gamma or _arms_are_drawn_by_unit(rows):
        return 1.0
    explained = rows.noise(_paired_scores(rows) ** 2) + _from_starts(rows) + _from_units(rows)
    return max(1.0, seen_variance / explained) if explained else 1.0


def _paired_scores(rows: Rows) -> Floats:
    return rows.candidate.w * rows.candidate.delta - rows.baseline.w * rows.baseline.delta


def _from_starts(rows: Rows) -> float:
    if rows.log.start_episode is None:
        return 0.0
    gain = rows.candidate.start_value - rows.baseline.start_value
    return rows.start_noise(gain) * rows.transitions / rows.starts


def _from_units(rows: Rows) -> float:
    """Units may differ in how they respond, which no coin averages out. It counts if it shows."""
    if rows.units >= rows.episodes or _arms_are_drawn_by_unit(rows):
        return 0.0
    log, gain = rows.log, rows.candidate.start_value - rows.baseline.start_value
    by_episode = rows.scores_by(np.arange(len(log.episode_unit)), _paired_scores(rows), gain)
    total, squares = (sum_by(log.episode_unit, by_episode**n, len(by_episode)) for n in (1, 2))
    shared = total**2 - squares
    shows = shared.sum() > 2 * np.linalg.norm(shared)
    return float(shared.sum()) * rows.transitions if shows else 0.0


def _arms_are_drawn_by_unit(rows: Rows) -> bool:
    """A unit's luck then passes for its response, and a coin in each decision would cancel it."""
    return rows.log.count is None and is_fixed_within(rows.unit, rows.log.action)
