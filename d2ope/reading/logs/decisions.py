"""The log's columns, each read and checked on its own, before the rows are put in order."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import polars as pl
from numpy.typing import NDArray

from d2ope.core.action_range import ActionRange
from d2ope.core.labels import Label
from d2ope.core.notes import Notes
from d2ope.core.transitions import StateColumn, States
from d2ope.reading.logs import canonical, states
from d2ope.reading.logs.columns import rewards
from d2ope.reading.logs.columns.actions import read_actions
from d2ope.reading.logs.columns.availability import Availability
from d2ope.reading.logs.columns.continuous import find_range, read_numbers
from d2ope.reading.logs.columns.counts import read_weights_and_counts
from d2ope.reading.logs.columns.encoding import Encoder, Scaling, encode, fit_encoders
from d2ope.reading.logs.roles import Roles
from d2ope.reading.logs.spec import LogSpec
from d2ope.reading.tables import limits, values
from d2ope.reading.tables.hashes import row_hashes
from d2ope.reading.tables.rows import Rows
from d2ope.util.arrays import Flags, Floats, Ints


@dataclass(frozen=True)
class Decisions:
    """The log's checked columns, in the user's row order.

    Attributes:
        after: The log seen through its `next_` columns, if it has them.
        action: -1 where it is missing.
        rewards: The reward and then each outcome, by column.
        may_lack_rewards: Whether a blank reward is a missing outcome, and not a mistake.
        weight: With any counts multiplied in. `count` is None where rows share episodes or units,
            which are then the sample, so that a count is no more than a weight.
        position: This and `action_range` are as in `Transitions`.
    """

    log: Rows
    after: Rows | None
    roles: Roles
    encoders: Sequence[Encoder]
    actions: tuple[Label, ...]
    action: Ints
    rewards: dict[str, pl.Series]
    may_lack_rewards: bool
    weight: Floats | None
    count: Floats | None
    availability: Availability | None
    action_range: ActionRange | None
    position: Floats | None

    @property
    def has_action(self) -> Flags:
        return self.action >= 0

    @property
    def has_reward(self) -> Flags:
        return self.rewards[self.roles.reward].is_not_null().to_numpy()

    def content_keys(self) -> list[Floats]:
        """A key for each row from its state and action, then keys that only break ties.

        The reward is among those, so that every outcome of a log gets the same folds.
        """
        rows, reward = len(self.log), self.rewards[self.roles.reward]
        of_state = canonical.content_key(encode(self.encoders, self.log), rows)
        first = canonical.with_actions(of_state, self.action)
        others = [canonical.content_key([Scaling.of(reward)(reward)], rows)]
        if self.after is not None:
            others.append(canonical.content_key(encode(self.encoders, self.after), rows))
        if self.position is not None:
            others.append(np.nan_to_num(self.position))
        elif self.roles.propensity is not None:
            propensity = values.as_floats(self.log, self.log.column(self.roles.propensity))
            others.append(propensity.fill_null(0).clip(0, 1).to_numpy())
        if self.weight is not None:
            others.append(np.nan_to_num(self.weight / np.nanmax(self.weight)))
        return [first, *(first + key for key in others)]

    def hashes(self) -> NDArray[np.uint64]:
        """A key for each row that owes nothing to the other rows."""
        return row_hashes(self.log.frame[sorted(self.roles.columns)])

    def as_states(self, notes: Notes, *, keeps_arms: bool) -> States:
        """Each row's action, reward and outcomes, stored as state columns are."""
        columns = [StateColumn("action", levels=tuple(map(str, self.actions)), is_arm=keeps_arms)]
        stored = [self.action.astype(float)]
        if self.action_range is not None and self.position is not None:
            columns = [StateColumn("action", self.action_range.low, self.action_range.span)]
            stored = [self.position]
        for name, reward in self.rewards.items():
            scaling = notes.settled(("scaling", name), partial(Scaling.of, reward))
            title = "reward" if name == self.roles.reward else name
            columns.append(StateColumn(title, scaling.shift, scaling.scale))
            stored.append(np.asarray(scaling(reward), dtype=float))
        return States(np.column_stack(stored).astype(np.float32), tuple(columns))

    def refuse_blanks(self, needed_rows: Ints) -> None:
        """Only a last row that serves as a next state alone may lack its action and reward."""
        is_needed = np.zeros(len(self.log), dtype=bool)
        is_needed[needed_rows] = True
        self.log.refuse(
            self.log.column(self.roles.action).clear(len(self.log)),
            is_needed & ~self.has_action,
            "Every decision needs its action. If doing nothing is an action, give it a label.",
        )
        for reward in () if self.may_lack_rewards else self.rewards.values():
            rewards.refuse_blanks(self.log, reward, is_needed)


@dataclass(frozen=True)
class Vocabulary:
    """What a large log holds somewhere, since its pilot may lack the rare values.

    Attributes:
        distinct: The values in the action column, or its extremes if it is continuous, and those in
            each state column of text.
        offered: The actions that `available` offers in some row.
        last_time: On the clock of `lag`, if that is set.
    """

    distinct: Mapping[str, pl.Series] = field(default_factory=dict)
    offered: Sequence[Label] = ()
    last_time: float | None = None


def read_decisions(
    log: Rows,
    roles: Roles,
    spec: LogSpec,
    gamma: float,
    notes: Notes,
    vocabulary: Vocabulary | None = None,
) -> Decisions:
    availability = Availability.of(spec.available, roles.available) if spec.available else None
    action_range = position = None
    if spec.bandwidth is None:
        actions, action = _read_labels(log, roles, spec, availability, notes, vocabulary)
    else:
        numbers = read_numbers(log, roles.action)
        extremes = vocabulary.distinct[roles.action] if vocabulary else None
        action_range = notes.settled("action range", lambda: find_range(numbers, extremes))
        position = action_range.position(numbers.to_numpy())
        actions = notes.settled("actions", lambda: action_range.labels)
        action = action_range.action_at(position)
    limits.PROBABILITIES.check(len(log) * len(actions), "The log")
    zero_where = action >= 0 if spec.missing_rewards == "zero" else None
    earned = {
        name: rewards.read_rewards(log, name, zero_where)
        for name in (roles.reward, *roles.outcomes)
    }
    state = [name for name in roles.state if name not in roles.available]
    offers = []
    if availability:
        availability.check(log, actions, action, notes)
        offers = notes.settled("offers", lambda: availability.encoders(log, actions))
    needed = [*state, *(roles.available if offers else ())]
    after = states.next_columns(log, needed) if gamma > 0 else None
    distinct = vocabulary.distinct if vocabulary else {}
    fit = partial(fit_encoders, log, copies=spec.history + 1, after=after, distinct=distinct)
    weight, count = read_weights_and_counts(log, roles, action >= 0, gamma, notes)
    return Decisions(
        log=log,
        after=after,
        roles=roles,
        encoders=notes.settled("encoders", lambda: [*fit(state), *offers] or fit(roles.state)),
        actions=actions,
        action=action,
        rewards=earned,
        may_lack_rewards=spec.missing_rewards != "error",
        weight=weight,
        count=count,
        availability=availability,
        action_range=action_range,
        position=position,
    )


def _read_labels(
    log: Rows,
    roles: Roles,
    spec: LogSpec,
    availability: Availability | None,
    notes: Notes,
    vocabulary: Vocabulary | None,
) -> tuple[tuple[Label, ...], Ints]:
    declared, offered = spec.actions, availability.labels(log) if availability else ()
    if vocabulary and declared is None:
        taken = Rows(vocabulary.distinct[roles.action].to_frame(), log.title)
        declared = notes.settled(
            "actions", lambda: read_actions(taken, roles.action, None, notes, vocabulary.offered)[0]
        )
    return read_actions(log, roles.action, declared, notes, offered)
