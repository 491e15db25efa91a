"""A problem with its folds: the rows that the fits learn from, and the rows that are summed."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from d2ope.core.problem import Problem
from d2ope.core.results import Finding
from d2ope.core.settings import Settings
from d2ope.core.target import OnlyIn, Target
from d2ope.core.totals import LogSummary
from d2ope.estimator.buckets import splitter_for
from d2ope.estimator.missing_rewards import MissingRewardModel
from d2ope.pipeline.shared_rows import SharedRows, View


@dataclass(frozen=True)
class FoldedLog:
    """`fair` and `training` are the two samples of a large log, or each all of a small one."""

    problem: Problem
    view: View
    baseline: str

    @classmethod
    def of(cls, problem: Problem, settings: Settings, baseline: str | None = None) -> FoldedLog:
        view = View(problem.whole.totals, splitter_for(problem.whole, settings), frozenset(), {})
        rows = view.of(problem.whole.samples.training)
        splits = {name: rows.split.within(own) for name, own in rows.starts.items()}
        splits[None] = rows.split
        fixed = frozenset(name for name, split in splits.items() if split.start_cluster is None)
        return cls(problem, replace(view, fixed=fixed), problem.baseline(baseline))

    def completed(self, models: Mapping[str | None, Sequence[MissingRewardModel]]) -> FoldedLog:
        """The same log, with stand-ins for the missing rewards."""
        return replace(self, view=replace(self.view, missing=models))

    @cached_property
    def fair(self) -> SharedRows:
        return self.view.of(self.problem.whole.samples.fair)

    @cached_property
    def training(self) -> SharedRows:
        whole = self.problem.whole
        if whole.samples.training is whole.samples.fair:
            return self.fair
        return replace(self.view, totals=whole.training_totals).of(whole.samples.training)

    @property
    def outcomes(self) -> dict[str | None, str]:
        """The column of each."""
        return {None: self.problem.reward_name, **{name: name for name in self.problem.outcomes}}

    @cached_property
    def targets(self) -> tuple[Target, ...]:
        """Each policy's overall value comes before those of its segments, and of its parts."""
        parts = [OnlyIn(region, self.baseline) for region in self.view.totals.regions]
        return tuple(
            target
            for outcome in self.outcomes
            for policy in self.problem.samples
            for target in (
                *(Target(outcome, policy, segment) for segment in self.fair.starts),
                *(Target(outcome, policy, None, one) for one in parts if policy != self.baseline),
            )
        )

    @property
    def overall(self) -> tuple[Target, ...]:
        return tuple(target for target in self.targets if target.segment is None)

    @property
    def whole_policies(self) -> tuple[Target, ...]:
        return tuple(target for target in self.overall if target.only_in is None)

    @property
    def is_sampled(self) -> bool:
        return len(self.problem.log) < self.view.totals.transitions

    def summary(self, outcome: str | None = None, segment: str | None = None) -> LogSummary:
        return self.view.totals.summary(outcome, segment, len(self.problem.log))

    def findings(self, settings: Settings) -> Iterator[Finding]:
        has_baselines = bool({*settings.also} - {"fqe", "drl"})
        if self.is_sampled and (self.problem.q_points or has_baselines):
            yield Finding(
                "extras_from_a_sample",
                "ok",
                f"The estimators in `also` and the intervals for Q use a random sample of "
                f"{len(self.problem.log):,} transitions. The main estimate uses them all.",
            )
        if settings.planned_transitions and (settings.reward_range or has_baselines):
            yield Finding(
                "extras_for_one_look",
                "ok",
                "The estimators in `also` and the finite-sample bound hold for a single look. "
                "Only the main intervals hold at every look.",
            )
