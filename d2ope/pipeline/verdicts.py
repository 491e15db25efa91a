"""The stages around the fits: the checks on the log, and from the sums to the answer."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from d2ope.core.audit import Excerpt, SampledDecisions
from d2ope.core.results import Evaluation, with_outcomes
from d2ope.core.settings import Settings
from d2ope.core.target import OnlyIn, Target
from d2ope.core.totals import Totals
from d2ope.decisions.choosing import with_choice
from d2ope.decisions.evaluation import about_outcome, evaluate_all
from d2ope.decisions.parts import Group, explain
from d2ope.decisions.valued import EstimateWithInfluence
from d2ope.diagnostics import assumptions, returns
from d2ope.diagnostics.of_log import suspicions_of
from d2ope.diagnostics.reach import measure_departure, unsupported_states
from d2ope.nuisance.features.relevance import idle_columns
from d2ope.pipeline.estimate import LogChecks, RunContext, estimate_from_sums
from d2ope.pipeline.fits import Features
from d2ope.pipeline.passes import SumsByFold, total
from d2ope.pipeline.shared_rows import SharedRows
from d2ope.pipeline.threads import single_threaded


@single_threaded()
def check_assumptions(
    rows: SharedRows,
    columns: Mapping[str | None, str],
    decisions: SampledDecisions | None,
    excerpt: Excerpt | None,
    seed: int,
) -> dict[str | None, LogChecks]:
    def check(outcome: str | None) -> LogChecks:
        log = rows.log(outcome)
        suspicions = suspicions_of(log, decisions, excerpt, columns[outcome])
        return LogChecks(assumptions.measure(log, seed), suspicions, idle_columns(log))

    return {outcome: check(outcome) for outcome in columns}


@single_threaded()
def check_reach(
    rows: SharedRows,
    targets: Sequence[Target],
    features: Features,
    of_log: Mapping[str | None, LogChecks],
) -> dict[Target, LogChecks]:
    checked = {}
    for target, sample in rows.each(targets):
        checks = of_log[target.outcome]
        seed = rows.split.folds[0].seed
        departure = measure_departure(sample, features.logging, checks.idle_columns, seed)
        figures = {**checks.figures, "share_beyond_log": departure.share}
        if target.segment is not None:
            # A segment of the reference can lie far from the log where the whole does not.
            figures |= assumptions.measure_starts(sample)
        checked[target] = replace(checks, figures=figures, departure=departure)
    return checked


@single_threaded()
def debias(
    rows: SharedRows,
    contexts: Mapping[Target, RunContext],
    checked: Mapping[Target, LogChecks],
    features: Features,
    summed: list[SumsByFold],
) -> dict[Target, EstimateWithInfluence]:
    """The reduce step. A segment takes the check on the episodes' returns from its whole."""
    by_fold = total(summed)
    valued: dict[Target, EstimateWithInfluence] = {}
    for target, sample in rows.each(contexts):
        checks, folds = checked[target], [by_fold[one.number][target] for one in rows.split.folds]
        where = partial(unsupported_states, sample, features.logging)
        checks = replace(checks, unsupported_where=where)
        if target.segment is not None:
            overall = valued[target.overall].result.diagnostics
            of_returns = {name: overall[name] for name in returns.FIGURES if name in overall}
            checks = replace(checks, figures={**checks.figures, **of_returns})
        split = rows.split_for(target)
        valued[target] = estimate_from_sums(sample, split, contexts[target], checks, folds)
    return valued


class Asked(NamedTuple):
    """How the values are to be compared. `margins` has one for each outcome."""

    baseline: str
    settings: Settings
    margins: Mapping[str | None, float]
    totals: Totals


@single_threaded()
def compare(valued: Mapping[Target, EstimateWithInfluence], asked: Asked) -> Evaluation:
    baseline, settings, margins, totals = asked
    policies, segments = list(dict.fromkeys(one.policy for one in valued)), list(totals.segments)

    def groups(outcome: str | None, policy: str) -> list[Group]:
        whole = sum(totals.region_weights.values())
        return [
            Group(
                name,
                totals.region_weights[region] / whole,
                valued[Target(outcome, policy, None, OnlyIn(region, baseline))],
            )
            for region, name in totals.regions.items()
        ]

    def in_outcome(outcome: str | None) -> Evaluation:
        own = [[valued[Target(outcome, one, at)] for at in (None, *segments)] for one in policies]
        found = evaluate_all(own, segments, policies.index(baseline), settings, margins[outcome])
        parts = [
            part
            for lift in found.comparisons
            for part in explain(
                groups(outcome, lift.policy), valued[Target(outcome, baseline)], settings
            )
        ]
        return replace(found, parts=tuple(parts))

    others = {name: about_outcome(in_outcome(name), name) for name in margins if name is not None}
    return with_choice(with_outcomes(in_outcome(None), others))
