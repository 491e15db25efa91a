"""From each fold's sums to the estimate and its interval. Nothing here judges them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from d2ope.core.results import DEBIASED, Estimate
from d2ope.core.settings import Settings
from d2ope.core.totals import LogSummary
from d2ope.estimator import chain
from d2ope.estimator.crossfit import EstimatesByOrder, cross_fit, order_count
from d2ope.estimator.folds import Split
from d2ope.estimator.looks import critical_value_for
from d2ope.estimator.order import Choice, lepski_order, lowest_order
from d2ope.estimator.row_sums import RowSums
from d2ope.estimator.std_error import fit_noise, kernel_bias_left, std_errors
from d2ope.estimator.sums import Sums
from d2ope.util.arrays import Floats


@dataclass(frozen=True)
class Debiased:
    """One policy's value from one set of starts.

    Attributes:
        intervals: One for each order.
        candidates: The orders to choose among, and `std_errors` theirs with every allowance.
        fold_agreement: The p-value of the folds' agreement.
    """

    intervals: tuple[Estimate, ...]
    candidates: EstimatesByOrder
    std_errors: Floats
    lowest_order: int
    choice: Choice
    fold_agreement: float
    imbalance_over_noise: float
    kernel_bias_left: float
    fit_noise: float

    @property
    def estimate(self) -> float:
        return self.intervals[self.choice.order - 1].estimate

    @property
    def std_error(self) -> float:
        return float(self.std_errors[self.choice.order - 1])


def debias(
    sums: Sequence[Sums],
    row_sums: Sequence[RowSums],
    split: Split,
    log: LogSummary,
    settings: Settings,
    shared_features: int,
    *,
    has_exact_weights: bool,
) -> Debiased:
    by_order, agreement = cross_fit(sums, split, order_count(split))
    of_kernel = kernel_bias_left(row_sums, sums, split, by_order.std_errors[0])
    noise, imbalance = fit_noise(row_sums, sums), chain.imbalance_over_noise(sums)
    errors = std_errors(
        by_order,
        row_sums,
        log,
        math.hypot(of_kernel, noise),
        shared_features,
        split.repeats,
        has_exact_weights=has_exact_weights,
    )
    eligible, lowest = np.arange(len(errors)), lowest_order(by_order, imbalance)
    if has_exact_weights and settings.order == "auto":
        # Order 1 is the answer, so it stands in for every order, also in a lift.
        eligible, lowest = np.zeros_like(eligible), 1
    candidates = EstimatesByOrder(
        by_order.estimates[eligible], by_order.scores[eligible], by_order.degrees_of_freedom
    )
    choice = lepski_order(candidates, lowest, settings.order)
    half_widths = errors * critical_value_for(
        settings, log.transitions, by_order.degrees_of_freedom
    )
    half_widths[choice.order - 1] += choice.bias_left
    intervals = tuple(
        Estimate(DEBIASED, float(value), float(error), float(value - half), float(value + half), m)
        for m, (value, error, half) in enumerate(
            zip(by_order.estimates, errors, half_widths, strict=True), 1
        )
    )
    return Debiased(
        intervals=intervals,
        candidates=candidates,
        std_errors=errors[eligible],
        lowest_order=lowest,
        choice=choice,
        fold_agreement=agreement[choice.order - 1],
        imbalance_over_noise=imbalance,
        kernel_bias_left=of_kernel,
        fit_noise=noise,
    )
