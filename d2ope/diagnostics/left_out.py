"""Whether the rows that are left out, or lack a reward, are like those that are kept.

Each check relates two residuals, so an error in one of its two models alone raises no alarm.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from d2ope.core.audit import SampledDecisions
from d2ope.core.labels import Label
from d2ope.core.results import Finding
from d2ope.diagnostics.suspicions import Suspicion
from d2ope.nuisance.features.encoding import Encoder
from d2ope.nuisance.regression import BoostedRegression, Inputs
from d2ope.util.arrays import Flags, Floats, Ints, sum_by

# In standard errors: what counts as found, and what a linear fit must show for trees to be fitted.
CLEAR = 3.7
WORTH_CHECKING = 2.5
LEAST_ROWS = 20
MAX_INPUTS = 60
_LEARNER = BoostedRegression(rounds=60, learning_rate=0.2, patience=5)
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
        rows, flag = self.rows, self.flag[self.rows]
        if min(flag.sum(), (~flag).sum()) < LEAST_ROWS:
            return 0.0
        states, weight = self.decisions.states[rows], self.decisions.weight[rows]
        action = self.decisions.action[rows] * given_action
        both = np.column_stack([flag, quantity[rows]]).astype(float)
        common = np.argsort(-np.bincount(action))[:MAX_INPUTS]
        linear = np.column_stack(
            [Encoder.fit(states)(states)[:, :MAX_INPUTS], action[:, None] == common]
        )
        slopes = np.linalg.lstsq(linear.T @ linear, linear.T @ both)[0]
        if abs(self._related(*(both - linear @ slopes).T)[1]) < WORTH_CHECKING:
            return 0.0
        inputs, half = Inputs.of(states, action), self._cluster % 2 == 0
        residuals = (
            _LEARNER.residuals(inputs, one, weight, half) for one in (flag, quantity[rows])
        )
        gap, errors = self._related(*residuals)
        return gap if abs(errors) >= CLEAR else 0.0

    @property
    def share(self) -> float:
        """The flagged rows, as a share of the log's transitions."""
        return float(self.decisions.weight[self.rows] @ self.flag[self.rows])

    @property
    def _cluster(self) -> Ints:
        episode = np.unique(self.decisions.episode[self.rows], return_inverse=True)[1]
        return episode if episode.max() >= 100 else np.arange(len(episode))

    def _related(self, of_flag: Floats, of_quantity: Floats) -> tuple[float, float]:
        """The slope of one residual on the other, and how many standard errors that is."""
        weight, cluster = self.decisions.weight[self.rows], self._cluster
        products = sum_by(cluster, weight * of_flag * of_quantity, cluster.max() + 1)
        # Where the state all but decides the flag, there are no like rows to compare.
        spread = max(float(weight @ of_flag**2), 0.3 * self.share * (1 - self.share / weight.sum()))
        return products.sum() / spread, products.sum() / (float(np.linalg.norm(products)) or 1.0)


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
