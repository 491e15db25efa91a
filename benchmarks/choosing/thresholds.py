"""Choosing among 15 thresholds. Each seed draws how strong the effect is, and where it turns."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd

import d2ope
from benchmarks.choosing.tasks import SEEDS, THRESHOLDS, Loyalty, Offer
from benchmarks.saved_runs import Record, Study, print_headings, print_row
from d2ope.policies import vary

TASKS = {"single": Offer, "sequential": Loyalty}
POLICIES = {"rule": vary("sql:(x0 < {t})::INT", t=THRESHOLDS), "current": "logged"}
STRENGTHS = (0.1, 3.0)
CLEAR = 5


def run(kind: str, has_effect: bool, seed: int) -> Record:
    rng = np.random.default_rng([seed, 1])
    strength = float(np.exp(rng.uniform(*np.log(STRENGTHS)))) * has_effect
    task = TASKS[kind](strength, rng.uniform(4, 12))
    found = d2ope.compare(task.log(seed), POLICIES, "x0", task.gamma, seed=seed, workers=1)
    truth = {f"rule t={t}": task.true_lift(t) for t in THRESHOLDS} | {"current": 0.0}
    if not has_effect:
        return {"ships": found.recommended != "current", "contenders": len(found.contenders)}
    best, chosen = max(truth, key=truth.__getitem__), found.recommended
    assert chosen is not None
    behind = {
        name: (truth[best] - truth[name]) / found.lift(best, baseline=name).std_error
        for name in truth
        if name != best
    }
    far_behind = [name for name, errors in behind.items() if errors >= CLEAR]
    lift = None if chosen == "current" else found.lift(chosen)
    return {
        "ships": lift is not None,
        "contenders": len(found.contenders),
        "holds_best": best in found.contenders,
        "covers": lift and lift.lower <= truth[chosen] <= lift.upper,
        "far_behind": len(far_behind),
        "ruled_out": len({*far_behind} - {*found.contenders}),
        "clear_best_chosen": chosen == best if len(far_behind) == len(behind) else None,
        "share_of_gain": round(truth[chosen] / truth[best], 3),
    }


STUDIES = {
    (kind, has_effect): Study(
        f"choosing-{kind}" + "-equal" * (not has_effect), partial(run, kind, has_effect), SEEDS
    )
    for kind in TASKS
    for has_effect in (True, False)
}


def report() -> None:
    print_headings(
        *("task", "median contenders", "they hold the best", "one is recommended"),
        *("its lift is covered", "a clear best is recommended", "one far behind is ruled out"),
        *("median share of the best gain", "with no effect, one is recommended"),
    )
    for kind in TASKS:
        runs, equal = (pd.DataFrame(STUDIES[kind, one].runs()) for one in (True, False))
        flags = [runs.holds_best, runs.ships, runs.covers, runs.clear_best_chosen, equal.ships]
        *counts, of_equal = (f"{one.sum():.0f} of {one.count()}" for one in flags)
        behind = f"{runs.ruled_out.sum()} of {runs.far_behind.sum()}"
        share = runs.share_of_gain.median()
        print_row(kind, f"{runs.contenders.median():g}", *counts, behind, share, of_equal)
