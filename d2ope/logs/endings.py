"""How episodes end, and which rows that leaves as transitions."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from d2ope.errors import InputError
from d2ope.logs.episodes import Episodes
from d2ope.logs.notes import Notes
from d2ope.util.arrays import Flags, Floats

# Keeps this draw apart from the folds, which use the same seed.
_DRAW_STREAM = 101


def within_horizon(episodes: Episodes, horizon: int, notes: Notes) -> Episodes:
    """The first `horizon` steps of each episode. Nothing follows the last of them."""
    longest = int(episodes.step.max()) + 1
    if longest < horizon and not episodes.terminated[episodes.step == longest - 1].all():
        raise InputError(
            f"`horizon` is {horizon:,}, and the longest episode was logged for {longest:,} steps, "
            f"so the log cannot tell what the later ones earn. Use a horizon up to {longest:,}."
        )
    kept = episodes[episodes.step < horizon]
    notes.count(rows_past_horizon=len(episodes) - len(kept))
    return replace(kept, terminated=kept.terminated | (kept.step == horizon - 1))


def usable_rows(episodes: Episodes, has_next: Flags, seed: int, notes: Notes) -> Flags:
    """The rows that become transitions. Whether a row does must not depend on its outcome.

    A continuing row is lost where its next state was not logged, while a terminated row needs
    none. Keeping them all would overstate how often episodes end, so a terminated row is kept with
    the probability that a continuing row at the same step was.
    """
    continuing, ended = ~episodes.terminated, episodes.terminated
    steps = np.unique(episodes.step, return_inverse=True)[1]
    total = np.bincount(steps, continuing)
    share_kept = np.divide(
        np.bincount(steps, continuing & has_next), total, out=np.ones(len(total)), where=total > 0
    )
    usable = continuing & has_next
    draws = np.random.default_rng([seed, _DRAW_STREAM]).random(int(ended.sum()))
    usable[ended] = draws < share_kept[steps[ended]]
    dropped = int((ended & ~usable).sum())
    notes.count(rows_without_next_state=(continuing & ~has_next).sum(), endings_dropped=dropped)
    if dropped:
        notes.note(
            "endings_dropped",
            f"{dropped:,} of {ended.sum():,} terminated rows were left out, at the rate at which "
            "continuing rows lost their next state, so that endings are not overcounted. "
            "With `next_` columns every row is used.",
        )
    return usable


def count_gaps(episodes: Episodes, has_next: Flags, notes: Notes) -> None:
    gaps = int((~episodes.is_followed & ~episodes.is_last & ~has_next).sum())
    notes.count(gaps=gaps)
    if gaps:
        notes.note(
            "gaps",
            f"Gaps within episodes, where steps are skipped or a row is truncated: {gaps:,}. No "
            "transition crosses a gap. If no decisions are missing there, number them 0, 1, 2, …",
        )


def refuse_unbounded(gamma: float, ends: Flags) -> None:
    if gamma == 1 and not ends.any():
        raise InputError(
            "`gamma` is 1 and no usable row is terminated, so the value is unbounded. Use a gamma "
            "below 1, set `horizon`, or mark where episodes really end with `terminated`."
        )


def warn_of_time_limit(episodes: Episodes, states: Floats, notes: Notes) -> None:
    """Warn if episodes end at one step far too often for chance, and the state cannot see why."""
    last = int(episodes.step.max())
    at_last = episodes.step == last
    count = int(at_last.sum())
    if last == 0 or count < 2 or not episodes.terminated[at_last].all():
        return
    earlier_rate = episodes.terminated[~at_last].mean()
    if earlier_rate**count > 1e-6 or any(_tells_apart(c, at_last) for c in states.T):
        return
    notes.warn(
        "time_limit",
        f"All {count:,} episodes that last {last + 1:,} steps are terminated there, and the step "
        "is not in the state. This looks like a time limit. If only the logging stopped, mark "
        "those rows as `truncated` instead. If the task really ends there, add the step to "
        f"`state`, or set `horizon` to {last + 1}.",
    )


def _tells_apart(column: Floats, chosen: Flags) -> bool:
    inside, outside = column[chosen], column[~chosen]
    is_own_value = np.ptp(inside) == 0 and not (outside == inside[0]).any()
    return bool(is_own_value or inside.min() > outside.max() or inside.max() < outside.min())
