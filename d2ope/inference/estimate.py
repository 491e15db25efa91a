"""The reduce step: from each fold's sums to a result."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import numpy as np

from d2ope.core.results import DEBIASED, VERDICTS, Estimate, Finding, Result
from d2ope.core.settings import Settings
from d2ope.core.transitions import Sample
from d2ope.debias import chain
from d2ope.debias.bound import bound
from d2ope.debias.crossfit import Series, cross_fit, order_count
from d2ope.debias.folds import Split
from d2ope.debias.order import Choice, choose_order, critical_value, lowest_order
from d2ope.debias.sums import Sums
from d2ope.diagnostics.overlap import Overlap
from d2ope.diagnostics.positivity import Guesswork
from d2ope.diagnostics.returns import returns_figures
from d2ope.diagnostics.row_sums import Tally, effective_count, weight_in_heaviest
from d2ope.diagnostics.verdict import judge
from d2ope.inference.held_out import HeldOut
from d2ope.inference.std_error import paper_std_error, std_errors
from d2ope.util.arrays import Floats


@dataclass(frozen=True)
class Brief:
    """What a result carries besides its own figures. `asked` is all that the run was given."""

    policy: str
    settings: Settings
    findings: tuple[Finding, ...] = ()
    counts: Mapping[str, float] = field(default_factory=dict)
    asked: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Conclusion:
    """A result, with what it takes to set it against another.

    Attributes:
        std_errors: At each order, with the allowances that the series' own figures lack.
    """

    result: Result
    series: Series
    std_errors: Floats
    lowest_order: int
    guesswork: Guesswork

    def scores(self, order: int) -> Floats:
        """Scaled up to the standard error, so that they carry its allowances into a lift."""
        own, size = self.series.scores[order - 1], self.series.std_errors[order - 1]
        direction = own / size if size else np.full(len(own), len(own) ** -0.5)
        scaled: Floats = direction * self.std_errors[order - 1]
        return scaled

    def allowance(self, order: int) -> float:
        """The part of the standard error that the scores do not show."""
        whole, shown = self.std_errors[order - 1], self.series.std_errors[order - 1]
        return float(np.sqrt(max(0.0, whole**2 - shown**2)))


def conclude(
    sample: Sample,
    split: Split,
    brief: Brief,
    checks: Mapping[str, float],
    parts: Sequence[Sequence[HeldOut]],
) -> Conclusion:
    settings, folds = brief.settings, [reduce(HeldOut.__add__, fold) for fold in parts]
    fixed = split.start_group is None
    sums = [fold.sums.with_fixed_starts() if fixed else fold.sums for fold in folds]
    tallies, traits = [fold.tally for fold in folds], [fold.traits for fold in folds]
    series, agreement = cross_fit(sums, split, order_count(split))
    figures = _weight_figures(tallies, sums, split.repeats)
    figures |= _log_figures(sample, split)
    figures["imbalance_over_noise"] = chain.imbalance_over_noise(sums)
    errors = std_errors(series, tallies, figures, traits[0].shared_features, split.repeats)

    eligible, lowest = np.arange(len(errors)), lowest_order(series, figures["imbalance_over_noise"])
    if sample.has_exact_weights and settings.order == "auto":
        # Order 1 is the answer, so it stands in for every order, also in a lift.
        eligible, lowest = np.zeros_like(eligible), 1
    candidates = Series(series.estimates[eligible], series.scores[eligible], series.freedom)
    choice = choose_order(candidates, lowest, settings.order)

    reach = critical_value(settings.level, series.freedom) * errors
    at = choice.order - 1
    reach[at] += choice.bias_left
    by_order = [
        Estimate(DEBIASED, float(value), float(error), float(value - half), float(value + half), m)
        for m, (value, error, half) in enumerate(
            zip(series.estimates, errors, reach, strict=True), 1
        )
    ]
    estimate, error, half = float(series.estimates[at]), float(errors[at]), float(reach[at])
    overlap = reduce(Overlap.__add__, (fold.overlap for fold in folds))
    unsupported = overlap.unsupported(sample.actions, split.repeats)
    figures |= {
        **brief.counts,
        **checks,
        **returns_figures(sample, split, folds),
        **_chain_figures(sums, choice, figures["mean_weight"]),
        "degrees_of_freedom": series.freedom,
        "fold_agreement": agreement[at],
        "fqe_unsettled": float(np.mean([fold.q_unsettled for fold in traits])),
        "propensity_misfit": float(np.mean([fold.propensity_misfit for fold in traits])),
        "unsupported_share": sum(unsupported.values()),
    }
    diagnostics = {
        name: float(value) for name, value in sorted(figures.items()) if np.isfinite(value)
    }
    findings = [*brief.findings, *judge(diagnostics, estimate, error, unsupported, sample)]
    result = Result(
        policy=brief.policy,
        estimate=estimate,
        std_error=error,
        lower=estimate - half,
        upper=estimate + half,
        level=settings.level,
        order=choice.order,
        paper_std_error=paper_std_error(tallies, sums, choice.order, split.repeats),
        estimates=(*by_order, *_other_estimates(sample, split, settings, folds, by_order[0])),
        findings=tuple(sorted(findings, key=lambda f: -VERDICTS.index(f.severity))),
        diagnostics=diagnostics,
        settings=brief.asked,
    )
    untried = overlap.unsupported(sample.actions, split.repeats, however_few=True)
    guesswork = Guesswork.of(untried, sample, tallies)
    return Conclusion(result, candidates, errors[eligible], lowest, guesswork)


def _other_estimates(
    sample: Sample, split: Split, settings: Settings, folds: Sequence[HeldOut], first: Estimate
) -> Iterator[Estimate]:
    yield Estimate("fqe", float(np.mean([f.tally.start_fqe / f.sums.starts.sum() for f in folds])))
    if "drl" in settings.also:
        yield replace(first, estimator="drl", order=None)
    one_split = folds[: len(folds) // split.repeats]
    if clipped := [(f.clipped, f.traits.extent) for f in one_split if f.traits.extent]:
        yield bound(sample, clipped, split.start_group is None, settings.level)


def _weight_figures(
    tallies: Sequence[Tally], sums: Sequence[Sums], repeats: int
) -> dict[str, float]:
    w, w_squared, rows = (sum(getattr(t, n) for t in tallies) for n in ("w", "w_squared", "rows"))
    mass, sizes = np.concatenate([t.mass for t in tallies]), np.concatenate([s.rows for s in sums])
    events = np.sum([t.events for t in tallies], axis=0)
    bands = np.sum([t.bands for t in tallies], axis=0)
    return {
        "effective_rows": effective_count(w, w_squared) / repeats,
        "effective_events": effective_count(*events) / repeats,
        "largest_weight_share": max(t.heaviest for t in tallies) * repeats / (w or 1.0),
        "weight_in_top_1_percent": weight_in_heaviest(bands, 0.01),
        "weight_in_top_10_percent": weight_in_heaviest(bands, 0.1),
        "mean_weight": w / rows,
        "weight_mass": mass.sum() / rows,
        "weight_mass_error": np.linalg.norm(mass - sizes * mass.sum() / rows) * repeats**0.5 / rows,
    }


def _chain_figures(sums: Sequence[Sums], choice: Choice, mean_weight: float) -> dict[str, float]:
    left, noise = np.mean([chain.imbalance_left(fold, choice.order) for fold in sums], axis=0)
    return {
        "order": choice.order,
        "bias_left": choice.bias_left,
        "chain_contracts": choice.contracts,
        "imbalance_left": np.sqrt(max(0.0, left - 3 * noise)) / max(mean_weight, 1.0),
        "tau_misfit": np.mean([chain.tau_misfit(fold.merged(chain.MAX_BLOCKS)) for fold in sums]),
    }


def _log_figures(sample: Sample, split: Split) -> dict[str, float]:
    return {
        "transitions": len(sample),
        "terminations": int(np.sum(sample.discount == 0)) if sample.gamma else 0,
        "reward_spread": float(np.ptp(sample.reward)),
        "starts": len(sample.start),
        "own_starts_fixed": sample.start_episode is not None and split.start_group is None,
        "units_kept_whole": split.units_kept_whole,
        "folds": len(split.folds) // split.repeats,
        "repeats": split.repeats,
    }
