"""Some whole episodes of a log, checked and with every policy asked. A small log is one."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from d2ope.core.labels import Label, in_order
from d2ope.core.target import OnlyIn
from d2ope.core.totals import Group, Region, Spread, Totals
from d2ope.core.transitions import Sample, Segment, Transitions
from d2ope.util.arrays import Flags, Floats, Ints


class PolicyTable(NamedTuple):
    """π for each state, over the log's actions and then `extra_actions`.

    Where the action is a number, its one column is the position that the policy aims at.
    A state that it leaves as logged has NaN.
    """

    probabilities: Floats
    extra_actions: tuple[Label, ...]

    @property
    def acts(self) -> Flags:
        return ~np.isnan(self.probabilities[:, 0])

    def over(self, extra_actions: tuple[Label, ...]) -> PolicyTable:
        """The same table with a column for each of `extra_actions`, which hold its own."""
        if extra_actions == self.extra_actions:
            return self
        logged = self.probabilities.shape[1] - len(self.extra_actions)
        own = [*range(logged), *(logged + extra_actions.index(one) for one in self.extra_actions)]
        table = np.zeros((len(self.probabilities), logged + len(extra_actions)))
        table[:, own] = self.probabilities
        return PolicyTable(table, extra_actions)


class EpisodeKeys(NamedTuple):
    """For each episode: a hash of its id, one of its unit's, and how many steps it spans."""

    key: Ints
    unit_key: Ints
    length: Ints

    def at(self, episodes: Ints) -> EpisodeKeys:
        return EpisodeKeys(*(column[episodes] for column in self))


@dataclass(frozen=True)
class Partition:
    """Whole episodes, with what each policy does in each of their states.

    Attributes:
        log: As it was logged: its weights are not yet scaled, and NaN is a blank reward or
            propensity. `transitions` gives what the estimators take.
        policies: None for the one that made the log.
        groups: The code of each state's group, with a column for each of `segments`.
        group_names: Those of the groups that hold one of these starts.
        points: The states of `q_at`.
        regions: Like `groups`, for the columns of `explain`, and `region_names` likewise.
    """

    log: Transitions
    outcomes: dict[str, Floats]
    policies: dict[str, PolicyTable | None]
    groups: Floats
    group_names: dict[Group, str]
    points: Ints
    episodes: EpisodeKeys
    regions: Floats
    region_names: dict[Group, str]

    def totals(self) -> Totals:
        log, timed = self.log, 0
        if log.elapsed is not None:
            is_plain = (log.elapsed == log.step) & np.isin(log.discount, (0, log.gamma))
            timed = int(np.sum(~is_plain))
        here, (regions, region) = self.groups[log.state], self._numbered_regions()
        weights = np.bincount(region[log.state], log.row_weights, len(regions)).tolist()
        return Totals(
            transitions=len(log),
            decisions=int(log.counts.sum()),
            terminations=log.terminations,
            starts=len(log.start) if log.start_count is None else int(log.start_count.sum()),
            timed=timed,
            actions=np.bincount(log.action, log.count, len(log.actions)).astype(np.int64),
            weight=Spread.of(log.weight),
            start_weight=Spread.of(log.start_weight),
            propensity=Spread.of(log.propensity),
            rewards={None: Spread.of(log.reward)}
            | {name: Spread.of(rewards) for name, rewards in self.outcomes.items()},
            extra_actions=frozenset(
                (name, label)
                for name, table in self.policies.items()
                for label in (table.extra_actions if table else ())
            ),
            group_names=self.group_names,
            group_rows=_by_group(here),
            group_starts=_by_group(self.groups[log.start], log.start_count),
            group_exits=_by_group(np.where(here != self.groups[log.next_state], here, np.nan)),
            acting=frozenset(self._acting(regions, region)),
            region_names=self.region_names,
            region_weights=+Counter(dict(zip(regions, weights, strict=True))),
        )

    def _numbered_regions(self) -> tuple[list[Region], Ints]:
        """The regions that are here, and each state's place among them."""
        if not self.regions.shape[1]:
            return [()], np.zeros(len(self.regions), dtype=np.int64)
        distinct, place = np.unique(self.regions, axis=0, return_inverse=True)
        return [tuple(codes) for codes in distinct.tolist()], place.reshape(-1)

    def _acting(self, regions: list[Region], region: Ints) -> Iterator[tuple[str, Region, bool]]:
        log = self.log
        used = _distinct(log.state, log.next_state, log.start, self.points)
        for name, table in self.policies.items():
            acts = False if table is None else table.acts[used]
            for kind in _distinct(2 * region[used] + acts).tolist():
                yield name, regions[kind // 2], bool(kind % 2)

    def transitions(self, totals: Totals, outcome: str | None = None) -> Transitions:
        """A column that says nothing anywhere in the log is dropped."""
        log, known = self.log, totals.propensity.count
        return replace(
            log,
            weight=_scaled(log.weight, totals.weight),
            start_weight=_scaled(log.start_weight, totals.start_weight),
            propensity=log.propensity if known == totals.transitions else None,
            known_propensity=log.propensity if 0 < known < totals.transitions else None,
            elapsed=log.elapsed if totals.timed else None,
        ).with_rewards(log.reward if outcome is None else self.outcomes[outcome])

    def sample(
        self, log: Transitions, policy: str, totals: Totals, only_in: OnlyIn | None = None
    ) -> Sample:
        """`log` is what `transitions` gave. All partitions agree on the sample's actions."""

        def decides(region: Region) -> str:
            return policy if only_in is None or region == only_in.region else only_in.baseline

        acting = {acts for name, region, acts in totals.acting if name == decides(region)}
        if True not in acting:
            return Sample.logged(log)
        table = self._confined(policy, only_in, totals) if only_in else self._own(policy, totals)
        is_partial = False in acting
        chances = np.nan_to_num(table.probabilities, nan=0.5) if is_partial else table.probabilities
        if log.action_range is None:
            sample = Sample.of(log, chances, table.extra_actions)
        else:
            sample = Sample.with_noise(log, chances[:, 0], totals.bandwidth)
        return sample.acting_in(table.acts) if is_partial else sample

    def _confined(self, policy: str, only_in: OnlyIn, totals: Totals) -> PolicyTable:
        tables = [self._own(name, totals) for name in (policy, only_in.baseline)]
        extra = in_order(label for table in tables for label in table.extra_actions)
        inside, outside = (table.over(extra).probabilities for table in tables)
        is_inside = (self.regions == only_in.region).all(axis=1, keepdims=True)
        return PolicyTable(np.where(is_inside, inside, outside), extra)

    def _own(self, policy: str, totals: Totals) -> PolicyTable:
        """The policy that made the log leaves every state as it is."""
        if table := self.policy_table(policy, totals):
            return table
        width = len(self.log.actions) if self.log.action_range is None else 1
        return PolicyTable(np.full((len(self.log.states), width), np.nan), ())

    def policy_table(self, policy: str, totals: Totals) -> PolicyTable | None:
        extra = in_order(label for name, label in totals.extra_actions if name == policy)
        table = self.policies[policy]
        return None if table is None else table.over(extra)

    def segment(self, name: str, totals: Totals) -> Segment:
        spec, code = group = totals.segments[name]
        return Segment(name, self.groups[:, spec] == code, not totals.group_exits[group])

    def subset(self, rows: Ints, starts: Ints) -> Partition:
        """The given rows and starts, with only the states and episodes that they use."""
        taken = self.with_rows(rows, starts)
        of_starts = rows[:0] if taken.log.start_episode is None else taken.log.start_episode
        return taken.with_episodes(_distinct(taken.log.episode, of_starts))

    def with_rows(self, rows: Ints, starts: Ints) -> Partition:
        """Like `subset`, but the episodes keep their numbers."""
        log = self.log.with_only(rows, starts)
        taken = replace(self, log=log, outcomes={n: r[rows] for n, r in self.outcomes.items()})
        return taken.with_states(_distinct(log.state, log.next_state, log.start, self.points))

    def with_states(self, kept: Ints) -> Partition:
        log, place = self.log, _places(kept, len(self.log.states))
        indices = {name: place[getattr(log, name)] for name in ("state", "next_state", "start")}
        return replace(
            self,
            log=replace(log, states=log.states[kept], **indices),
            policies={
                name: table and PolicyTable(table.probabilities[kept], table.extra_actions)
                for name, table in self.policies.items()
            },
            groups=self.groups[kept],
            regions=self.regions[kept],
            points=place[self.points],
        )

    def with_episodes(self, kept: Ints) -> Partition:
        log, place = self.log, _places(kept, len(self.episodes.key))
        episodes = self.episodes.at(kept)
        renumbered = replace(
            log,
            episode=place[log.episode],
            start_episode=None if log.start_episode is None else place[log.start_episode],
            episode_unit=np.unique(episodes.unit_key, return_inverse=True)[1],
        )
        return replace(self, log=renumbered, episodes=episodes)


def _distinct(*indices: Ints) -> Ints:
    """The distinct values, rising. Counting is far faster than `np.unique`'s hashing."""
    return np.flatnonzero(np.bincount(np.concatenate(indices)))


def _places(kept: Ints, count: int) -> Ints:
    place = np.full(count, -1)
    place[kept] = np.arange(len(kept))
    return place


def _scaled(weight: Floats | None, whole: Spread) -> Floats | None:
    return weight / whole.mean if weight is not None and whole.varies else None


def _by_group(codes: Floats, counts: Floats | None = None) -> Counter[Group]:
    found: Counter[Group] = Counter()
    for spec, column in enumerate(codes.T):
        is_known = ~np.isnan(column)
        distinct, place = np.unique(column[is_known], return_inverse=True)
        totals = np.bincount(place, None if counts is None else counts[is_known])
        found.update({(spec, float(c)): int(n) for c, n in zip(distinct, totals, strict=True)})
    return found
