"""What `d2ope check` can tell without Q, ω or τ. It is much quicker than an estimate."""

from __future__ import annotations

from functools import reduce
from typing import NamedTuple

import numpy as np

from d2ope.core.labels import Label
from d2ope.core.problem import Problem
from d2ope.core.results import Finding
from d2ope.core.settings import Settings
from d2ope.diagnostics.continuous import range_findings
from d2ope.diagnostics.of_log import suspicions_of
from d2ope.diagnostics.overlap import Overlap, count_overlap, logging_at_rows
from d2ope.diagnostics.propensities import PropensitySums, propensity_findings, sum_propensities
from d2ope.diagnostics.reach import unsupported_states
from d2ope.diagnostics.suspicions import that_matter
from d2ope.diagnostics.verdict import overlap_findings
from d2ope.estimator.folds import split_log
from d2ope.nuisance.propensities.behaviour import LoggingPolicyLearner
from d2ope.pipeline.threads import single_threaded
from d2ope.util.arrays import some_of

HELD_OUT_ROWS = 50_000


class PolicySurvey(NamedTuple):
    """`unsupported` is the share of its decisions without support in the log, by action."""

    unsupported: dict[Label, float]
    findings: list[Finding]


@single_threaded()
def survey_log(problem: Problem) -> list[Finding]:
    """The least that a standard error could be stands in for the real one."""
    findings = []
    for one in [problem, *map(problem.for_outcome, problem.outcomes)]:
        error = float(one.log.logged_rewards.std() / np.sqrt(one.summary().transitions))
        findings += that_matter(suspicions_of(one.log, one.decisions, one.reward_name), error)
    return list(dict.fromkeys(findings))


@single_threaded()
def survey_policies(problem: Problem, seed: int = 0) -> dict[str, PolicySurvey]:
    split = split_log(problem.log, Settings(seed=seed, folds=2, repeats=1))
    folds = [
        (
            LoggingPolicyLearner().fit(split.training(problem.log, fold), fold.seed + 1),
            some_of(split.held_out(problem.log, fold)[0], HELD_OUT_ROWS, seed),
        )
        for fold in split.folds
    ]
    surveys = {}
    for name, sample in problem.samples.items():
        chunks = [(sample.subset(rows, rows[:0]), model) for model, rows in folds]
        asked = [(chunk, logging_at_rows(chunk, model)) for chunk, model in chunks]
        overlap = reduce(Overlap.__add__, (count_overlap(*one) for one in asked))
        sums = reduce(PropensitySums.__add__, (sum_propensities(*one) for one in asked))
        unsupported = overlap.unsupported(sample.actions)
        of_propensities = propensity_findings(sums, sample, 1, sum(unsupported.values()))
        of_overlap = overlap_findings(unsupported, unsupported_states(*chunks[0]))
        surveys[name] = PolicySurvey(
            unsupported, [*of_overlap, *range_findings(sample), *of_propensities]
        )
    return surveys
