"""A log in two halves: one for a search to learn from, and one to value what it found.

They are the two folds of a split, so they keep whole units and each gets its share of every arm.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np

from d2ope.core.partition import Partition
from d2ope.core.problem import Problem
from d2ope.core.settings import Settings
from d2ope.core.transitions import Transitions
from d2ope.core.whole import WholeLog
from d2ope.errors import InputError
from d2ope.estimator.buckets import Splitter, splitter_for
from d2ope.estimator.folds import MIN_STARTS
from d2ope.reading.loading.large import part_of
from d2ope.reading.tables.limits import LEAST_TRANSITIONS
from d2ope.util.arrays import Ints
from d2ope.util.workers import Workers

SEARCHED, HELD_OUT = 0, 1


@dataclass(frozen=True)
class Halves:
    """`shares_starts` is True where the starts are too few to part. They hold no reward."""

    splitter: Splitter
    shares_starts: bool
    seed: int

    @classmethod
    def of(cls, whole: WholeLog, seed: int) -> Halves:
        _check_length(whole.totals.transitions // 2)
        splitter = splitter_for(whole, Settings(folds=2, repeats=1, seed=seed))
        return cls(splitter, whole.totals.starts < 2 * MIN_STARTS, seed)

    def searched(self, whole: WholeLog) -> Transitions:
        """The half that the search sees. In a large log, that is half of the fits' sample."""
        partition = self._half(whole.samples.training, SEARCHED)
        _check_length(len(partition.log))
        return partition.transitions(partition.totals())

    def held_out(self, problem: Problem, workers: Workers) -> Problem:
        """The checks on what the rows mean still read them all. A large `problem` is used up."""
        if problem.whole.buckets is None:
            whole = WholeLog.of_one(self._half(problem.whole.samples.fair, HELD_OUT))
        else:
            whole = part_of(problem.whole, self._of_partition, self.seed, problem.scratch, workers)
        totals = whole.totals
        _check_length(totals.transitions)
        segments = {
            one: name for one, name in totals.group_names.items() if totals.group_starts[one]
        }
        whole = replace(whole, totals=replace(totals, group_names=segments))
        share, counts = totals.transitions / problem.whole.totals.transitions, {**problem.counts}
        # A verdict sets this count against the transitions.
        if "rows_without_next_state" in counts:
            counts["rows_without_next_state"] = round(share * counts["rows_without_next_state"])
        rebuilt = {"log", "samples", "whole", "segments", "outcomes"}
        kept = {one.name: getattr(problem, one.name) for one in fields(problem)}
        others = {name: kept[name] for name in kept.keys() - rebuilt}
        return Problem.of(whole.samples.fair, whole, **others | {"counts": counts})

    def _half(self, partition: Partition, half: int) -> Partition:
        return partition.with_rows(*self._members(partition, half))

    def _of_partition(self, partition: Partition) -> Partition:
        return partition.subset(*self._members(partition, HELD_OUT))

    def _members(self, partition: Partition, half: int) -> tuple[Ints, Ints]:
        split = self.splitter.of(partition)
        rows, starts = split.held_out(partition.log, split.folds[half])
        return rows, np.arange(len(partition.log.start)) if self.shares_starts else starts


def _check_length(transitions: int) -> None:
    if transitions < LEAST_TRANSITIONS:
        raise InputError(
            f"`improve` learns from half of the log and holds out the other, and each needs at "
            f"least {LEAST_TRANSITIONS} transitions. One has {transitions}. Give more rows."
        )
