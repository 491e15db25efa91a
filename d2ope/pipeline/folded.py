"""A problem with its folds: the rows that the fits learn from, and the rows that are summed."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

from d2ope.core.problem import Problem
from d2ope.core.results import Finding
from d2ope.core.settings import Settings
from d2ope.core.totals import LogSummary
from d2ope.core.transitions import Segment
from d2ope.estimator.buckets import Splitter, splitter_for
from d2ope.estimator.folds import Split
from d2ope.estimator.missing_rewards import MissingRewardModel, completed, predict_missing
from d2ope.pipeline.held_out import usual_reward_of
from d2ope.pipeline.partitions import View


@dataclass(frozen=True)
class FoldedLog:
    """`fair` and `training` are the two samples of a large log, or each all of a small one."""

    fair: Problem
    fair_split: Split
    training: Problem
    training_split: Split
    splitter: Splitter
    outcome: str | None = None
    missing: tuple[MissingRewardModel, ...] | None = None

    @classmethod
    def of(cls, problem: Problem, settings: Settings) -> FoldedLog:
        splitter, training = splitter_for(problem.whole, settings), problem.for_training()
        fair_split, training_split = map(splitter.of, problem.whole.samples)
        if training is problem:
            fair_split = training_split
        return cls(problem, fair_split, training, training_split, splitter)

    def for_outcome(self, name: str) -> FoldedLog:
        fair = self.fair.for_outcome(name)
        training = fair if self.training is self.fair else self.training.for_outcome(name)
        return replace(self, fair=fair, training=training, outcome=name)

    def completed(self, models: tuple[MissingRewardModel, ...]) -> FoldedLog:
        """With stand-ins for the missing rewards."""

        def filled(problem: Problem, split: Split) -> Problem:
            found = predict_missing(problem.log, split, models)
            samples = {name: completed(one, *found) for name, one in problem.samples.items()}
            return replace(problem, log=completed(problem.log, *found), samples=samples)

        fair = filled(self.fair, self.fair_split)
        training = (
            fair if self.training is self.fair else filled(self.training, self.training_split)
        )
        return replace(self, fair=fair, training=training, missing=models)

    def summary(self, segment: Segment | None = None) -> LogSummary:
        return self.fair.summary(self.outcome, segment)

    def view(self, policy: str, segment: str | None, *, starts_are_fixed: bool) -> View:
        return View(
            totals=self.fair.whole.totals,
            splitter=self.splitter,
            policy=policy,
            outcome=self.outcome,
            segment=segment,
            starts_are_fixed=starts_are_fixed,
            usual_reward=usual_reward_of(self.fair.log),
            missing=self.missing,
        )

    def findings(self, settings: Settings) -> Iterator[Finding]:
        log = self.summary()
        uses_sample = self.fair.q_points or {*settings.also} - {"fqe", "drl"}
        if uses_sample and log.learned_from < log.transitions:
            yield Finding(
                "extras_from_a_sample",
                "ok",
                f"The estimators in `also` and the intervals for Q use a random sample of "
                f"{log.learned_from:,} transitions. The main estimate uses them all.",
            )
        if settings.planned_transitions and (
            settings.reward_range or {*settings.also} - {"fqe", "drl"}
        ):
            yield Finding(
                "extras_for_one_look",
                "ok",
                "The estimators in `also` and the finite-sample bound hold for a single look. "
                "Only the main intervals hold at every look.",
            )
