"""A checked log with its policies asked: what loading hands to the pipeline."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

from d2ope.core.audit import Audit, Excerpt, SampledDecisions
from d2ope.core.partition import Partition
from d2ope.core.results import Finding
from d2ope.core.sql_columns import SqlColumn
from d2ope.core.totals import LogSummary
from d2ope.core.transitions import Sample, Segment, Transitions
from d2ope.core.whole import WholeLog
from d2ope.util.arrays import Floats, Ints
from d2ope.util.scratch import Scratch


@dataclass(frozen=True)
class QPoints:
    """Where Q is wanted: a stored state for each of the user's rows, and its action or else all."""

    state: Ints
    action: Ints | None


@dataclass(frozen=True)
class Problem:
    """A checked log with every policy already asked, so that no later stage runs a user's code.

    Attributes:
        samples: One for each policy, by name, in the order given. They share the log's arrays.
        whole: All of the log. Where that is large, `log` is a fair sample of it.
        findings: What reading the log turned up. Every policy's result carries them.
        counts: Figures about the log, such as rows lost. They join each result's diagnostics.
        asked: How the log and the policies were given, as plain data for a report.
        columns: The log's own column for each role, if it has one.
        outcomes: The further reward columns, with NaN where one is missing.
        minimized: The reward and outcome columns in which less is better.
        sql_columns: If they were asked for, the state's columns that a rule can be written over.
        scratch: Held so that the partitions in it last.
    """

    log: Transitions
    samples: dict[str, Sample]
    whole: WholeLog
    findings: tuple[Finding, ...] = ()
    counts: dict[str, float] = field(default_factory=dict)
    segments: tuple[Segment, ...] = ()
    q_points: QPoints | None = None
    asked: dict[str, Any] = field(default_factory=dict)
    columns: dict[str, str | None] = field(default_factory=dict)
    state_types: dict[str, str] = field(default_factory=dict)
    outcomes: dict[str, Floats] = field(default_factory=dict)
    minimized: tuple[str, ...] = ()
    decisions: SampledDecisions | None = None
    excerpt: Excerpt | None = None
    audit: Audit = field(default_factory=Audit)
    sql_columns: tuple[SqlColumn, ...] = ()
    scratch: Scratch | None = None

    @classmethod
    def of(cls, partition: Partition, whole: WholeLog, **others: Any) -> Problem:
        totals = whole.totals
        log = partition.transitions(totals)
        return cls(
            whole=whole,
            log=log,
            samples={name: partition.sample(log, name, totals) for name in partition.policies},
            segments=tuple(partition.segment(name, totals) for name in totals.segments),
            outcomes=partition.outcomes,
            **others,
        )

    def summary(self, segment: str | None = None) -> LogSummary:
        return self.whole.totals.summary(None, segment, len(self.log))

    def baseline(self, asked: str | None) -> str:
        """The baseline's name: by default the policy that made the log, or else the first."""
        tables = self.whole.samples.fair.policies
        return asked or next((name for name in tables if tables[name] is None), next(iter(tables)))

    @property
    def reward_name(self) -> str:
        return self.columns.get("reward") or "reward"

    def for_outcome(self, name: str) -> Problem:
        """The problem in which that outcome is the reward."""
        rewards = self.outcomes[name]
        return replace(
            self,
            log=self.log.with_rewards(rewards),
            samples={key: sample.with_rewards(rewards) for key, sample in self.samples.items()},
            columns={**self.columns, "reward": name},
            outcomes={},
        )
