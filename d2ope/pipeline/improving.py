"""Learn a rule from half of a log, and value it on the other half as any policy would be."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

from d2ope.core.improvement import CURRENT, LEARNED, Improvement
from d2ope.core.labels import LOGGED
from d2ope.core.problem import Problem
from d2ope.core.settings import Comparing, Settings
from d2ope.decisions.improving.rule import Rule
from d2ope.decisions.improving.search import find_rule
from d2ope.errors import InputError
from d2ope.estimator.folds import split_log
from d2ope.estimator.missing_rewards import completed, model_missing, predict_missing
from d2ope.nuisance.protocols import Learners
from d2ope.pipeline.graph import estimate_in_threads
from d2ope.pipeline.halves import Halves
from d2ope.pipeline.preflight import check_settings
from d2ope.pipeline.threads import single_threaded
from d2ope.policies.composed import only_where
from d2ope.reading.loading.open_log import OpenLog
from d2ope.util.progress import RowCount
from d2ope.util.validation import listed

AS_TODAY = {CURRENT: LOGGED}


def learn_and_value(
    log: OpenLog,
    depth: int,
    settings: Settings,
    learners: Learners,
    comparing: Comparing,
    workers: int | None = None,
    on_progress: Callable[[int, int], None] | None = None,
) -> Improvement:
    """What is valued is the rule's own SQL, so the figures are those of what is shipped."""
    problem = log.problem(AS_TODAY, with_sql=True)
    check_settings(problem, settings, Comparing())
    comparing.margins([problem.reward_name, *problem.outcomes])
    halves, totals = Halves.of(problem.whole, settings.seed), problem.whole.totals
    rule, notes = _search(problem, halves, depth), tuple(_notes(problem))
    for address in problem.whole.partitions:
        address.remove()
    del problem

    policy = only_where(f"({rule.sql}) IS NOT NULL", f"sql:{rule.sql}")
    problem = log.problem({LEARNED: policy, **AS_TODAY})
    if problem.whole.totals.actions.tolist() != totals.actions.tolist():
        raise InputError("The log changed while `improve` was reading it. Give it a copy.")
    problem = halves.held_out(problem, log.workers)
    evaluation = estimate_in_threads(problem, settings, learners, comparing, workers, on_progress)
    held_out = problem.whole.totals.decisions
    return Improvement(
        rule.sql, policy, evaluation, rule.lines, totals.decisions - held_out, held_out, notes
    )


@single_threaded()
def _search(problem: Problem, halves: Halves, depth: int) -> Rule:
    log = halves.searched(problem.whole)
    RowCount("Searching for a rule", problem.whole.totals.transitions).advance(len(log))
    split = split_log(log, Settings(folds=2, repeats=1, seed=halves.seed))
    if log.seen_reward is not None:
        log = completed(log, *predict_missing(log, split, model_missing(log, split)))
    if problem.reward_name in problem.minimized:
        log = replace(log, reward=-log.reward)
    return find_rule(log, split.row_cluster, problem.sql_columns, depth, split.folds[0].seed)


def _notes(problem: Problem) -> Iterator[str]:
    log, written = problem.log, {one.place for one in problem.sql_columns}
    names = [one.name for at, one in enumerate(log.states.columns) if at not in written]
    unread = [name for name in problem.state_types if {name, f"{name}[0]"} & {*names}]
    if unread:
        yield (
            f"The rule cannot use {listed(unread)}, which a database would not read as d2ope does. "
            "Store plain numbers, times or text there."
        )
    if problem.asked["log"].keys() & {"history", "horizon"}:
        yield (
            "The rule reads only the present row's columns. For it to use the past or the number "
            "of steps taken, make that a column of the state."
        )
    if log.is_drawn is not None:
        yield "Each episode kept one action, so the rule reads only columns that stay the same."
    if problem.outcomes:
        yield f"The search weighed only {problem.reward_name}. The advice weighs every outcome."
