"""What `d2ope check` can tell without Q, ω or τ. It is much quicker than an estimate."""

from __future__ import annotations

from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from d2ope.core.labels import Label
from d2ope.core.problem import Problem
from d2ope.core.results import Finding
from d2ope.core.settings import Settings
from d2ope.core.transitions import Sample
from d2ope.diagnostics.continuous import range_findings
from d2ope.diagnostics.forecast import switching_findings
from d2ope.diagnostics.group_arms import few_groups_findings
from d2ope.diagnostics.of_log import suspicions_of
from d2ope.diagnostics.overlap import (
    Overlap,
    count_overlap,
    logging_at_states,
    reached_from_reference,
)
from d2ope.diagnostics.propensities import PropensitySums, propensity_findings, sum_propensities
from d2ope.diagnostics.reach import unsupported_states
from d2ope.diagnostics.suspicions import with_those_that_matter
from d2ope.diagnostics.verdict import overlap_findings
from d2ope.estimator.folds import split_log
from d2ope.nuisance.propensities.behaviour import LoggingPolicyLearner
from d2ope.pipeline.threads import single_threaded
from d2ope.util.arrays import some_of

HELD_OUT_ROWS = 50_000
OF_THE_DRAWS = ("sample_ratio_mismatch", "propensities_contradicted")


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
        suspicions = suspicions_of(one.log, one.decisions, one.excerpt, one.reward_name)
        findings += with_those_that_matter((), suspicions, error)
    return list(dict.fromkeys(findings))


def survey_draws(problem: Problem, seed: int = 0) -> list[Finding]:
    """Whether the log bears out its propensities, for when no policy has been named yet."""
    log = problem.log
    if log.propensity is None or log.action_range is not None:
        return []
    anything = Sample.of(log, np.full((len(log.states), len(log.actions)), 1 / len(log.actions)))
    (found,) = survey_policies(replace(problem, samples={"": anything}), seed).values()
    return [finding for finding in found.findings if finding.code in OF_THE_DRAWS]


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
    surveys, reached = {}, reached_from_reference(problem.log)
    starts = some_of(np.arange(len(problem.log.start)), HELD_OUT_ROWS, seed)
    starts = starts if problem.log.start_episode is None else starts[:0]
    for name, sample in problem.samples.items():
        chunks = [(sample.subset(rows, starts), model) for model, rows in folds]
        overlaps, of_folds = [], []
        for (chunk, model), (_, rows) in zip(chunks, folds, strict=True):
            logging, clusters = logging_at_states(chunk, model), split.row_cluster[rows]
            overlaps.append(count_overlap(chunk, logging, reached))
            of_folds.append(sum_propensities(chunk, logging[chunk.state], clusters, split.clusters))
        overlap, sums = reduce(Overlap.__add__, overlaps), reduce(PropensitySums.__add__, of_folds)
        unsupported = overlap.unsupported(sample.actions)
        of_propensities = propensity_findings(sums, sample, split, sum(unsupported.values()))
        of_overlap = overlap_findings(unsupported, unsupported_states(*chunks[0]))
        of_groups = *few_groups_findings(sample, split), *switching_findings(sample)
        findings = [*of_overlap, *range_findings(sample), *of_propensities, *of_groups]
        surveys[name] = PolicySurvey(unsupported, findings)
    return surveys
