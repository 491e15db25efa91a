"""The rules that `improve` learns, on drawn tasks and where a discount costs later.

A rule's true lift comes from its SQL, run in plain DuckDB on the simulator's own states.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from functools import partial
from typing import Any

import duckdb
import numpy as np
import pandas as pd

import d2ope
from benchmarks.saved_runs import Record, Study, print_headings, print_row
from d2ope.core.sql_columns import SqlColumn
from d2ope.core.transitions import StateColumn, States
from d2ope.decisions.improving.bands import Bands, codes_of
from d2ope.decisions.improving.cuts import AS_LOGGED, actions_of
from d2ope.decisions.improving.tree import Evidence, grown
from d2ope.study.drawn import DrawnTask
from d2ope.study.drawn.process import Policy
from d2ope.study.drawn.tabular import TabularProcess
from d2ope.study.simulators.discounts import Discounts
from d2ope.util.arrays import Floats, Ints

FIRST_SEED, TASKS, DISCOUNT_LOGS = 128_000, 150, 10
DEPTH = 3
# In standard errors: the error of a true lift from rollouts, and what counts as a clear gain.
TOLERANCE, CLEAR = 0.15, 6
NOISE_DRAWS, PROBES = 500, 200


def actions_by(sql: str, columns: dict[str, Any]) -> Ints:
    answers = duckdb.from_df(pd.DataFrame(columns)).select(f"coalesce({sql}, {AS_LOGGED}) AS a")
    return np.asarray(answers.fetchnumpy()["a"], dtype=int)


def as_policies(task: DrawnTask, sql: str) -> Iterator[tuple[float, Policy]]:
    """A rule that reads noise which is fixed for an episode is a mixture of policies."""
    process, rng = task.process, np.random.default_rng(0)
    read = {name: one for name, one in task.idle.items() if re.search(rf"\b{name}\b", sql)}

    def noise(count: int, *, is_fixed: bool) -> dict[str, Any]:
        own = {name: one for name, one in read.items() if one.is_fixed == is_fixed}
        return {name: one.values(rng.normal(size=count), rng) for name, one in own.items()}

    def policy(fixed: dict[str, Any], states: Floats) -> Floats:
        copies = NOISE_DRAWS if task.traits.tabular and read else 1
        states, options = np.repeat(states, copies, axis=0), np.eye(task.traits.actions)
        action = actions_by(sql, process.shown(states) | noise(len(states), is_fixed=False) | fixed)
        chances = np.where(action[:, None] == AS_LOGGED, process.logging(states), options[action])
        return np.asarray(chances.reshape(-1, copies, len(options)).mean(axis=1))

    fixed = pd.DataFrame(noise(NOISE_DRAWS, is_fixed=True), index=range(NOISE_DRAWS))
    probes = task.log[task.state].sample(PROBES, random_state=0).drop(columns=fixed.columns)
    answers = actions_by(sql, dict(fixed.merge(probes, how="cross"))).reshape(NOISE_DRAWS, PROBES)
    _, firsts, counts = np.unique(answers, axis=0, return_index=True, return_counts=True)
    for first, count in zip(firsts, counts, strict=True):
        yield count / NOISE_DRAWS, partial(policy, dict(fixed.iloc[first]))


def true_lift(task: DrawnTask, sql: str, tolerance: float) -> float:
    values, logging = task.process.values, task.process.logging
    return sum(
        share * float(values([policy, logging], [np.inf, tolerance / share**0.5])[1])
        for share, policy in as_policies(task, sql)
    )


def best_policy(process: TabularProcess) -> Floats:
    table = process.logging(process.every)
    for _ in range(50):
        table = np.eye(table.shape[1])[process.q(table).argmax(axis=1)]
    return table


def value_of(process: TabularProcess, table: Floats) -> Floats:
    """Of each state."""
    return np.asarray((table * process.q(table)).sum(axis=1))


def least_std_error(task: DrawnTask, process: TabularProcess, table: Floats) -> float:
    """Of that policy's lift from the whole log, for an estimator that knew every model."""
    log, logging = task.log, process.logging(process.every)
    state, action = task.logged_states[:, 0].astype(int), log.action.to_numpy()
    is_used = (log.episode_id.shift(-1) == log.episode_id) | log.terminated | (task.gamma == 0)
    rows = np.bincount(state[is_used], minlength=len(table)).clip(1)
    discount, following = task.gamma * ~log.terminated, np.roll(state, -1)
    own, usual = value_of(process, table), value_of(process, logging)
    of_own = log.reward + discount * own[following] - process.q(table)[state, action]
    of_own *= (process.visits(table) / rows)[state] * (table / logging)[state, action]
    of_usual = log.reward + discount * usual[following] - usual[state]
    of_usual *= (process.visits(logging) / rows)[state]
    of_starts = process.start @ (own - usual - process.start @ (own - usual)) ** 2
    squares = ((of_own - of_usual)[is_used] ** 2).sum() + of_starts / log.episode_id.nunique()
    return float(np.sqrt(squares))


def tree_on_true_q(process: TabularProcess) -> float:
    """The value of the best tree that the same search finds with no noise, from two beginnings."""
    shown, logging = process.shown(process.every), process.logging(process.every)
    every = np.arange(len(logging))
    if "place" in shown:
        states = States(process.every, (StateColumn("place", levels=tuple(shown["place"])),))
    else:
        states = States(np.column_stack([*shown.values()]), tuple(map(StateColumn, shown)))
    bands = [Bands.fit(SqlColumn(at, "", "number"), states) for at in range(len(shown))]
    # So many copies of each state leave no doubt to take from its gain.
    copies, found = np.repeat(every, 100), []
    for first in (logging, best_policy(process)):
        table = first
        for _ in range(5):
            q, visits = process.q(table), process.visits(table) + 1e-6
            gain = (visits[:, None] * (q - (q * logging).sum(axis=1, keepdims=True)))[copies]
            codes, plenty = codes_of(bands, states), np.ones_like(gain)
            evidence = Evidence(
                bands, codes[copies], gain, plenty < 0, plenty, visits[copies], copies
            )
            action = actions_of(grown(evidence, np.arange(len(copies)), DEPTH), codes, every)
            table = np.where(action[:, None] == AS_LOGGED, logging, np.eye(q.shape[1])[action])
            found.append(process.start @ value_of(process, table))
    return float(max(found))


def drawn(seed: int) -> Record:
    task = DrawnTask(seed)
    found = d2ope.improve(task.log, task.state, task.gamma, DEPTH, seed=seed, workers=1)
    lift, process = found.evaluation.lift("learned"), task.process
    figures = {key: getattr(lift, key) for key in ("estimate", "std_error", "lower", "upper")}
    figures["truth"] = true_lift(task, found.sql, TOLERANCE * lift.std_error) if found.lines else 0
    if isinstance(process, TabularProcess):
        best, usual = best_policy(process), value_of(process, process.logging(process.every))
        figures["best"] = process.start @ (value_of(process, best) - usual)
        figures["best_std_error"] = least_std_error(task, process, best)
        figures["best_tree"] = tree_on_true_q(process) - process.start @ usual
    findings = [one for result in found.evaluation.results for one in result.findings]
    return {
        **{key: float(f"{one:.5g}") for key, one in figures.items()},
        "lines": len(found.lines),
        "verdict": lift.verdict,
        "recommended": found.evaluation.recommended == "learned",
        "findings": sorted({one.code for one in findings if one.severity != "ok"}),
    }


def far_sighted(gamma: float, seed: int) -> Record:
    task = Discounts()
    found = d2ope.improve(task.log(seed), task.state, gamma, seed=seed, workers=1)
    states, best = task.every_state(), task.best_actions(gamma)
    answers = duckdb.from_df(states).select(f"({found.sql}) AS action").df().action
    return {"sql": found.sql, "is_best": bool((answers == best).fillna(False).all())}


DISCOUNTS = {
    gamma: Study(
        f"improve-discounts-{gamma:g}",
        partial(far_sighted, gamma),
        range(FIRST_SEED, FIRST_SEED + DISCOUNT_LOGS),
    )
    for gamma in (0.9, 0.0)
}
STUDIES = {
    **DISCOUNTS,
    "drawn": Study("improve-drawn", drawn, range(FIRST_SEED, FIRST_SEED + TASKS)),
}


def report() -> None:
    runs = pd.DataFrame(STUDIES["drawn"].runs())
    runs["covers"] = (runs.lower <= runs.truth) & (runs.truth <= runs.upper)
    rules = runs[runs.lines > 0]
    print(f"\n{len(rules)} of {len(runs)} tasks gave a rule, of {rules.lines.median():g} lines.")
    print_headings("verdict", "rules", "cover", "truly worse", "recommended", "both")
    for verdict, own in rules.groupby("verdict"):
        flags = own.covers, own.truth < 0, own.recommended, own.recommended & (own.truth < 0)
        print_row(verdict, len(own), *(one.sum() for one in flags))
    print_headings(
        *(f"the best gain is {CLEAR} standard errors of", "tabular tasks"),
        *("median share of it", "quartiles", "the same for a tree on the true Q"),
    )
    errors = {"the whole log": 1.0, "the held-out half": 2**0.5}
    for name, times in errors.items():
        clear = runs[runs.best >= CLEAR * times * runs.best_std_error]
        low, middle, high = (clear.truth / clear.best).quantile([0.25, 0.5, 0.75])
        of_tree = (clear.best_tree / clear.best).median()
        print_row(name, len(clear), middle, f"{low:.2f} to {high:.2f}", of_tree)
    print_headings("discounts, with gamma", "logs", "the rule is the best one")
    for gamma, study in DISCOUNTS.items():
        print_row(gamma, len(study.seeds), sum(run["is_best"] for run in study.runs()))
