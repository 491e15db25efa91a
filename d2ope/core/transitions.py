"""Checked transitions as arrays: what the readers produce and the estimators consume."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from d2ope.core.action_range import ActionRange, truncated_normal_density
from d2ope.core.labels import AS_LOGGED, LOGGED, Label
from d2ope.util.arrays import Flags, Floats, Ints

if TYPE_CHECKING:
    import pandas as pd

# The fields of `Transitions` that have an entry for each row, and that a plain log does without.
OPTIONAL_ROWS = (
    *("weight", "known_propensity", "seen_reward", "chance_seen"),
    *("elapsed", "period", "position", "is_drawn", "count"),
)
OF_ROWS = (
    *("state", "next_state", "action", "reward", "discount", "propensity", "episode", "step"),
    *OPTIONAL_ROWS,
)
OF_STARTS = ("start", "start_episode", "start_weight", "start_count")


@dataclass(frozen=True)
class StateColumn:
    """How one state column is stored: as `(x - centre) / scale`, or as an index into `levels`.

    Attributes:
        offers: For a column of 1 and 0 that says whether an action is available, that action.
        is_arm: Whether it holds an earlier action, in a log whose episodes each keep one.
    """

    name: str
    centre: float = 0.0
    scale: float = 1.0
    levels: tuple[str, ...] = ()
    offers: int | None = None
    is_arm: bool = False


@dataclass(frozen=True)
class States:
    """A table of states. `values` is float32, with NaN for a missing entry."""

    values: Floats
    columns: tuple[StateColumn, ...]

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Ints | slice) -> States:
        return States(self.values[rows], self.columns)

    @cached_property
    def memo(self) -> dict[Any, Any]:
        """Work on these states that no policy affects, so that all policies can share it."""
        return {}

    @property
    def arm_columns(self) -> frozenset[int]:
        return frozenset(at for at, column in enumerate(self.columns) if column.is_arm)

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
        discount: `gamma` to the power of the wait, which is 1 by default. 0 at a termination.
        propensity: None unless every row has one.
        episode: Indexes `episode_unit`. A log of single decisions has an episode for each row.
        step: Decisions since the episode began. Rows follow each other where it rises by 1.
        episode_unit: Whose each episode is, numbered from 0. Without units, each is its own.
        start: The start states. With `gamma` 0 and no reference, it equals `state`.
        start_episode: The episode of each start, which may have no row of its own. None for a
            reference that the user gave, which is fixed.
        weight: Sampling weights, with a mean of 1 over the whole log. `start_weight` likewise.
        known_propensity: Where only some rows have a propensity: that, or NaN.
        seen_reward: Where rewards are missing at random: the reward, or NaN. `reward` then holds
            a stand-in with the right mean, and `chance_seen` the fitted chance of seeing it.
        elapsed: With `discount_per`, the spans of time since the episode began.
        period: Which part of the log's time each row lies in, numbered from 0, or else -1.
        action_range: Where the action is a number. `actions` are then its bins, `position` is where
            each row's own number lies in it, and a propensity is a density.
        is_drawn: Where each episode keeps one action, marks its first row. The others carry that
            row's propensity.
        count: How many identical, independent decisions each row stands for. Its weight includes
            that. `start_count` likewise.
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
    weight: Floats | None = field(default=None, kw_only=True)
    start_weight: Floats | None = field(default=None, kw_only=True)
    known_propensity: Floats | None = field(default=None, kw_only=True)
    seen_reward: Floats | None = field(default=None, kw_only=True)
    chance_seen: Floats | None = field(default=None, kw_only=True)
    elapsed: Floats | None = field(default=None, kw_only=True)
    period: Ints | None = field(default=None, kw_only=True)
    action_range: ActionRange | None = field(default=None, kw_only=True)
    position: Floats | None = field(default=None, kw_only=True)
    is_drawn: Flags | None = field(default=None, kw_only=True)
    count: Floats | None = field(default=None, kw_only=True)
    start_count: Floats | None = field(default=None, kw_only=True)

    def __len__(self) -> int:
        return len(self.state)

    @property
    def terminations(self) -> int:
        return int(np.sum(self.discount == 0)) if self.gamma else 0

    @property
    def row_weights(self) -> Floats:
        return np.ones(len(self)) if self.weight is None else self.weight

    @property
    def counts(self) -> Floats:
        return np.ones(len(self)) if self.count is None else self.count

    @property
    def mean_count(self) -> float:
        return float(self.count.mean()) if self.count is not None and len(self) else 1.0

    @property
    def draw_weights(self) -> Floats:
        """The rows' weights where an action was drawn, and 0 where one was only kept."""
        return self.row_weights if self.is_drawn is None else self.row_weights * self.is_drawn

    @property
    def start_weights(self) -> Floats:
        return np.ones(len(self.start)) if self.start_weight is None else self.start_weight

    @property
    def relative_weights(self) -> Floats:
        """The rows' weights with a mean of 1 over these rows, to multiply a loss by."""
        return self.row_weights if self.weight is None else self.weight / self.weight.mean()

    @property
    def reward_is_seen(self) -> Flags:
        return ~np.isnan(self.reward if self.seen_reward is None else self.seen_reward)

    @property
    def logged_rewards(self) -> Floats:
        """The rewards that were really seen."""
        return self.reward if self.seen_reward is None else self.seen_reward[self.reward_is_seen]

    @property
    def usual_discount(self) -> float:
        """The mean over the rows that go on. It is `gamma` unless the discount is by time."""
        going_on = self.discount[self.discount > 0]
        return self.gamma if self.elapsed is None or not len(going_on) else float(going_on.mean())

    @property
    def discount_since_start(self) -> Floats:
        return self.gamma ** (self.step.astype(float) if self.elapsed is None else self.elapsed)

    def with_rewards(self, rewards: Floats) -> Self:
        """The same rows with these rewards. Until a NaN is modelled, the mean stands in for it."""
        is_missing = np.isnan(rewards)
        if not is_missing.any():
            return replace(self, reward=rewards, seen_reward=None)
        filled = np.where(is_missing, 0 if is_missing.all() else np.nanmean(rewards), rewards)
        return replace(self, reward=filled, seen_reward=rewards)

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

    def with_only(self, rows: Ints | slice, starts: Ints) -> Self:
        """The given rows and starts, and still all the states."""
        taken: dict[str, Any] = {
            name: whole[index]
            for names, index in ((OF_ROWS, rows), (OF_STARTS, starts))
            for name in names
            if (whole := getattr(self, name)) is not None
        }
        return replace(self, **taken)

    def subset(self, rows: Ints, starts: Ints) -> Self:
        """The given rows and starts, with only the states that they use."""
        part = self.with_only(rows, starts)
        indices = np.concatenate([part.state, part.next_state, part.start])
        used, renumbered = np.unique(indices, return_inverse=True)
        state, next_state, start = np.split(renumbered, [len(rows), 2 * len(rows)])
        return replace(part._with_states(used), state=state, next_state=next_state, start=start)  # noqa: SLF001

    def _with_states(self, used: Ints) -> Self:
        return replace(self, states=self.states[used])


@dataclass(frozen=True)
class Segment:
    """A group of states, such as an age band. `members` has a flag for each stored state.

    It is closed if the log never leaves it.
    """

    name: str
    members: Flags
    is_closed: bool


@dataclass(frozen=True)
class Sample(Transitions):
    """Transitions with a target policy: `policy[i, a]` is π(a | states[i]), in float64.

    `actions` ends with any label that only this policy uses.

    Attributes:
        members: For a segment, a flag for each state.
        is_closed: Whether the log never leaves that segment.
        aim: Where the action is a number, the position of the policy's own in each state.
            `bandwidth` is the noise about it, as a share of the range.
        acts: The states in which the policy chooses, unless it does in all. In the others it takes
            the last of `actions`, which stands for whatever was logged.
    """

    policy: Floats
    members: Flags | None = None
    is_closed: bool = False
    aim: Floats | None = field(default=None, kw_only=True)
    bandwidth: float = field(default=0.0, kw_only=True)
    acts: Flags | None = field(default=None, kw_only=True)

    @classmethod
    def of(cls, log: Transitions, policy: Floats, extra_actions: tuple[Label, ...] = ()) -> Sample:
        return cls(**{**vars(log), "actions": log.actions + extra_actions}, policy=policy)

    @classmethod
    def with_noise(cls, log: Transitions, aim: Floats, bandwidth: float) -> Sample:
        assert log.action_range is not None
        policy = log.action_range.noisy_probabilities(aim, bandwidth)
        return cls(**vars(log), policy=policy, aim=aim, bandwidth=bandwidth)

    @classmethod
    def logged(cls, log: Transitions) -> Sample:
        """The policy that made the log. Its one action is whatever was done."""
        one_action = replace(
            log,
            action=np.zeros_like(log.action),
            propensity=np.ones(len(log)),
            known_propensity=None,
            actions=(LOGGED,),
            action_range=None,
            position=None,
        )
        return cls.of(one_action, np.ones((len(log.states), 1)))

    def acting_in(self, acts: Flags) -> Sample:
        """The policy in those states, and the one that made the log in the others."""
        inside = acts[self.state]
        return replace(
            self,
            acts=acts,
            actions=(*self.actions, AS_LOGGED),
            action=np.where(inside, self.action, len(self.actions)),
            propensity=None if self.propensity is None else np.where(inside, self.propensity, 1.0),
            policy=np.column_stack([self.policy * acts[:, None], ~acts]),
        )

    @property
    def acts_at_rows(self) -> Flags:
        return np.ones(len(self), dtype=bool) if self.acts is None else self.acts[self.state]

    def where_it_acts(self) -> Self:
        """Only the rows at which the policy chooses."""
        if self.acts is None:
            return self
        return self.with_only(np.flatnonzero(self.acts_at_rows), np.arange(len(self.start)))

    @property
    def is_logged(self) -> bool:
        return self.actions == (LOGGED,)

    @property
    def target_probability(self) -> Floats:
        """π(a | s) for the logged action of each row."""
        return self.policy[self.state, self.action]

    @property
    def target_likelihood(self) -> Floats:
        """What a propensity divides: that probability, or π's density at the logged number."""
        if self.aim is None or self.position is None:
            return self.target_probability
        density = truncated_normal_density(self.position, self.aim[self.state], self.bandwidth)
        return np.where(self.target_probability > 0, np.where(self.acts_at_rows, density, 1.0), 0.0)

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
        return replace(
            self,
            start=self.start[starts],
            start_episode=None if self.start_episode is None else self.start_episode[starts],
            start_weight=None if self.start_weight is None else self.start_weight[starts],
            start_count=None if self.start_count is None else self.start_count[starts],
            members=segment.members,
            is_closed=segment.is_closed,
        )

    def _with_states(self, used: Ints) -> Self:
        return replace(
            self,
            states=self.states[used],
            policy=self.policy[used],
            members=None if self.members is None else self.members[used],
            aim=None if self.aim is None else self.aim[used],
            acts=None if self.acts is None else self.acts[used],
        )
