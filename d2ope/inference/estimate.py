"""The reduce step: from each fold's sums to a result."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import numpy as np

from d2ope.checks.clusters import episode_scores
from d2ope.checks.held_out import CheckSums, check_findings
from d2ope.checks.suspicions import Suspicion, that_matter
from d2ope.core.audit import NO_AUDIT, Audit, Groupings
from d2ope.core.profile import Profile
from d2ope.core.results import DEBIASED, VERDICTS, Estimate, Finding, Result
from d2ope.core.settings import Settings
from d2ope.core.totals import LogSummary
from d2ope.core.transitions import Sample
from d2ope.debias import chain
from d2ope.debias.bound import bound_cannot_honour, finite_sample_bound
from d2ope.debias.crossfit import EstimatesByOrder, cross_fit, order_count
from d2ope.debias.folds import Split
from d2ope.debias.order import lepski_order, lowest_order
from d2ope.diagnostics.continuous import range_figures, range_findings
from d2ope.diagnostics.figures import (
    chain_figures,
    fit_figures,
    log_figures,
    weight_figures,
)
from d2ope.diagnostics.overlap import Overlap
from d2ope.diagnostics.positivity import PositivitySensitivity
from d2ope.diagnostics.returns import returns_figures
from d2ope.diagnostics.verdict import judge
from d2ope.inference.held_out import HeldOut
from d2ope.inference.kept_rows import KeptRows
from d2ope.inference.looks import critical_value_for
from d2ope.inference.profile import PeriodScores, action_shares, weight_curve
from d2ope.inference.std_error import (
    fit_noise,
    kernel_bias_left,
    paper_std_error,
    std_errors,
)
from d2ope.util.arrays import Floats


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
    """What the log alone shows, before any policy is valued."""

    figures: Mapping[str, float] = field(default_factory=dict)
    suspicions: tuple[Suspicion, ...] = ()


@dataclass(frozen=True)
class EstimateWithInfluence:
    """A result with its influence values (scores), which let it be set against another.

    Attributes:
        std_errors: At each order, with the variance inflations that `by_order`'s own figures lack.
        episode_scores: Those of the episodes in `groupings`.
    """

    result: Result
    by_order: EstimatesByOrder
    std_errors: Floats
    lowest_order: int
    positivity: PositivitySensitivity
    episode_scores: Floats
    groupings: Groupings
    by_period: PeriodScores
    kept: KeptRows | None
    is_logged: bool
    is_sequential: bool

    def scores(self, order: int) -> Floats:
        """Scaled up to the standard error, so that they carry its inflation into a lift."""
        own, size = self.by_order.scores[order - 1], self.by_order.std_errors[order - 1]
        direction = own / size if size else np.full(len(own), len(own) ** -0.5)
        scaled: Floats = direction * self.std_errors[order - 1]
        return scaled

    def variance_inflation(self, order: int) -> float:
        """The part of the standard error that the scores do not show."""
        whole, shown = self.std_errors[order - 1], self.by_order.std_errors[order - 1]
        return float(np.sqrt(max(0.0, whole**2 - shown**2)))


def estimate_from_sums(
    sample: Sample,
    split: Split,
    context: RunContext,
    checks: LogChecks,
    parts: Sequence[Sequence[HeldOut | None]],
) -> EstimateWithInfluence:
    settings, log = context.settings, context.log or LogSummary.of(sample)
    folds = [reduce(HeldOut.__add__, filter(None, fold)) for fold in parts]
    fixed = split.start_cluster is None
    sums = [fold.sums.with_fixed_starts() if fixed else fold.sums for fold in folds]
    row_sums, fit_diagnostics = (
        [fold.row_sums for fold in folds],
        [fold.fit_diagnostics for fold in folds],
    )
    by_order, agreement = cross_fit(sums, split, order_count(split))
    figures = weight_figures(row_sums, sums, split.repeats)
    figures |= log_figures(log, sample, split)
    figures["kernel_bias_left"] = kernel_bias_left(row_sums, sums, split, by_order.std_errors[0])
    figures["fit_noise"] = fit_noise(row_sums, sums)
    figures["imbalance_over_noise"] = chain.imbalance_over_noise(sums)
    # Single decisions have no horizon over which the two models' shared errors could build up.
    shared_features = fit_diagnostics[0].shared_features if sample.gamma else 0
    errors = std_errors(
        by_order,
        row_sums,
        figures,
        shared_features,
        split.repeats,
        has_exact_weights=sample.has_exact_weights,
    )

    eligible, lowest = (
        np.arange(len(errors)),
        lowest_order(by_order, figures["imbalance_over_noise"]),
    )
    if sample.has_exact_weights and settings.order == "auto":
        # Order 1 is the answer, so it stands in for every order, also in a lift.
        eligible, lowest = np.zeros_like(eligible), 1
    candidates = EstimatesByOrder(
        by_order.estimates[eligible], by_order.scores[eligible], by_order.degrees_of_freedom
    )
    choice = lepski_order(candidates, lowest, settings.order)

    half_widths, at = (
        critical_value_for(settings, figures, by_order.degrees_of_freedom) * errors,
        choice.order - 1,
    )
    half_widths[at] += choice.bias_left
    intervals = [
        Estimate(DEBIASED, float(value), float(error), float(value - half), float(value + half), m)
        for m, (value, error, half) in enumerate(
            zip(by_order.estimates, errors, half_widths, strict=True), 1
        )
    ]
    estimate, error, half = float(by_order.estimates[at]), float(errors[at]), float(half_widths[at])
    overlap = reduce(Overlap.__add__, (fold.overlap for fold in folds))
    unsupported = overlap.unsupported(sample.actions, split.repeats)
    figures |= {
        **context.counts,
        **checks.figures,
        **returns_figures(sample, split, sums, row_sums),
        **chain_figures(sums, choice, figures["mean_weight"]),
        "degrees_of_freedom": by_order.degrees_of_freedom,
        "tau_correction": abs(estimate - by_order.estimates[0]),
        "fold_agreement": agreement[at],
        **fit_figures(fit_diagnostics),
        **range_figures(sample),
        "unsupported_share": sum(unsupported.values()),
    }
    diagnostics = {
        name: float(value) for name, value in sorted(figures.items()) if np.isfinite(value)
    }
    check_sums = reduce(CheckSums.__add__, (fold.checks for fold in folds))
    findings = [
        *context.findings,
        *judge(diagnostics, estimate, error, unsupported, sample, log.rewards),
        *that_matter(checks.suspicions, error / max(figures["mean_weight"], 1.0)),
        *check_findings(check_sums, sample, context.audit, diagnostics, estimate, error),
        *range_findings(sample),
        *_bound_refusal(log, settings),
    ]
    audit = context.audit
    by_period = PeriodScores.of(check_sums.by_period, audit.period_starts, figures["mean_weight"])
    result = Result(
        policy=context.policy,
        estimate=estimate,
        std_error=error,
        lower=estimate - half,
        upper=estimate + half,
        level=settings.level,
        order=choice.order,
        paper_std_error=paper_std_error(row_sums, sums, choice.order, split.repeats),
        estimates=(*intervals, *_other_estimates(sample, split, settings, folds, intervals[0])),
        findings=tuple(sorted(findings, key=lambda f: -VERDICTS.index(f.severity))),
        diagnostics=diagnostics,
        settings=context.asked,
        reward=context.reward,
        minimize=context.minimize,
        profile=Profile(
            audit.dates,
            action_shares(overlap, sample.actions),
            weight_curve(row_sums),
            by_period.around(estimate, error),
            mean_wait=audit.mean_wait,
        ),
    )
    untried = overlap.unsupported(sample.actions, split.repeats, however_few=True)
    positivity = PositivitySensitivity.of(untried, log.rewards, row_sums)
    return EstimateWithInfluence(
        result,
        candidates,
        errors[eligible],
        lowest,
        positivity,
        episode_scores(check_sums.by_episode),
        audit.groupings,
        by_period,
        KeptRows.joined([part for fold in folds for part in fold.kept]),
        sample.is_logged,
        sample.gamma > 0,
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
