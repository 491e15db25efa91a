"""Readying a log that spans a launch, which two policies have made one after the other."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections.abc import Callable
from dataclasses import replace
from datetime import datetime

from d2ope.core.audit import Eras
from d2ope.core.follow_up import launch_date
from d2ope.core.problem import Problem
from d2ope.core.results import Finding
from d2ope.core.totals import Spread
from d2ope.diagnostics.launch import CERTAIN, exploring_changed, propensities_know_more, rows_in
from d2ope.pipeline.survey import survey_draws
from d2ope.pipeline.threads import single_threaded
from d2ope.util.contingency import is_fixed_within

ROWS_TO_CHECK_DRAWS = 200


@single_threaded()
def with_launch(
    problem: Problem,
    policy: str,
    since: datetime,
    local: Callable[[datetime], datetime],
    *,
    has_one_propensity: bool,
) -> Problem:
    """`local` gives the log's times a zone. With `has_one_propensity`, the job states a number."""
    audit = problem.audit
    if audit.dates is None:
        return problem
    try:
        moments = [datetime.fromisoformat(one) for one in (*audit.dates, *audit.period_starts)]
    except ValueError:
        return problem
    first, last, *starts = map(local, moments)
    if last < since:
        return problem
    if since <= first:
        # A rule that does not explore is no placeholder. Other policies still lack support.
        problem = _without(problem, "propensities_all_one")
        return _estimating(problem) if has_one_propensity else problem
    before = range(max(bisect_right(starts, since) - 1, 0))
    launch = Eras(before, range(bisect_left(starts, since), len(starts)))
    words = (
        f"{policy} went live on {launch_date(since)}, in the course of this log. So whatever is "
        "left as logged, as by the policy `logged`, is a blend of the rule before and the rule "
        "since. It is neither of them, and a lift over it is not the gain from the launch."
    )
    log, faults = problem.log, list[Finding]()
    if (has_one_propensity or exploring_changed(log, launch)) and not propensities_know_more(log):
        # Lost rows would bias estimated propensities too, and only logged ones can show them.
        for era in [launch.before] if has_one_propensity else launch:
            faults = faults or _faults_of_draws(problem, era)
        problem = _estimating(problem)
        words += (
            " The logged propensities cannot speak for both rules, so they are estimated from the "
            "state."
        )
    findings = (*problem.findings, *faults, Finding("spans_launch", "ok", words))
    return replace(problem, audit=replace(audit, launch=launch), findings=findings)


def _estimating(problem: Problem) -> Problem:
    """A row that did not explore stands for no other action, so its own propensity misleads."""
    whole = replace(problem.whole, totals=replace(problem.whole.totals, propensity=Spread()))
    blank = Problem.of(whole.samples.fair, whole)
    problem = replace(problem, log=blank.log, samples=blank.samples, whole=whole)
    return _without(problem, "propensities_miscalibrated")


def _without(problem: Problem, code: str) -> Problem:
    return replace(problem, findings=tuple(one for one in problem.findings if one.code != code))


def _faults_of_draws(problem: Problem, era: range) -> list[Finding]:
    drawn = problem.log.subset(rows_in(problem.log, era), problem.log.start[:0])
    logged = drawn.known_propensity if drawn.propensity is None else drawn.propensity
    # A blank makes the least of them NaN.
    if len(drawn) < ROWS_TO_CHECK_DRAWS or logged is None or not logged.min() < CERTAIN:
        return []
    # Arms that were kept until the launch were not drawn at each row.
    if is_fixed_within(drawn.episode_unit[drawn.episode], drawn.action):
        return []
    drawn = replace(drawn, propensity=logged, known_propensity=None, start_episode=None)
    return survey_draws(replace(problem, log=drawn))
