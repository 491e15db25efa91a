"""Whether the rows that are left out, or lack a reward, are like those that are kept."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from d2ope.core.audit import SampledDecisions
from d2ope.core.labels import Label
from d2ope.core.results import Finding
from d2ope.diagnostics.relations import LEAST_ROWS, WORTH_CHECKING, LikeRows
from d2ope.diagnostics.suspicions import Suspicion
from d2ope.util.arrays import Flags, Floats, Ints

_REMEDY = (
    'If no decision is missing after them and the waits just vary, set `gaps` to "keep". If they '
    "really ended, mark them `terminated`. Otherwise log their next state in `next_` columns."
)


@dataclass(frozen=True)
class _Relation:
    """Between a flag and a quantity, at some of the sampled decisions."""

    decisions: SampledDecisions
    rows: Ints
    flag: Flags

    def gap(self, quantity: Floats | Flags, *, given_action: bool) -> float:
        """How much more the quantity is where the flag is set, in like rows. 0 unless clear."""
        decisions, rows = self.decisions, self.rows
        states, action = decisions.states[rows], decisions.action[rows] * given_action
        like = LikeRows(states, action, decisions.weight[rows], decisions.episode[rows])
        return like.slope(quantity[rows], self.flag[rows])

    @property
    def share(self) -> float:
        """The flagged rows, as a share of the log's transitions."""
        return float(self.decisions.weight[self.rows] @ self.flag[self.rows])


def left_out_rows(
    decisions: SampledDecisions, name: str, actions: Sequence[Label]
) -> Iterator[Suspicion]:
    """Among the rows that go on, since only those can lose their next state."""
    reward, going_on = decisions.rewards[name], ~decisions.terminated
    with_reward = _Relation(
        decisions, np.flatnonzero(going_on & ~np.isnan(reward)), decisions.left_out
    )
    every = _Relation(decisions, np.flatnonzero(going_on), decisions.left_out)
    share = every.share / (1 + every.share)
    left_out = f"{share:.1%} of the decisions were left out for want of a next state"
    if gap := with_reward.gap(reward, given_action=True):
        message = (
            f"{left_out}. In similar states and under the same action, their {name!r} is "
            f"{abs(gap):.3g} {'more' if gap > 0 else 'less'} than that of the rest, so the answer "
            f"is biased. {_REMEDY}"
        )
        yield Suspicion(Finding("left_out_rows_differ", "unreliable", message), abs(gap) * share)
    elif found := _favoured_action(every):
        action, excess = found
        message = (
            f"{left_out}. In similar states they take action {actions[action]!r} "
            f"{100 * excess:.0f} points more often than the rest, so the action bears on what is "
            f"lost. {_REMEDY}"
        )
        at_stake = excess * share * float(np.nanstd(reward))
        yield Suspicion(Finding("left_out_rows_differ", "caution", message), at_stake)


def _favoured_action(relation: _Relation) -> tuple[int, float] | None:
    """The action that stands out most among the flagged rows, if any does, and by how much."""
    decisions, rows = relation.decisions, relation.rows
    action, flag = decisions.action[rows], relation.flag[rows]
    if flag.sum() < LEAST_ROWS:
        return None
    expected = np.bincount(action) * flag.mean()
    chief = int(np.argmax((np.bincount(action, flag) - expected) / np.sqrt(expected + 1)))
    if decisions.propensity is not None:
        # Under true propensities the mean of this is at most 1, whatever the rows' states.
        inverse = ((action == chief) / np.nan_to_num(decisions.propensity[rows], nan=1).clip(1e-6))[
            flag
        ]
        if inverse.mean() - 1 < WORTH_CHECKING * inverse.std() / np.sqrt(len(inverse)):
            return None
    excess = relation.gap(decisions.action == chief, given_action=False)
    return (chief, excess) if excess > 0 else None


def unseen_at_endings(decisions: SampledDecisions, name: str) -> Iterator[Suspicion]:
    reward = decisions.rewards[name]
    relation = _Relation(decisions, np.flatnonzero(~decisions.left_out), np.isnan(reward))
    if decisions.terminated.any() and (
        gap := relation.gap(decisions.terminated, given_action=True)
    ):
        message = (
            f"In similar states and under the same action, rows that lack {name!r} end their "
            f"episode {100 * abs(gap):.0f} points {'more' if gap > 0 else 'less'} often than the "
            "rest. So it is not missing by chance, and the answer is biased if an ending bears on "
            "the reward. If a blank means that nothing was earned, set `missing_rewards` to "
            '"zero".'
        )
        at_stake = abs(gap) * relation.share * float(np.sqrt(np.nanmean(reward**2)))
        yield Suspicion(Finding("rewards_missing_at_endings", "caution", message), at_stake)
