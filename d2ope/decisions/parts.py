"""Where a lift comes from: what a candidate would bring if it acted in only one group."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from d2ope.core.results import Part, worst
from d2ope.core.settings import Settings
from d2ope.decisions.lifts import Pair, contrast_warning, contrasts, few_examples
from d2ope.decisions.valued import EstimateWithInfluence
from d2ope.estimator.interval import half_width


class Group(NamedTuple):
    """`valued` follows the candidate in this group, and the baseline elsewhere."""

    name: str
    share: float
    valued: EstimateWithInfluence


def explain(
    groups: Sequence[Group], baseline: EstimateWithInfluence, settings: Settings
) -> list[Part]:
    """One candidate's lift from each group. The intervals hold at once."""
    pairs = [Pair(group.valued, baseline) for group in groups]
    parts = []
    for group, pair, (lift, critical) in zip(
        groups, pairs, contrasts(pairs, settings), strict=True
    ):
        own, half = group.valued.result, half_width(lift, critical)
        warning = contrast_warning(pair, lift, half, 0.0)
        if lift.std_error and not warning and not baseline.is_logged:
            warning = few_examples(group.share * own.diagnostics["effective_rows"])
        doubts = [(one.severity, one.message) for one in (*own.findings, *baseline.result.findings)]
        if warning:
            doubts.append((warning.severity, f"{warning.cause[0].upper()}{warning.cause[1:]}."))
        verdict = worst(*(severity for severity, _ in doubts))
        parts.append(
            Part(
                policy=own.policy,
                group=group.name,
                share=group.share,
                estimate=lift.estimate,
                std_error=lift.std_error,
                lower=lift.estimate - half,
                upper=lift.estimate + half,
                verdict=verdict,
                warning=next((why for how, why in doubts if how == verdict != "ok"), None),
            )
        )
    return parts
