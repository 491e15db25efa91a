"""How episodes end, and which rows that leaves as transitions."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import bdtrc

from d2ope.core.notes import Notes
from d2ope.errors import InputError
from d2ope.reading.logs.episodes import Episodes
from d2ope.util.arrays import Flags, Floats, Ints, sum_by

# Keeps this draw apart from the folds, which use the same seed.
_DRAW_STREAM = 101
ENOUGH_ENDINGS = 30


def within_horizon(episodes: Episodes, horizon: int, has_reward: Flags, notes: Notes) -> Episodes:
    """The first `horizon` steps of each episode. Nothing follows the last of them.

    `has_reward` is in the user's row order. An episode that was cut short at that last step, with
    no reward, is a dropout and not an ending, as long as most others there have theirs.
    """
    longest = int(episodes.step.max()) + 1
    is_open = not episodes.terminated[episodes.step == longest - 1].all()
    notes.tally(_refuse_unseen_steps, horizon, longest=[(longest, is_open)])
    kept = episodes[episodes.step < horizon]
    notes.count(rows_past_horizon=len(episodes) - len(kept))
    at_horizon = kept.step == horizon - 1
    dropouts = at_horizon & episodes.is_last[episodes.step < horizon] & ~has_reward[kept.row]
    if notes.settled("dropouts at the horizon", lambda: 2 * dropouts.sum() < at_horizon.sum()):
        at_horizon &= ~dropouts
    return replace(kept, terminated=kept.terminated | at_horizon)


def _refuse_unseen_steps(notes: Notes, horizon: int, longest: list[tuple[int, bool]]) -> None:
    steps, is_open = max(longest)
    if steps < horizon and is_open:
        raise InputError(
            f"`horizon` is {horizon:,}, and the longest episode was logged for {steps:,} steps, "
            f"so the log cannot tell what the later ones earn. Use a horizon up to {steps:,}."
        )


@dataclass(frozen=True)
class StepCounts:
    """How the rows at each step fare. Whether a row is used must not depend on its outcome.

    A continuing row is lost where its next state was not logged, while a terminated row needs
    none. Keeping them all would overstate how often episodes end, so terminated rows are kept in
    the same share as the continuing rows at their step. `_keeps_endings` is the exception.
    """

    steps: Ints
    endings: Floats
    going_on: Floats
    lost: Floats
    lost_with_reward: Floats

    @classmethod
    def of(
        cls, episodes: Episodes, has_next: Flags, has_action: Flags, has_reward: Flags
    ) -> StepCounts:
        ended = episodes.terminated
        # A last row with neither is only the next state of the row before it.
        lost = ~ended & ~has_next & (has_action | has_reward)
        return cls._summed(episodes.step, ended, ~ended & has_next, lost, lost & has_reward)

    @classmethod
    def _summed(cls, step: Ints, *counts: Flags | Floats) -> StepCounts:
        steps, place = np.unique(step, return_inverse=True)
        return cls(steps, *(sum_by(place, one.astype(float), len(steps)) for one in counts))

    def __add__(self, other: StepCounts) -> StepCounts:
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return self._summed(*map(np.concatenate, pairs))

    @property
    def keeps_all(self) -> Flags:
        return _keeps_endings(self.endings, self.going_on, self.lost)

    @property
    def share_kept(self) -> Floats:
        """The share of the terminated rows to keep at each step."""
        share = self.going_on / np.maximum(self.going_on + self.lost, 1)
        return np.where(self.keeps_all | (self.lost == 0), 1.0, share)

    def report(self, dropped: int, notes: Notes) -> None:
        if (keeps_all := self.keeps_all).any():
            # Where no row goes on, a blank reward is just a missing outcome.
            unknown = np.where(self.going_on == 0, self.lost_with_reward, self.lost)
            notes.count(rows_of_unknown_ending=unknown[keeps_all].sum())
            notes.note(
                "dropouts_left_out",
                f"Rows left out because they were cut short at a step where most others ended: "
                f"{self.lost[keeps_all].sum():,.0f}. They are taken to be like the rows that ended "
                'there. If their reward is blank, `missing_rewards` set to "at_random" uses them.',
            )
        notes.count(endings_dropped=dropped)
        if dropped:
            notes.note(
                "endings_dropped",
                f"{dropped:,} of {self.endings.sum():,.0f} terminated rows were left out, at the "
                "rate at which continuing rows lost their next state, so that endings are not "
                "overcounted. With `next_` columns every row is used.",
            )


def usable_rows(
    episodes: Episodes, has_next: Flags, counts: StepCounts, seed: int, notes: Notes
) -> Flags:
    """The rows that become transitions. A partition's endings are thinned once all are counted."""
    ended = episodes.terminated
    usable = ended | has_next
    notes.count(rows_without_next_state=(~usable).sum())
    if not notes.is_partial:
        places = np.searchsorted(counts.steps, episodes.step[ended])
        usable[ended] = _systematic_draw(counts.share_kept, places, seed)
        counts.report(int((ended & ~usable).sum()), notes)
    return usable


def with_unseen_endings(
    episodes: Episodes, has_next: Flags, is_unseen: Flags, notes: Notes
) -> Episodes:
    """Rows whose reward was not seen, at a step where all others end, are endings too."""

    def final_steps() -> Ints:
        counts = StepCounts.of(episodes, has_next, is_unseen, is_unseen)
        return np.asarray(counts.steps[counts.keeps_all & (counts.going_on == 0)])

    is_final = np.isin(episodes.step, notes.settled("final steps", final_steps))
    return replace(episodes, terminated=episodes.terminated | ~has_next & is_unseen & is_final)


def _keeps_endings(endings: Floats, going_on: Floats, lost: Floats) -> Flags:
    """The steps at which thinning would throw away many endings to make up for a few lost rows.

    Nothing else in the log could then stand in for those endings. That is so where nearly every row
    ends, or where rows end far more often than at the other steps, as at a trial's last visit.
    """
    rows = endings + going_on + lost
    rate_elsewhere = (endings.sum() - endings + 0.5) / (rows.sum() - rows + 1)
    stands_out = bdtrc(endings - 1, rows.astype(np.int64), rate_elsewhere) < 1e-6
    few_would_be_left = endings * going_on < ENOUGH_ENDINGS * (going_on + lost)
    is_costly = (lost > 0) & (endings > going_on + lost) & few_would_be_left
    keeps: Flags = is_costly & (stands_out | (lost <= 0.05 * endings))
    return keeps


def _systematic_draw(shares: Floats, steps: Ints, seed: int) -> Flags:
    """Each row is kept with its step's share, and the number kept at a step is within 1 of its due.

    Independent draws would make the rate of ending vary with the seed.
    """
    rng = np.random.default_rng([seed, _DRAW_STREAM])
    order = np.lexsort((rng.random(len(steps)), steps))
    due = np.floor(np.cumsum(shares[steps[order]]) + rng.uniform(1e-6, 1 - 1e-6))
    kept = np.empty(len(steps), dtype=bool)
    kept[order] = np.diff(due, prepend=0) > 0
    return kept


def count_gaps(episodes: Episodes, has_next: Flags, notes: Notes) -> None:
    gaps = int((~episodes.is_followed & ~episodes.is_last & ~has_next).sum())
    notes.count(gaps=gaps)
    notes.tally(_note_gaps, gaps=gaps)


def _note_gaps(notes: Notes, gaps: int) -> None:
    if gaps:
        notes.note(
            "gaps",
            f"Gaps within episodes, where steps are skipped or a row is truncated: {gaps:,}. No "
            "transition crosses a gap. If no decisions are missing there, and the waits just "
            'vary, set `gaps` to "keep".',
        )


def refuse_unbounded(notes: Notes, gamma: float, endings: int) -> None:
    if gamma == 1 and not endings:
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
