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
# The range of the effect's strength, and the logs. Only a strong one often leaves one clear best.
EFFECTS = {"": ((0.1, 3.0), 100), "-strong": ((5.0, 15.0), 20), "-equal": (None, 100)}
CLEAR = 5


def run(kind: str, strengths: tuple[float, float] | None, seed: int) -> Record:
    rng, has_effect = np.random.default_rng([seed, 1]), strengths is not None
    strength = float(np.exp(rng.uniform(*np.log(strengths or (1, 1))))) * has_effect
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
    kind + effect: Study(f"choosing-{kind}{effect}", partial(run, kind, strengths), SEEDS[:logs])
    for kind in TASKS
    for effect, (strengths, logs) in EFFECTS.items()
}


def count(flags: pd.Series) -> str:
    return f"{flags.sum():.0f} of {flags.count()}"


def report() -> None:
    runs = {name: pd.DataFrame(study.runs()) for name, study in STUDIES.items()}
    with_effect = {name: one for name, one in runs.items() if "holds_best" in one}
    print_headings(
        *("task", "median contenders", "they hold the best", "one is recommended"),
        *("its lift is covered", "a clear best is recommended", "one far behind is ruled out"),
        "median share of the best gain",
    )
    for name, one in with_effect.items():
        counts = map(count, [one.holds_best, one.ships, one.covers, one.clear_best_chosen])
        behind = f"{one.ruled_out.sum()} of {one.far_behind.sum()}"
        print_row(name, f"{one.contenders.median():g}", *counts, behind, one.share_of_gain.median())
    print_headings("task with no effect", "one is recommended")
    for name in sorted(runs.keys() - with_effect.keys()):
        print_row(name, count(runs[name].ships))
