"""Tests by customer and by store: whether the lift's interval holds, and when d2ope warns."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import d2ope
from benchmarks.saved_runs import Record, Study, print_headings, print_row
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


def store_study(stores: int, is_named: bool, errors: int) -> Study:
    """`errors` is the true effect, in standard errors."""
    name = f"stores-{stores}-{'named' if is_named else 'unnamed'}-{errors}"
    run = partial(store_test, stores, is_named, errors * true_std_error(stores))
    return Study(name, run, range(FIRST_SEED, FIRST_SEED + STORE_LOGS))


STORE_CELLS = [(stores, is_named, 0) for stores in STORES for is_named in (True, False)]
STORE_CELLS.append((STORES[-1], True, 4))
STUDIES = {
    name: Study(
        f"short-test-{name}", partial(short_test, task), range(FIRST_SEED, FIRST_SEED + count)
    )
    for name, (task, count) in SHORT_TESTS.items()
} | {cell: store_study(*cell) for cell in STORE_CELLS}


def judged(study: Study, truth: float) -> pd.DataFrame:
    runs = pd.DataFrame(study.runs())
    is_ok, covers = runs.verdict == "ok", (runs.lower <= truth) & (truth <= runs.upper)
    decides = is_ok & runs.decision.isin(["better", "worse"])
    return runs.assign(ok=is_ok, covers=covers, wrong=is_ok & ~covers, decides=decides)


def report() -> None:
    print_headings(
        *("test by customer", "runs", "true lift", "mean estimate", "standard error"),
        *("covers", "ok", "ok and wrong"),
    )
    for name, (task, count) in SHORT_TESTS.items():
        truth = task.true_value(1) - task.true_value(0)
        runs = judged(STUDIES[name], truth)
        means = runs[["estimate", "std_error", "covers", "ok", "wrong"]].mean()
        print_row(name, count, truth, *means)
    print_headings(
        *("stores", "named as `unit`", "effect, in standard errors"),
        *("covers", "ok", "a decision with ok"),
    )
    for stores, is_named, errors in STORE_CELLS:
        runs = judged(STUDIES[stores, is_named, errors], errors * true_std_error(stores))
        print_row(stores, is_named, errors, *runs[["covers", "ok", "decides"]].mean())
