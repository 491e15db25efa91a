"""From saved runs to coverage, width, bias and RMSE."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass

import numpy as np

from d2ope.core.results import VERDICTS
from d2ope.study.store import Saved

HEADLINE = "d2ope"
LIFT = "lift over logged"


@dataclass(frozen=True)
class Accuracy:
    """One estimator in one cell. An estimator with no interval has no coverage or width.

    Attributes:
        coverage_error: The Monte Carlo standard error of `coverage`.
        width: The median.
    """

    bias: float
    rmse: float
    coverage: float | None
    coverage_error: float | None
    width: float | None


@dataclass(frozen=True)
class CellSummary:
    """One cell. Verdicts, findings and orders are shares of the runs.

    Attributes:
        gain_in_errors: The target's gain over the logging policy, in median standard errors.
        standardised_bias: The mean of (estimate - truth) / standard error.
        ok_and_missed: The share of runs with a confident wrong answer.
    """

    runs: int
    level: float
    truth: float
    gain_in_errors: float | None
    standardised_bias: float | None
    estimators: dict[str, Accuracy]
    verdicts: dict[str, float]
    ok_and_missed: float
    findings: dict[str, float]
    orders: dict[int, float]
    cpu_seconds: float


def summarise(saved: Saved, level: float) -> CellSummary:
    runs, truth, logging = saved.runs, saved.header["truth"], saved.header["logging_value"]
    labels = [label for label in runs[0]["estimates"] if all(label in r["estimates"] for r in runs)]
    found = {label: np.array([run["estimates"][label] for run in runs]) for label in labels}
    verdicts = np.array([run["verdict"] for run in runs])
    errors = np.array([run["std_error"] for run in runs])
    error, misses = float(np.median(errors)), found[HEADLINE][:, 0] - truth
    findings = Counter(code for run in runs for code in run["findings"])
    orders = Counter(run["order"] for run in runs)
    return CellSummary(
        runs=len(runs),
        level=level,
        truth=truth,
        gain_in_errors=None if logging is None or not error else (truth - logging) / error,
        standardised_bias=float(np.mean(misses / errors)) if errors.all() else None,
        estimators={
            label: _accuracy(values, truth - logging if label == LIFT else truth)
            for label, values in found.items()
        },
        verdicts={verdict: float(np.mean(verdicts == verdict)) for verdict in VERDICTS},
        ok_and_missed=float(np.mean((verdicts == "ok") & ~_covers(found[HEADLINE], truth))),
        findings={code: count / len(runs) for code, count in findings.most_common()},
        orders={order: orders[order] / len(runs) for order in sorted(orders)},
        cpu_seconds=float(np.median([run["cpu_seconds"] for run in runs])),
    )


def _covers(found: np.ndarray, truth: float) -> np.ndarray:
    return (found[:, 1] <= truth) & (truth <= found[:, 2])


def _accuracy(found: np.ndarray, truth: float) -> Accuracy:
    errors = found[:, 0] - truth
    bias, rmse = float(errors.mean()), float(np.sqrt(np.mean(errors**2)))
    if found.shape[1] == 1:
        return Accuracy(bias, rmse, None, None, None)
    coverage = float(_covers(found, truth).mean())
    noise = float(np.sqrt(coverage * (1 - coverage) / len(found)))
    return Accuracy(bias, rmse, coverage, noise, float(np.median(found[:, 2] - found[:, 1])))
