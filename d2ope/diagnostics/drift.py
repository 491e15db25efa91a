"""Drift: whether w δ, a row's correction to the estimate, changes with time.

Its mean also differs between the early and late steps of an episode, where Q errs differently. Late
steps come later on the calendar, so rows are compared only with others at about their step.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from d2ope.core.audit import Audit
from d2ope.core.results import Finding
from d2ope.core.transitions import Sample
from d2ope.estimator.sums import Terms
from d2ope.util.arrays import Floats, Ints, sum_by
from d2ope.util.text import figure, quoted

# In standard errors of the gap between the early and the late part, at the best of nine cuts.
CLEAR = 3.4
STEP_BANDS = 32
# After so many effective horizons, an episode's start no longer shows in its states.
HORIZONS_TO_SETTLE = 3


def sum_by_period(
    terms: Terms, sample: Sample, row_cluster: Ints, shape: tuple[int, int]
) -> Floats:
    """Σ w δ and Σ |w|, for each cluster, period and band of steps."""
    cells = (*shape, STEP_BANDS if sample.gamma else 1)
    if sample.period is None or not shape[1]:
        return np.zeros((2, *cells))
    w = terms.weight * terms.w * (sample.period >= 0)
    settled = HORIZONS_TO_SETTLE / max(1 - sample.gamma, 1e-9)
    band = (2 * np.sqrt(np.minimum(sample.step, settled))).astype(np.int64)
    cell = np.ravel_multi_index((row_cluster, sample.period, band), cells, mode="clip")
    return np.array(
        [sum_by(cell, x, math.prod(cells)).reshape(cells) for x in (w * terms.delta, np.abs(w))]
    )


def centred_by_period(sums: Floats) -> tuple[Floats, Floats]:
    """For each cluster and period: Σ w δ less what is usual at its steps, and Σ |w|."""
    w_delta, w = sums
    usual = w_delta.sum(axis=(0, 1)) / w.sum(axis=(0, 1)).clip(1e-300)
    return (w_delta - w * usual).sum(axis=2), w.sum(axis=2)


def drift_findings(
    sums: Floats,
    audit: Audit,
    decisions: float,
    estimate: float,
    error: float,
    eras: Iterable[range] | None = None,
) -> Iterator[Finding]:
    """`decisions` is the mean of |w|, which turns a gap for one decision into one of value.

    Given `eras`, a period is compared only with the others of its own.
    """
    centred, w = centred_by_period(sums)
    for era in eras or [range(w.shape[1])]:
        value = estimate + decisions * centred[:, era].sum() / (w[:, era].sum() or 1.0)
        own = replace(audit, period_starts=audit.period_starts[era.start : era.stop])
        for finding in _within_era(sums[:, :, era], own, decisions, value, error):
            yield finding
            return


def _within_era(
    sums: Floats, audit: Audit, decisions: float, estimate: float, error: float
) -> Iterator[Finding]:
    centred, w = centred_by_period(sums)
    if w.shape[1] < 2 or not w.any():
        return
    early, weight = centred.cumsum(axis=1)[:, :-1], w.sum(axis=0).cumsum()[:-1].clip(1e-300)
    late, rest = centred.sum(axis=1, keepdims=True) - early, (w.sum() - weight).clip(1e-300)
    # Each cluster's part in the gap at each cut. Their squares give its variance if nothing drifts.
    parts = late / rest - early / weight
    errors = np.abs(parts.sum(axis=0)) / np.linalg.norm(parts, axis=0).clip(1e-300)
    errors *= np.minimum(weight, rest) > 0.02 * w.sum()
    cut = int(errors.argmax())
    before = estimate + decisions * early[:, cut].sum() / weight[cut]
    after = estimate + decisions * late[:, cut].sum() / rest[cut]
    if errors[cut] >= CLEAR and abs(after - before) > 3 * error + 1e-6 * abs(estimate):
        yield Finding(
            "drift",
            "caution",
            f"The rows before {audit.period_starts[cut + 1]} give a value of about "
            f"{figure(before, error)}, and those from then on {figure(after, error)}. The estimate "
            f"is their average. {_causes(audit.unnamed_time)}",
        )


def _causes(unnamed: str | None) -> str:
    """The values cannot tell the two apart, and the remedy for one makes the other worse."""
    named = f"`time` to {quoted(unnamed)} and " if unnamed else ""
    words = (
        "If a reward takes time to come in, the newest ones are not yet complete: set "
        f"{named}`lag` to the longest that it can take. Only if all are complete has the world "
        "changed: then add what changed to the state, or keep to the later rows, with a `[window]` "
        "in a job."
    )
    if unnamed:
        words += f" If {unnamed!r} is not when the decisions were made, name the `time` that is."
    return words
