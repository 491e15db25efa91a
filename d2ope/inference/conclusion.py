"""The reduce step: from each fold's sums to a result."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from d2ope.data import Sample
from d2ope.inference import chain
from d2ope.inference.crossfit import Series, cross_fit
from d2ope.inference.folds import Split
from d2ope.inference.held_out import HeldOut
from d2ope.inference.order import Choice, choose_order, critical_value
from d2ope.inference.overlap import Overlap
from d2ope.inference.std_error import paper_std_error, std_errors
from d2ope.inference.sums import Sums
from d2ope.inference.tally import Tally, effective_count
from d2ope.inference.verdict import judge
from d2ope.results import DEBIASED, VERDICTS, Estimate, Finding, Result
from d2ope.settings import MAX_ORDER, Settings

# Above this, w leaves real imbalance, and order 1's standard error misses the noise in Q.
IMBALANCE_FOR_ORDER_ONE = 4.0


@dataclass(frozen=True)
class Evidence:
    """What a conclusion needs besides the sums."""

    policy: str
    sample: Sample
    split: Split
    settings: Settings
    findings: tuple[Finding, ...]
    counts: Mapping[str, float]


def conclude(
    evidence: Evidence, checks: Mapping[str, float], parts: Sequence[Sequence[HeldOut]]
) -> Result:
    sample, split, settings = evidence.sample, evidence.split, evidence.settings
    folds = [reduce(HeldOut.__add__, fold) for fold in parts]
    fixed = split.start_group is None
    sums = [fold.sums.with_fixed_starts() if fixed else fold.sums for fold in folds]
    tallies = [fold.tally for fold in folds]
    orders = min(MAX_ORDER, *(len(fold.groups) for fold in split.folds))
    series, agreement = cross_fit(sums, split, orders)
    figures = _weight_figures(tallies, sums, split.repeats)
    figures |= _log_figures(sample, split)
    figures["imbalance_over_noise"] = chain.imbalance_over_noise(sums)
    choice = _choice(series, evidence, figures["imbalance_over_noise"])

    errors = std_errors(series, tallies, figures, folds[0].shared_features, split.repeats)
    reach = critical_value(settings.level, series.freedom) * errors
    reach[choice.order - 1] += choice.bias_left
    by_order = [
        Estimate(DEBIASED, float(value), float(error), float(value - half), float(value + half), m)
        for m, (value, error, half) in enumerate(
            zip(series.estimates, errors, reach, strict=True), 1
        )
    ]
    at = choice.order - 1
    estimate, error, half = float(series.estimates[at]), float(errors[at]), float(reach[at])
    fqe = float(np.mean([fold.tally.start_fqe / fold.sums.starts.sum() for fold in folds]))
    unsupported = reduce(Overlap.__add__, (f.overlap for f in folds)).unsupported(
        sample.actions, split.repeats
    )
    figures |= {
        **evidence.counts,
        **checks,
        **_chain_figures(sums, choice, figures["mean_weight"]),
        "degrees_of_freedom": series.freedom,
        "fold_agreement": agreement[at],
        "fqe_unsettled": float(np.mean([fold.q_unsettled for fold in folds])),
        "unsupported_share": sum(unsupported.values()),
    }
    diagnostics = {
        name: float(value) for name, value in sorted(figures.items()) if np.isfinite(value)
    }
    findings = [*evidence.findings, *judge(diagnostics, estimate, error, unsupported, sample)]
    drl = [replace(by_order[0], estimator="drl", order=None)] if "drl" in settings.also else []
    return Result(
        policy=evidence.policy,
        estimate=estimate,
        std_error=error,
        lower=estimate - half,
        upper=estimate + half,
        level=settings.level,
        order=choice.order,
        paper_std_error=paper_std_error(tallies, sums, choice.order, split.repeats),
        estimates=(*by_order, Estimate("fqe", fqe), *drl),
        findings=tuple(sorted(findings, key=lambda f: -VERDICTS.index(f.severity))),
        diagnostics=diagnostics,
    )


def _choice(series: Series, evidence: Evidence, imbalance: float) -> Choice:
    if evidence.settings.order != "auto":
        return Choice(evidence.settings.order, 0.0, True)
    if evidence.sample.has_exact_weights:
        return Choice(1, 0.0, True)
    return choose_order(series, lowest=1 if imbalance < IMBALANCE_FOR_ORDER_ONE else 2)


def _weight_figures(
    tallies: Sequence[Tally], sums: Sequence[Sums], repeats: int
) -> dict[str, float]:
    w, w_squared, rows = (sum(getattr(t, n) for t in tallies) for n in ("w", "w_squared", "rows"))
    mass, sizes = np.concatenate([t.mass for t in tallies]), np.concatenate([s.rows for s in sums])
    events = np.sum([t.events for t in tallies], axis=0)
    return {
        "effective_rows": effective_count(w, w_squared) / repeats,
        "effective_events": effective_count(*events) / repeats,
        "largest_weight_share": max(t.heaviest for t in tallies) * repeats / (w or 1.0),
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
        "reward_range": float(np.ptp(sample.reward)),
        "starts": len(sample.start),
        "own_starts_fixed": sample.start_episode is not None and split.start_group is None,
        "units_kept_whole": split.units_kept_whole,
        "folds": len(split.folds) // split.repeats,
        "repeats": split.repeats,
    }
