"""From saved runs to coverage, width, bias and RMSE."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass

import numpy as np

from d2ope.core.results import VERDICTS
from d2ope.study.store import Record, Saved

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
class WhenOk:
    """Some runs, and how those of them with the verdict `ok` did.

    Attributes:
        ok: Their share of the runs.
        relative_error: The median of |error| / half-width. An exact 95% interval gives 0.34.
    """

    runs: int
    ok: float
    coverage: float | None
    relative_error: float | None


@dataclass(frozen=True)
class LiftSummary:
    """One kind of lift, over drawn tasks.

    Attributes:
        go_aheads: How often the report said to ship the target, and `wrong_go_aheads` how often
            it said so of a true loss.
    """

    when_ok: WhenOk
    go_aheads: int
    wrong_go_aheads: int


@dataclass(frozen=True)
class CellSummary:
    """One cell. Verdicts, findings and orders are shares of the runs.

    Attributes:
        truth: For drawn tasks, the mean of theirs.
        gain_in_errors: The target's gain over the logging policy, in median standard errors.
        standardised_bias: The mean of (estimate - truth) / standard error.
        ok_and_missed: The share of runs with a confident wrong answer.
        far_from_log: The share of runs in which that gain is 3 standard errors or more in size.
        by_trait: For drawn tasks, each level of each trait.
        estimator: The version of the code that made the runs.
        narrowing: For drawn tasks at a larger `scale`, the median width over that at their own.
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
    when_ok: WhenOk
    far_from_log: float | None
    by_trait: dict[str, dict[str, WhenOk]]
    estimator: str
    lifts: dict[str, LiftSummary]
    narrowing: float | None


def summarise(saved: Saved, level: float) -> CellSummary:
    runs = [saved.header | run for run in saved.runs]
    truth = np.array([run["truth"] for run in runs])
    gain = truth - np.array([run["logging_value"] for run in runs], dtype=float)
    has_gain = not np.isnan(gain).any()
    labels = [label for label in runs[0]["estimates"] if all(label in r["estimates"] for r in runs)]
    found = {label: np.array([run["estimates"][label] for run in runs]) for label in labels}
    verdicts = np.array([run["verdict"] for run in runs])
    errors = np.array([run["std_error"] for run in runs])
    true_lifts = {
        label: np.array([run["lifts"][label]["truth"] for run in runs])
        for label, lift in runs[0].get("lifts", {}).items()
        if "truth" in lift
    }
    truths = {LIFT: gain} | true_lifts
    error, misses = float(np.median(errors)), found[HEADLINE][:, 0] - truth
    findings = Counter(code for run in runs for code in run["findings"])
    orders = Counter(run["order"] for run in runs)
    return CellSummary(
        runs=len(runs),
        level=level,
        truth=float(truth.mean()),
        gain_in_errors=float(np.median(gain)) / error if has_gain and error else None,
        standardised_bias=float(np.mean(misses / errors)) if errors.all() else None,
        estimators={
            label: _accuracy(values, truths.get(label, truth)) for label, values in found.items()
        },
        verdicts={verdict: float(np.mean(verdicts == verdict)) for verdict in VERDICTS},
        ok_and_missed=float(np.mean((verdicts == "ok") & ~_covers(found[HEADLINE], truth))),
        findings={code: count / len(runs) for code, count in findings.most_common()},
        orders={order: orders[order] / len(runs) for order in sorted(orders)},
        cpu_seconds=float(np.median([run["cpu_seconds"] for run in runs])),
        when_ok=_when_ok(runs),
        far_from_log=float(np.mean(np.abs(gain) >= 3 * errors)) if has_gain else None,
        by_trait={trait: _by_level(runs, trait) for trait in runs[0].get("traits", ())},
        estimator=saved.estimator,
        lifts={label: _lift_summary(runs, label) for label in true_lifts},
        narrowing=_narrowing(runs),
    )


def _lift_summary(runs: list[Record], label: str) -> LiftSummary:
    lifts = [
        run["lifts"][label] | {"estimates": {HEADLINE: run["estimates"][label]}} for run in runs
    ]
    shipped = [lift["truth"] for lift in lifts if lift["go_ahead"]]
    return LiftSummary(_when_ok(lifts), len(shipped), sum(truth < 0 for truth in shipped))


def _narrowing(runs: list[Record]) -> float | None:
    ratios = [
        np.ptp(run["estimates"][HEADLINE]) / own
        for run in runs
        if (own := np.ptp(run.get("at_own_size", 0)))
    ]
    return float(np.median(ratios)) if ratios else None


def _when_ok(runs: list[Record]) -> WhenOk:
    ok = [run for run in runs if run["verdict"] == "ok"]
    if not ok:
        return WhenOk(len(runs), 0.0, None, None)
    found, truth = (
        np.array([run["estimates"][HEADLINE] for run in ok]),
        np.array([run["truth"] for run in ok]),
    )
    half_widths = (found[:, 2] - found[:, 1]) / 2
    relative = np.abs(found[:, 0] - truth)[half_widths > 0] / half_widths[half_widths > 0]
    median = float(np.median(relative)) if len(relative) else None
    return WhenOk(len(runs), len(ok) / len(runs), float(_covers(found, truth).mean()), median)


def _by_level(runs: list[Record], trait: str) -> dict[str, WhenOk]:
    # Levels that begin with a number sort by it.
    levels = sorted(
        {run["traits"][trait] for run in runs},
        key=lambda level: (len(level.split()[0]) * level[0].isdigit(), level),
    )
    return {
        level: _when_ok([run for run in runs if run["traits"][trait] == level]) for level in levels
    }


def _covers(found: np.ndarray, truth: np.ndarray) -> np.ndarray:
    return (found[:, 1] <= truth) & (truth <= found[:, 2])


def _accuracy(found: np.ndarray, truth: np.ndarray) -> Accuracy:
    errors = found[:, 0] - truth
    bias, rmse = float(errors.mean()), float(np.sqrt(np.mean(errors**2)))
    if found.shape[1] == 1:
        return Accuracy(bias, rmse, None, None, None)
    coverage = float(_covers(found, truth).mean())
    noise = float(np.sqrt(coverage * (1 - coverage) / len(found)))
    return Accuracy(bias, rmse, coverage, noise, float(np.median(found[:, 2] - found[:, 1])))
