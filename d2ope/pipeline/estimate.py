"""The reduce step: from each fold's sums to a result."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np

from d2ope.core.audit import NO_AUDIT, Audit
from d2ope.core.labels import Label
from d2ope.core.profile import Profile
from d2ope.core.results import VERDICTS, Estimate, Finding, Result
from d2ope.core.settings import Settings
from d2ope.core.totals import LogSummary
from d2ope.core.transitions import Sample
from d2ope.decisions.kept_rows import KeptRows
from d2ope.decisions.valued import EstimateWithInfluence
from d2ope.diagnostics.check_sums import CheckSums, check_findings
from d2ope.diagnostics.clusters import episode_scores
from d2ope.diagnostics.continuous import range_figures, range_findings
from d2ope.diagnostics.figures import (
    acting_figures,
    chain_figures,
    fit_figures,
    log_figures,
    weight_figures,
)
from d2ope.diagnostics.forecast import switching_findings
from d2ope.diagnostics.group_arms import few_groups_findings
from d2ope.diagnostics.launch import across_launch
from d2ope.diagnostics.overlap import Overlap
from d2ope.diagnostics.positivity import PositivitySensitivity
from d2ope.diagnostics.profile import PeriodScores, action_shares, weight_curve
from d2ope.diagnostics.reach import departure_findings
from d2ope.diagnostics.returns import returns_figures
from d2ope.diagnostics.suspicions import Suspicion, with_those_that_matter
from d2ope.diagnostics.verdict import judge, overlap_findings
from d2ope.diagnostics.walk import Departure
from d2ope.estimator.bound import bound_cannot_honour, finite_sample_bound
from d2ope.estimator.folds import Split
from d2ope.estimator.interval import Debiased, debias
from d2ope.estimator.row_sums import RowSums
from d2ope.estimator.std_error import paper_std_error
from d2ope.estimator.sums import Sums
from d2ope.pipeline.held_out import HeldOut


@dataclass(frozen=True)
class RunContext:
    """What a result carries besides its own figures. `asked` is all that the run was given.

    `log` is None where the sample is the whole log.
    """

    policy: str
    settings: Settings
    findings: tuple[Finding, ...] = ()
    counts: Mapping[str, float] = field(default_factory=dict)
    asked: Mapping[str, Any] = field(default_factory=dict)
    audit: Audit = NO_AUDIT
    reward: str = "reward"
    minimize: bool = False
    log: LogSummary | None = None


@dataclass(frozen=True)
class LogChecks:
    """What the log shows without Q, ω or τ. The last two fields depend on the policy.

    Attributes:
        unsupported_where: Names the states of its unsupported actions. Few policies have any.
    """

    figures: Mapping[str, float] = field(default_factory=dict)
    suspicions: tuple[Suspicion, ...] = ()
    idle_columns: frozenset[int] = frozenset()
    departure: Departure = field(default_factory=Departure)
    unsupported_where: Callable[[], str] = str


@dataclass(frozen=True)
class _Evidence:
    """All that is known of one policy from one set of starts, once the held-out pass is over."""

    sample: Sample
    split: Split
    log: LogSummary
    folds: Sequence[HeldOut]

    @cached_property
    def sums(self) -> list[Sums]:
        fixed = self.split.start_cluster is None
        return [fold.sums.with_fixed_starts() if fixed else fold.sums for fold in self.folds]

    @property
    def row_sums(self) -> list[RowSums]:
        return [fold.row_sums for fold in self.folds]

    @cached_property
    def overlap(self) -> Overlap:
        return reduce(Overlap.__add__, (fold.overlap for fold in self.folds))

    @cached_property
    def check_sums(self) -> CheckSums:
        return reduce(CheckSums.__add__, (fold.checks for fold in self.folds))

    def unsupported(self, *, however_few: bool = False) -> dict[Label, float]:
        return self.overlap.unsupported(
            self.sample.actions, self.split.repeats, however_few=however_few
        )


def estimate_from_sums(
    sample: Sample,
    split: Split,
    context: RunContext,
    checks: LogChecks,
    folds: Sequence[HeldOut],
) -> EstimateWithInfluence:
    """Debias, and judge the answer."""
    seen = _Evidence(sample, split, context.log or LogSummary.of(sample), folds)
    found = debias(
        seen.sums,
        seen.row_sums,
        [fold.changes for fold in folds],
        split,
        seen.log,
        context.settings,
        has_exact_weights=sample.has_exact_weights,
    )
    figures = _figures(seen, found, {**context.counts, **checks.figures})
    figures = across_launch(figures, sample, context.audit.launch)
    findings = _findings(seen, found, figures, context, checks)
    by_period = PeriodScores.of(
        seen.check_sums.by_period, context.audit.period_starts, figures["mean_weight"]
    )
    untried = seen.unsupported(however_few=True)
    return EstimateWithInfluence(
        result=_result(seen, found, figures, findings, context, by_period),
        by_order=found.candidates,
        blend=found.blend,
        lowest_order=found.lowest_order,
        positivity=PositivitySensitivity.of(untried, seen.log.rewards, seen.row_sums),
        episode_scores=episode_scores(seen.check_sums.by_episode),
        groupings=context.audit.groupings,
        by_period=by_period,
        kept=KeptRows.joined([part for fold in folds for part in fold.kept]),
        is_logged=sample.is_logged,
        is_sequential=sample.gamma > 0,
    )


def _figures(seen: _Evidence, found: Debiased, of_log: Mapping[str, float]) -> dict[str, float]:
    sample, split = seen.sample, seen.split
    figures = weight_figures(seen.row_sums, seen.sums, split.repeats)
    figures |= {
        **of_log,
        **log_figures(seen.log, sample, split),
        **returns_figures(sample, split, seen.sums, seen.row_sums),
        **chain_figures(seen.sums, found, figures["mean_weight"]),
        **fit_figures([fold.fit_diagnostics for fold in seen.folds]),
        **range_figures(sample),
        **acting_figures(sample, seen.row_sums, split.repeats),
        "unsupported_share": sum(seen.unsupported().values()),
    }
    return {name: float(value) for name, value in sorted(figures.items()) if np.isfinite(value)}


def _findings(
    seen: _Evidence,
    found: Debiased,
    figures: Mapping[str, float],
    context: RunContext,
    checks: LogChecks,
) -> tuple[Finding, ...]:
    """Worst first."""
    sample, estimate, error = seen.sample, found.blend.estimate, found.blend.std_error
    unsupported = seen.unsupported()
    findings = [
        *context.findings,
        *overlap_findings(unsupported, checks.unsupported_where() if unsupported else ""),
        *departure_findings(checks.departure),
        *judge(figures, estimate, error, sample, seen.log.rewards),
        *few_groups_findings(sample, seen.split),
        *switching_findings(sample),
        *check_findings(
            seen.check_sums, sample, seen.split, context.audit, figures, estimate, error
        ),
        *range_findings(sample),
        *_bound_refusal(seen.log, context.settings),
    ]
    per_decision = error / max(figures["mean_weight"], 1.0)
    suspicions = [one for one in checks.suspicions if one.bears_on(sample)]
    findings = with_those_that_matter(findings, suspicions, per_decision)
    return tuple(sorted(findings, key=lambda finding: -VERDICTS.index(finding.severity)))


def _result(
    seen: _Evidence,
    found: Debiased,
    figures: Mapping[str, float],
    findings: tuple[Finding, ...],
    context: RunContext,
    by_period: PeriodScores,
) -> Result:
    sample, split, settings = seen.sample, seen.split, context.settings
    headline, error, order = found.headline, found.blend.std_error, found.blend.order
    assert headline.lower is not None
    assert headline.upper is not None
    others = _other_estimates(sample, split, settings, seen.folds, found.intervals[0])
    return Result(
        policy=context.policy,
        estimate=headline.estimate,
        std_error=error,
        lower=headline.lower,
        upper=headline.upper,
        level=settings.level,
        order=order,
        paper_std_error=paper_std_error(seen.row_sums, seen.sums, order, split.repeats),
        estimates=(*found.intervals, *others),
        findings=findings,
        diagnostics=figures,
        settings=context.asked,
        reward=context.reward,
        minimize=context.minimize,
        profile=Profile(
            dates=context.audit.dates,
            actions=action_shares(seen.overlap, sample.actions) if sample.acts is None else (),
            weights=weight_curve(seen.row_sums),
            values=by_period.around(headline.estimate, error),
            mean_wait=context.audit.mean_wait,
        ),
    )


def _bound_refusal(log: LogSummary, settings: Settings) -> Iterator[Finding]:
    if settings.reward_range and (option := bound_cannot_honour(log)):
        message = f"The finite-sample bound cannot allow for `{option}`, so none is given."
        yield Finding("no_finite_sample_bound", "ok", message)


def _other_estimates(
    sample: Sample, split: Split, settings: Settings, folds: Sequence[HeldOut], first: Estimate
) -> Iterator[Estimate]:
    yield Estimate(
        "fqe", float(np.mean([f.row_sums.start_fqe / f.sums.start_weight.sum() for f in folds]))
    )
    if "drl" in settings.also:
        yield replace(first, estimator="drl", order=None)
    one_split = folds[: len(folds) // split.repeats]
    if clipped := [(f.clipped, f.bounds) for f in one_split if f.bounds]:
        yield finite_sample_bound(sample, clipped, split.start_cluster is None, settings.level)
