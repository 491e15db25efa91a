"""What the checks on a log's meaning read beside its transitions. All of it is of bounded size."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import numpy as np

from d2ope.core.transitions import States, Transitions
from d2ope.util.arrays import Flags, Floats, Ints

# For some of the state's columns, by place: the only values that the target can come to.
Reached: TypeAlias = dict[int, Floats]


@dataclass(frozen=True)
class SampledDecisions:
    """Some decisions that became transitions, and some that were left out for want of a next state.

    Attributes:
        rewards: By column, with NaN where one is missing.
        weight: How many of the log's rows each stands for, as a share of all its transitions.
    """

    states: States
    action: Ints
    rewards: dict[str, Floats]
    propensity: Floats | None
    weight: Floats
    episode: Ints
    step: Ints
    terminated: Flags
    left_out: Flags


class SpareColumn(NamedTuple):
    """A column outside the state. `codes` ranks its values from 0, with -1 for a blank."""

    name: str
    codes: Ints
    is_ordered: bool
    is_time: bool
    could_group: bool


@dataclass(frozen=True)
class Excerpt:
    """The transitions of some whole units, with what only the user's table knew of them.

    Attributes:
        log: As it was logged, with NaN for a blank propensity. It has no starts.
        rewards: By column, with NaN where one is missing.
        when: The codes of the `time` and `step` columns.
        is_cut_with_next: Whether it is an episode's last row, and goes on in `next_` columns.
        present_columns: The state's own. Those of `history` and `horizon` follow them.
        share: That of the log's transitions which are here.
    """

    log: Transitions
    rewards: dict[str, Floats]
    spare: tuple[SpareColumn, ...]
    when: tuple[Ints, ...]
    is_cut_with_next: Flags
    present_columns: int
    share: float = 1.0

    @property
    def unit(self) -> Ints:
        return self.log.episode_unit[self.log.episode]


@dataclass(frozen=True)
class Groupings:
    """The unused columns that could be ids, at a sample of the episodes.

    Attributes:
        episodes: In rising order, and `units` is the unit of each.
        codes: For each column, a number from 0 for each episode's value, or -1 if it has none.
        sizes: For each column of numbers, the value that each code stands for.
        share: That of the log's episodes which are here.
        option: The role that such a column should be given.
    """

    episodes: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    units: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    codes: dict[str, Ints] = field(default_factory=dict)
    sizes: dict[str, Floats] = field(default_factory=dict)
    share: float = 1.0
    option: str = "unit"


class Eras(NamedTuple):
    """The periods that lie wholly before a new policy went live, and those wholly since."""

    before: range
    since: range


@dataclass(frozen=True)
class Audit:
    """What the checks know of a log besides its rows.

    Attributes:
        period_starts: When each of `Transitions.period` begins, as the log writes it.
        dates: Likewise, the times of the first and the last decision.
        mean_wait: The seconds from one decision of an episode to the next.
        unnamed_time: The column that gave the periods, if the user did not name it.
        launch: None unless a job's shipped policy went live in the course of the log.
        kept_share: The share of held-out rows whose weight and TD error are kept, to judge how much
            a hidden confounder could matter. `keeps_states` adds what a yardstick for it needs.
    """

    groupings: Groupings = field(default_factory=Groupings)
    period_starts: tuple[str, ...] = ()
    dates: tuple[str, str] | None = None
    mean_wait: float | None = None
    unnamed_time: str | None = None
    launch: Eras | None = None
    reached: Reached = field(default_factory=dict)
    kept_share: float = 0.0
    keeps_states: bool = False


NO_AUDIT = Audit()
