"""The rows that all policies, segments and outcomes share.

A stage takes some rows once, and goes through every target with them. The samples that it gets hold
the same `States`, so whatever one target has worked out about a state, the next finds ready.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from d2ope.core.partition import Partition
from d2ope.core.target import Target
from d2ope.core.totals import Totals
from d2ope.core.transitions import Sample, Transitions
from d2ope.estimator.buckets import Splitter
from d2ope.estimator.folds import MAX_FIXED_STARTS, Fold, Split
from d2ope.estimator.missing_rewards import MissingRewardModel, completed, predict_missing
from d2ope.util.arrays import Flags, Floats, Ints, some_of

CELLS_PER_CHUNK = 2_000_000
MAX_CHUNK = 16_384
EVERY_ROW = slice(None)


@dataclass(frozen=True)
class SharedRows:
    """Some of the log's rows and starts, with every policy and outcome.

    Attributes:
        starts: Which of them each segment is valued from.
        fixed: The segments whose starts count as fixed, and so belong to every fold.
        stand_ins: For each outcome that has missing values, m and p at each row.
    """

    partition: Partition
    totals: Totals
    split: Split
    starts: Mapping[str | None, Flags]
    fixed: frozenset[str | None]
    stand_ins: Mapping[str | None, Floats]

    def __len__(self) -> int:
        return len(self.partition.log)

    def log(self, outcome: str | None = None) -> Transitions:
        """Each has a memo of its own, which goes when it does."""
        log = self.partition.transitions(self.totals, outcome)
        if outcome in self.stand_ins:
            log = completed(log, *self.stand_ins[outcome])
        return replace(log, states=log.states[EVERY_ROW])

    def each(self, targets: Iterable[Target]) -> Iterator[tuple[Target, Sample]]:
        for outcome, of_outcome in groupby(targets, lambda target: target.outcome):
            log = self.log(outcome)
            for target in of_outcome:
                sample = self.partition.sample(log, target.policy, self.totals, target.only_in)
                sample = sample.with_only(EVERY_ROW, np.flatnonzero(self.starts[target.segment]))
                if target.segment is not None:
                    sample = sample.within(self.partition.segment(target.segment, self.totals))
                yield target, sample

    def split_for(self, target: Target) -> Split:
        if target.segment in self.fixed:
            return replace(self.split, start_subcluster=None)
        return self.split.subset(EVERY_ROW, np.flatnonzero(self.starts[target.segment]))

    def held_out(self, fold: Fold) -> SharedRows:
        return self._only(*self._members(self.split.is_held_out(fold)))

    def not_held_out(self, fold: Fold) -> SharedRows:
        return self._only(*self._members(~self.split.is_held_out(fold)))

    def training(self, fold: Fold) -> SharedRows:
        """What a fold's models learn from."""
        rows, starts = self._members(~self.split.is_held_out(fold))
        if self.partition.log.start_episode is None:
            for name, own in starts.items():
                kept = some_of(np.flatnonzero(own), MAX_FIXED_STARTS, fold.seed)
                starts[name] = np.bincount(kept, minlength=len(own)) > 0
        return self._only(rows, starts)

    def chunks(self) -> Iterator[tuple[Ints, Ints, SharedRows]]:
        """The rows and the starts of each, and the chunk itself."""
        log = self.partition.log
        for rows, starts in in_chunks(log, np.arange(len(log)), np.arange(len(log.start))):
            yield rows, starts, self._cut(rows, starts)

    def _members(self, chosen: Flags) -> tuple[Ints, dict[str | None, Flags]]:
        cluster = self.split.start_cluster
        starts = {
            name: own if cluster is None or name in self.fixed else own & chosen[cluster]
            for name, own in self.starts.items()
        }
        return np.flatnonzero(chosen[self.split.row_cluster]), starts

    def _only(self, rows: Ints, starts: Mapping[str | None, Flags]) -> SharedRows:
        wanted = np.flatnonzero(np.any([*starts.values()], axis=0))
        return replace(self, starts=starts)._cut(rows, wanted)  # noqa: SLF001

    def _cut(self, rows: Ints, starts: Ints) -> SharedRows:
        return replace(
            self,
            partition=replace(self.partition, points=rows[:0]).with_rows(rows, starts),
            split=self.split.subset(rows, starts),
            starts={name: own[starts] for name, own in self.starts.items()},
            stand_ins={name: both[:, rows] for name, both in self.stand_ins.items()},
        )


@dataclass(frozen=True)
class View:
    """How any partition of one log becomes `SharedRows`. It is small, and goes to every worker."""

    totals: Totals
    splitter: Splitter
    fixed: frozenset[str | None]
    missing: Mapping[str | None, Sequence[MissingRewardModel]]

    def of(self, partition: Partition) -> SharedRows:
        totals, split, start = self.totals, self.splitter.of(partition), partition.log.start
        starts: dict[str | None, Flags] = {None: np.ones(len(start), dtype=bool)}
        starts |= {name: partition.segment(name, totals).members[start] for name in totals.segments}
        stand_ins = {
            name: np.array(predict_missing(partition.transitions(totals, name), split, models))
            for name, models in self.missing.items()
        }
        return SharedRows(partition, totals, split, starts, self.fixed, stand_ins)


def in_chunks(log: Transitions, rows: Ints, starts: Ints) -> Iterator[tuple[Ints, Ints]]:
    """The rows and starts, so few at a time that the models' working arrays stay small."""
    size = min(MAX_CHUNK, CELLS_PER_CHUNK // len(log.actions))
    count = max(1, -(-max(len(rows), len(starts)) // size))
    return zip(np.array_split(rows, count), np.array_split(starts, count), strict=True)
