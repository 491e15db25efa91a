"""Tests by customer and by store: whether the lift's interval holds, and when d2ope warns."""

from __future__ import annotations

import sys
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import d2ope
from benchmarks.saved_runs import Record, saved_runs
from d2ope.study.simulators.short_test import ShortTest

ARMS = {"old": "constant:0", "new": "constant:1"}
FIRST_SEED = 26_000
CUSTOMERS = 800
SHORT_TESTS = {
    "even": (ShortTest(), 100),
    "holdout": (ShortTest(share=0.9), 100),
    "fades-to-half": (ShortTest(fades="to half"), 50),
    "fades-away": (ShortTest(fades="away"), 50),
}
STORES, STORE_LOGS, SHOPPERS, STORE_SPREAD = (6, 8, 16, 40), 100, 2000, 0.3


def compared(log: pd.DataFrame, seed: int, **options: Any) -> Record:
    answer = d2ope.compare(log, ARMS, seed=seed, workers=1, **options)
    lift, findings = answer.lift("new"), [f for one in answer.results for f in one.findings]
    return {
        **{
            key: round(getattr(lift, key), 4) for key in ("estimate", "std_error", "lower", "upper")
        },
        "verdict": lift.verdict,
        "decision": lift.decision,
        "findings": sorted({one.code for one in findings if one.severity != "ok"}),
    }


def short_test(task: ShortTest, seed: int) -> Record:
    return compared(task.log(CUSTOMERS, seed), seed, state=task.state, gamma=task.gamma)


def store_test(stores: int, is_named: bool, effect: float, seed: int) -> Record:
    """Stores differ in size and in what they earn. Half of them get the new arm."""
    rng = np.random.default_rng([seed, stores])
    sizes = rng.uniform(0.5, 1.5, stores)
    store, basket = rng.choice(stores, SHOPPERS, p=sizes / sizes.sum()), rng.normal(size=SHOPPERS)
    arm, luck = rng.permutation(stores)[store] % 2, rng.normal(0, STORE_SPREAD, stores)[store]
    reward = basket + effect * arm + luck + rng.normal(size=SHOPPERS)
    log = pd.DataFrame({"store": store, "basket": basket, "action": arm, "reward": reward})
    named = {"unit": "store"} if is_named else {}
    return compared(log, seed, state="basket", gamma=0, propensity=0.5, **named)


def true_std_error(stores: int) -> float:
    """Of the difference between the arms' means. Uneven sizes add a twelfth to the stores' part."""
    return float(np.sqrt(4 * (STORE_SPREAD**2 * 13 / 12 / stores + 1 / SHOPPERS)))


def _runs(name: str, run: Any, count: int, truth: float) -> pd.DataFrame:
    runs = pd.DataFrame(saved_runs(name, run, range(FIRST_SEED, FIRST_SEED + count)))
    is_ok, covers = runs.verdict == "ok", (runs.lower <= truth) & (truth <= runs.upper)
    decides = is_ok & runs.decision.isin(["better", "worse"])
    return runs.assign(ok=is_ok, covers=covers, wrong=is_ok & ~covers, decides=decides)


def report_short_tests() -> None:
    print(
        "| test | runs | true lift | mean estimate | standard error | covers | ok | ok and wrong |"
    )
    for name, (task, count) in SHORT_TESTS.items():
        truth = task.true_value(1) - task.true_value(0)
        runs = _runs(f"short-test-{name}", partial(short_test, task), count, truth)
        means = runs[["estimate", "std_error", "covers", "ok", "wrong"]].mean()
        print(f"| {name} | {count} |", *(f"{one:.2f} |" for one in (truth, *means)), flush=True)


def report_store_tests() -> None:
    print("| stores | named | effect | covers | ok | a decision with ok |")
    cells = [(stores, is_named, 0) for stores in STORES for is_named in (True, False)]
    for stores, is_named, errors in [*cells, (STORES[-1], True, 4)]:
        name = f"stores-{stores}-{'named' if is_named else 'unnamed'}-{errors}"
        effect = errors * true_std_error(stores)
        runs = _runs(name, partial(store_test, stores, is_named, effect), STORE_LOGS, effect)
        shares = (f"{one:.2f} |" for one in runs[["covers", "ok", "decides"]].mean())
        print(f"| {stores} | {is_named} | {errors} |", *shares, flush=True)


if __name__ == "__main__":
    reports = {"customers": report_short_tests, "stores": report_store_tests}
    for wanted in sys.argv[1:] or reports:
        reports[wanted]()
