"""Checked transitions as arrays: what the readers produce and the estimators consume."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from d2ope.core.labels import LOGGED, Label
from d2ope.util.arrays import Flags, Floats, Ints

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class StateColumn:
    """How one state column is stored: as `(x - centre) / scale`, or as an index into `levels`."""

    name: str
    centre: float = 0.0
    scale: float = 1.0
    levels: tuple[str, ...] = ()


@dataclass(frozen=True)
class States:
    """A table of states. `values` is float32, with NaN for a missing entry."""

    values: Floats
    columns: tuple[StateColumn, ...]

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Ints | slice) -> States:
        return States(self.values[rows], self.columns)

    def to_pandas(self) -> pd.DataFrame:
        """The states in the log's own units and labels, to float32 precision."""
        import pandas as pd

        decoded: dict[str, Any] = {}
        for column, stored in zip(self.columns, self.values.T, strict=True):
            if column.levels:
                codes = np.nan_to_num(stored, nan=-1).astype(np.int64)
                decoded[column.name] = pd.Categorical.from_codes(codes, pd.Index(column.levels))
            else:
                decoded[column.name] = stored.astype(np.float64) * column.scale + column.centre
        return pd.DataFrame(decoded)


@dataclass(frozen=True)
class Transitions:
    """The rows (s, a, r, s') of a log, sorted by episode and step, and its start states.

    Each state is stored once, in `states`. `state`, `next_state` and `start` index that table.

    Attributes:
        next_state: The row's own state where `discount` is 0.
        action: Indexes `actions`, the labels in sorted order.
        discount: `gamma`, or 0 where the episode terminated.
        episode: Indexes `episode_unit`. A log of single decisions has an episode for each row.
        step: Decisions since the episode began. Rows follow each other where it rises by 1.
        episode_unit: Whose each episode is, numbered from 0. Without units, each is its own.
        start: The start states. With `gamma` 0 and no reference, it equals `state`.
        start_episode: The episode of each start, which may have no row of its own. None for a
            reference that the user gave, which is fixed.
    """

    states: States
    state: Ints
    next_state: Ints
    action: Ints
    reward: Floats
    discount: Floats
    propensity: Floats | None
    episode: Ints
    step: Ints
    episode_unit: Ints
    start: Ints
    start_episode: Ints | None
    actions: tuple[Label, ...]
    gamma: float
    horizon: int | None = field(default=None, kw_only=True)

    def __len__(self) -> int:
        return len(self.state)

    @property
    def continues(self) -> Flags:
        """Whether the row below each row is the next decision of the same episode."""
        follows = (np.diff(self.episode) == 0) & (np.diff(self.step) == 1)
        continues: Flags = np.append(follows, False)[: len(self)] & (self.discount > 0)
        return continues

    @property
    def has_exact_weights(self) -> bool:
        """Whether w is just π / propensity: single decisions, valued on the log's own states."""
        return self.gamma == 0 and self.propensity is not None and self.start_episode is not None

    def td_error(self, q: Floats, value: Floats) -> Floats:
        """δ = r + γ V(s') - Q(s, a), from Q at each row and V at each state."""
        return self.reward + self.discount * value[self.next_state] - q

    def subset(self, rows: Ints, starts: Ints) -> Self:
        """Those rows and starts, with only the states that they use."""
        indices = [self.state[rows], self.next_state[rows], self.start[starts]]
        used, renumbered = np.unique(np.concatenate(indices), return_inverse=True)
        state, next_state, start = np.split(renumbered, [len(rows), 2 * len(rows)])
        return replace(
            self._with_states(used),
            state=state,
            next_state=next_state,
            action=self.action[rows],
            reward=self.reward[rows],
            discount=self.discount[rows],
            propensity=None if self.propensity is None else self.propensity[rows],
            episode=self.episode[rows],
            step=self.step[rows],
            start=start,
            start_episode=None if self.start_episode is None else self.start_episode[starts],
        )

    def _with_states(self, used: Ints) -> Self:
        return replace(self, states=self.states[used])


@dataclass(frozen=True)
class Segment:
    """A group of states, such as an age band. `members` has a flag for each stored state."""

    name: str
    members: Flags


@dataclass(frozen=True)
class Sample(Transitions):
    """Transitions with a target policy: `policy[i, a]` is π(a | states[i]), in float64.

    `actions` ends with any label that only this policy uses.

    Attributes:
        members: For a segment, a flag for each state.
        is_closed: Whether the log never leaves that segment.
    """

    policy: Floats
    members: Flags | None = None
    is_closed: bool = False

    @classmethod
    def of(cls, log: Transitions, policy: Floats, extra_actions: tuple[Label, ...] = ()) -> Sample:
        return cls(**{**vars(log), "actions": log.actions + extra_actions}, policy=policy)

    @classmethod
    def logged(cls, log: Transitions) -> Sample:
        """The policy that made the log. Its one action is whatever was done."""
        one_action = replace(
            log, action=np.zeros_like(log.action), propensity=np.ones(len(log)), actions=(LOGGED,)
        )
        return cls.of(one_action, np.ones((len(log.states), 1)))

    @property
    def is_logged(self) -> bool:
        return self.actions == (LOGGED,)

    @property
    def target_probability(self) -> Floats:
        """π(a | s) for the logged action of each row."""
        return self.policy[self.state, self.action]

    @property
    def reachable(self) -> Flags:
        """For each row, whether the target could come to its state."""
        if self.members is None or not self.is_closed:
            return np.ones(len(self), dtype=bool)
        return self.members[self.state]

    @cached_property
    def memo(self) -> dict[Any, Any]:
        """Work that several models would otherwise each do on this sample."""
        return {}

    def within(self, segment: Segment) -> Self:
        """The same rows, valued from the segment's starts alone."""
        starts = segment.members[self.start]
        is_left = (segment.members[self.state] & ~segment.members[self.next_state]).any()
        return replace(
            self,
            start=self.start[starts],
            start_episode=None if self.start_episode is None else self.start_episode[starts],
            members=segment.members,
            is_closed=not is_left,
        )

    def _with_states(self, used: Ints) -> Self:
        members = None if self.members is None else self.members[used]
        return replace(self, states=self.states[used], policy=self.policy[used], members=members)
