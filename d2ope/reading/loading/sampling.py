"""The bounded sample of a large log that the fits learn from.

It is made of runs of consecutive rows, so that Q can look several steps ahead. Where they would
hold too few of an action, a reward, an ending or a segment, single rows are added and weighted down
to match. Each draw is a hash of the row's keys and the seed, so partitions play no part.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from d2ope.core.partition import EpisodeKeys, Partition, PolicyTable
from d2ope.core.totals import Group, Totals
from d2ope.core.transitions import OF_ROWS, OF_STARTS, States
from d2ope.core.whole import Samples
from d2ope.util.arrays import Flags, Floats, Ints
from d2ope.util.keys import uniform

RUN = 1000
# As shares of the sample's size: how many it should hold of each rare kind of row, and of starts.
ENOUGH_OF_A_KIND = 1 / 300
ENOUGH_STARTS = 1 / 30
ENOUGH_FIRST_RUNS = 20
_RUNS, _ROWS = 1, 2


@dataclass(frozen=True)
class Sampler:
    """Takes about `size` of the transitions."""

    totals: Totals
    size: int
    seed: int

    @property
    def share(self) -> float:
        return min(1.0, self.size / self.totals.transitions)

    def take(self, partition: Partition) -> Partition:
        in_runs, added, _ = self._rows(partition)
        rows = np.flatnonzero(in_runs | added)
        return partition.subset(rows, self._starts(partition, rows)[0])

    def samples(self, taken: Sequence[Partition]) -> Samples:
        """The samples, from what `take` gave for each partition."""
        sample = _in_order_of_keys(_joined(taken, self.totals))
        in_runs, _, weight = self._rows(sample)
        start_weight = self._starts(sample, np.arange(len(weight)))[1]
        log, rows = sample.log, np.flatnonzero(in_runs)
        starts = self._starts(sample, rows, boosted=False)[0]
        if _starts_are_rows(sample):
            start_weight = weight
        if weight.min() == start_weight.min() == 1:
            return Samples(sample, sample)
        weighted = replace(
            log,
            weight=log.row_weights * weight,
            start_weight=log.start_weights * start_weight,
        )
        training = _with_own_episodes(replace(sample, log=weighted), ~in_runs)
        return Samples(sample.subset(rows, starts), training)

    def _rows(self, partition: Partition) -> tuple[Flags, Flags, Floats]:
        """Whether each row is in a run that is drawn, whether it is added, and its weight."""
        log, share = partition.log, self.share
        key, run = partition.episodes.key[log.episode], log.step // RUN
        # A log of a few long episodes must not lose all their beginnings.
        is_early = (run == 0) & (log.start_episode is not None)
        of_run = np.where(is_early, max(share, ENOUGH_FIRST_RUNS / self.totals.starts), share)
        in_runs = self._draw(_RUNS, key, run) < of_run
        chance = self._wanted(partition).clip(share, 1)
        added = self._draw(_ROWS, key, log.step) * (1 - share) < chance - share
        return in_runs, added, share / chance

    def _wanted(self, partition: Partition) -> Floats:
        """The chance that each row needs, for the sample to hold enough of its kind."""
        log, totals, enough = partition.log, self.totals, ENOUGH_OF_A_KIND * self.size
        of_each_action = min(enough, self.size / 4 / len(log.actions))
        chances = [
            of_each_action / totals.actions[log.action] * log.counts,
            _by_group(partition.groups[log.state], totals, totals.group_rows, enough),
        ]
        if totals.terminations:
            chances.append((log.discount == 0) * enough / totals.terminations)
        for name, rewards in ((None, log.reward), *partition.outcomes.items()):
            # By its share of the variance, so that a rare click gets enough / clicks.
            if (spread := totals.rewards[name]).squares:
                share = np.nan_to_num(rewards - spread.mean) ** 2 / spread.squares
                chances.append(np.where(enough * share > 2 * self.share, enough * share, 0))
        return np.asarray(np.max(chances, axis=0))

    def _starts(
        self, partition: Partition, rows: Ints, *, boosted: bool = True
    ) -> tuple[Ints, Floats]:
        """The starts that go with these rows, and every start's weight."""
        log, totals = partition.log, self.totals
        if log.start_episode is None:
            return np.arange(len(log.start)), np.ones(len(log.start))
        if _starts_are_rows(partition):
            return rows, np.ones(len(log.start))
        share = min(1.0, max(self.share, ENOUGH_STARTS * self.size / totals.starts))
        enough = ENOUGH_OF_A_KIND * self.size * boosted
        chance = _by_group(partition.groups[log.start], totals, totals.group_starts, enough)
        chance = chance.clip(share, 1)
        draw = self._draw(_RUNS, partition.episodes.key[log.start_episode], 0)
        return np.flatnonzero(draw < chance), share / chance

    def _draw(self, stream: int, key: Ints, place: Ints | int) -> Floats:
        return uniform(self.seed % 2**63, stream, key, place)


def _starts_are_rows(partition: Partition) -> bool:
    return partition.log.gamma == 0 and partition.log.start_episode is not None


def _by_group(codes: Floats, totals: Totals, counts: Counter[Group], enough: float) -> Floats:
    chance = np.zeros(len(codes))
    for spec, code in totals.segments.values():
        wanted = enough / max(counts[spec, code], 1)
        chance = np.maximum(chance, wanted * (codes[:, spec] == code))
    return chance


def _with_own_episodes(partition: Partition, alone: Flags) -> Partition:
    """Whether an added row has its neighbour depends on outcomes, so none counts as following."""
    log, count = partition.log, len(partition.episodes.key)
    source, episode = np.append(np.arange(count), log.episode[alone]), log.episode.copy()
    episode[alone] = np.arange(count, len(source))
    apart = replace(log, episode=episode, episode_unit=log.episode_unit[source])
    return replace(partition, log=apart, episodes=partition.episodes.at(source))


def _joined(parts: Sequence[Partition], totals: Totals) -> Partition:
    first, logs = parts[0], [part.log for part in parts]
    states = np.cumsum([0, *(len(log.states) for log in logs)])
    episodes = np.cumsum([0, *(len(part.episodes.key) for part in parts)])
    offsets = dict.fromkeys(("state", "next_state", "start"), states)
    offsets |= dict.fromkeys(("episode", "start_episode"), episodes)

    def column(name: str) -> Any:
        pieces = [getattr(log, name) for log in logs]
        if name in offsets:
            pieces = [piece + offset for piece, offset in zip(pieces, offsets[name], strict=False)]
        return np.concatenate(pieces)

    def policy(name: str) -> PolicyTable | None:
        tables = [table for part in parts if (table := part.policy_table(name, totals))]
        stacked = [table.probabilities for table in tables]
        return PolicyTable(np.vstack(stacked), tables[0].extra_actions) if tables else None

    names = [name for name in (*OF_ROWS, *OF_STARTS) if getattr(first.log, name) is not None]
    stored = States(np.vstack([log.states.values for log in logs]), first.log.states.columns)
    return Partition(
        replace(first.log, states=stored, **{name: column(name) for name in names}),
        {name: np.concatenate([part.outcomes[name] for part in parts]) for name in first.outcomes},
        {name: policy(name) for name in first.policies},
        np.vstack([part.groups for part in parts]),
        totals.group_names,
        np.concatenate([part.points + at for part, at in zip(parts, states, strict=False)]),
        EpisodeKeys(*map(np.concatenate, zip(*(part.episodes for part in parts), strict=True))),
        np.vstack([part.regions for part in parts]),
        totals.region_names,
    )


def _in_order_of_keys(sample: Partition) -> Partition:
    """Sort by key, so that the arrays are the same whichever partitions the rows came from."""
    sample = sample.with_episodes(np.argsort(sample.episodes.key, kind="stable"))
    log, starts = sample.log, np.arange(len(sample.log.start))
    if log.start_episode is not None:
        starts = np.argsort(log.start_episode, kind="stable")
    sample = sample.subset(np.argsort(log.episode, kind="stable"), starts)
    log = sample.log
    uses = [np.column_stack([log.state, log.next_state]).ravel(), log.start, sample.points]
    return sample.with_states(np.argsort(np.unique(np.concatenate(uses), return_index=True)[1]))
