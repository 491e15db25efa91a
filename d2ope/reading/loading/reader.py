"""From some whole episodes of the user's table to a `Partition`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from d2ope.core.notes import Notes
from d2ope.core.partition import EpisodeKeys, Partition, PolicyTable
from d2ope.core.transitions import Transitions
from d2ope.errors import InputError
from d2ope.policies.ask import ask
from d2ope.policies.question import Question
from d2ope.policies.specs import Policy
from d2ope.reading.loading.grouped import cluster_count, dealt_out, warn_of_averages
from d2ope.reading.loading.periods import find_periods
from d2ope.reading.loading.q_points import states_of
from d2ope.reading.loading.segments import find_groups
from d2ope.reading.logs.decisions import Decisions, Vocabulary, read_decisions
from d2ope.reading.logs.lag import without_the_newest
from d2ope.reading.logs.roles import Roles, find_roles
from d2ope.reading.logs.spec import LogSpec
from d2ope.reading.logs.states import Layout
from d2ope.reading.logs.transitions import build_transitions, rewards_of
from d2ope.reading.logs.usable import Arranged, SetAside, arrange
from d2ope.reading.partitions.keys import id_keys
from d2ope.reading.partitions.pieces import Piece
from d2ope.reading.tables import values
from d2ope.reading.tables.rows import Rows
from d2ope.util.arrays import Floats


class Checked(NamedTuple):
    """A piece whose policies have not been asked yet. `clusters` is as for `dealt_out`."""

    piece: Piece
    decisions: Decisions
    arranged: Arranged
    log: Transitions
    outcomes: dict[str, Floats]
    layout: Layout
    period_starts: tuple[str, ...]
    clusters: int


@dataclass(frozen=True)
class Reader:
    """Turns each piece of one log into checked transitions, with the same options and policies."""

    spec: LogSpec
    gamma: float
    seed: int
    policies: Mapping[str, Policy | None]
    reference: Rows | None
    q_at: Rows | None
    zone: str
    pandas_types: Mapping[str, Any]
    vocabulary: Vocabulary | None = None
    explain: Sequence[str] = ()
    with_sql: bool = False

    def check(self, piece: Piece, notes: Notes, *, is_first: bool = True) -> Checked:
        """Check one piece. Only the first is given the states of the reference and of `q_at`."""
        spec, gamma, has_reference = self.spec, self.gamma, self.reference is not None
        rows, roles = self.with_roles(piece, notes)
        is_new = None
        if spec.lag:
            last = self.vocabulary.last_time if self.vocabulary else None
            rows, is_new = without_the_newest(rows, roles, spec.lag, last, notes)
        aside = SetAside(None if piece.decided is None else ~piece.decided, is_new)
        decisions = read_decisions(rows, roles, spec, gamma, notes, self.vocabulary)
        arranged = arrange(
            decisions, spec, gamma, has_reference, aside, self.seed, notes, piece.keys
        )
        others = (self.reference, self.q_at) if is_first else (None, None)
        log, layout = build_transitions(
            decisions, arranged, spec, gamma, *others, notes, has_reference=has_reference
        )
        outcomes = {name: rewards_of(name, decisions, arranged, notes) for name in roles.outcomes}
        period, period_starts = find_periods(decisions, arranged, piece.packed, notes)
        log = replace(log, period=period)
        clusters = notes.settled("clusters", lambda: cluster_count(len(log)))
        if log.count is not None and is_first:
            warn_of_averages(log, roles.reward, notes)
        return Checked(piece, decisions, arranged, log, outcomes, layout, period_starts, clusters)

    def with_roles(self, piece: Piece, notes: Notes) -> tuple[Rows, Roles]:
        is_window = piece.decided is not None and piece.numbers is None
        rows = Rows(piece.frame, "the window" if is_window else "the log", numbers=piece.numbers)
        notes.count(rows=len(rows))
        roles = notes.settled("roles", lambda: find_roles(rows, self.spec, notes))
        if self.spec.discount_per is not None and roles.step is None:
            raise InputError("`discount_per` needs the time of each decision. Name it with `step`.")
        for name in roles.columns:
            values.refuse_impossible_times(rows.frame[name])
        landmarks = tuple(name for name in (roles.episode, roles.step) if name is not None)
        return replace(rows, landmarks=landmarks), roles

    def question(self, checked: Checked) -> Question:
        return replace(
            Question.of(checked.layout, checked.decisions, self.pandas_types), zone=self.zone
        )

    def ask(self, checked: Checked) -> Partition:
        log, question = checked.log, self.question(checked)
        groups, group_names = find_groups(self.spec.segments, question, log, log.start, "segments")
        regions, region_names = find_groups(self.explain, question, log, log.state, "explain")
        policies: dict[str, PolicyTable | None] = {
            name: None
            if policy is None
            else ask(name, policy, question, log, may_add_actions=self.spec.actions is None)
            for name, policy in self.policies.items()
        }
        asked = Partition(
            log=log,
            outcomes=checked.outcomes,
            policies=policies,
            groups=groups,
            group_names=group_names,
            points=states_of(self.q_at, checked.layout),
            episodes=episode_keys(checked),
            regions=regions,
            region_names=region_names,
        )
        return asked if log.count is None else dealt_out(asked, checked.clusters, self.seed)


def episode_keys(checked: Checked) -> EpisodeKeys:
    """A log that is read whole needs none, so there its episodes' numbers stand in."""
    episodes, keys = checked.arranged.episodes, checked.piece.keys
    length, firsts = episodes.step[episodes.is_last] + 1, episodes.row[episodes.is_first]
    if keys is None:
        return EpisodeKeys(np.arange(len(length)), checked.arranged.episode_unit, length)
    unit = checked.decisions.roles.unit
    of_units = keys[firsts] if unit is None else id_keys(checked.piece.frame[unit].gather(firsts))
    return EpisodeKeys(keys[firsts], of_units, length)
