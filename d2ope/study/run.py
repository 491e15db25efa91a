"""Run a plan's missing seeds on all cores, saving each as it ends."""

from __future__ import annotations

import multiprocessing
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor, as_completed
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd

from d2ope.core.labels import LOGGED
from d2ope.core.results import Estimate, Evaluation, Result
from d2ope.decisions.advice import advice
from d2ope.errors import InputError
from d2ope.nuisance.protocols import Learners
from d2ope.policies.composed import PolicyLike
from d2ope.reading.loading.load import load_problem
from d2ope.reading.logs.spec import LogSpec
from d2ope.study.drawn import DrawnTask
from d2ope.study.drawn.traits import yes_or_no
from d2ope.study.idle import IDLE_TIME, with_idle_columns
from d2ope.study.plan import DRAWN, Cell, Option, Plan, make_simulator
from d2ope.study.simulators import Simulator
from d2ope.study.simulators.base import Task
from d2ope.study.simulators.continuous import ContinuousSimulator, Noise
from d2ope.study.store import Record, Saved, append, estimator_version, read_cell
from d2ope.study.summary import HEADLINE
from d2ope.util.validation import validated

ORDERS_KEPT = 6
TARGET_COLUMNS = "columns:pi_*"
TWIN, TWIN_COLUMNS = "twin", "columns:twin_*"
# A target stays inside the log if less than this share of its visits lies beyond it.
MOST_BEYOND = 0.05
# A drawn task's true value is this many times as precise as its estimate.
TRUTH_PRECISION = 6


def run_plan(
    plan: Plan, folder: Path, base: Path, workers: int, on_progress: Callable[[int, int], None]
) -> None:
    """`base` is where a user's own simulators are imported from."""
    saved = {name: read_cell(folder, name, cell) for name, cell in plan.cells.items()}
    missing = {
        name: sorted(set(cell.seeds) - {run["seed"] for run in found.runs})
        if (found := saved[name])
        else cell.seeds
        for name, cell in plan.cells.items()
    }
    if not any(missing.values()):
        return
    for name, cell in plan.cells.items():
        if missing[name]:
            _check_can_run(name, cell, saved[name], folder, base)
    folder.mkdir(parents=True, exist_ok=True)
    pool = _pool(workers)
    try:
        headers = {
            n: pool.submit(describe_cell, c, base) for n, c in plan.cells.items() if not saved[n]
        }
        for name, header in headers.items():
            append(folder, name, header.result())
        runs = {
            pool.submit(run_once, plan.cells[name], seed, base): name
            for name, seeds in missing.items()
            for seed in seeds
        }
        for finished, run in enumerate(as_completed(runs), 1):
            append(folder, runs[run], run.result())
            on_progress(finished, len(runs))
    finally:
        pool.shutdown(cancel_futures=True)


def _pool(workers: int) -> Executor:
    if workers == 1:
        return ThreadPoolExecutor(1)
    # Forking after LightGBM or polars has started threads can hang.
    return ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"))


def _check_can_run(name: str, cell: Cell, saved: Saved | None, folder: Path, base: Path) -> None:
    if saved and saved.estimator != estimator_version():
        raise InputError(
            f"The runs of {name!r} in {folder} were made by the estimator {saved.estimator}, and "
            f"this is {estimator_version()}. Their figures must not be mixed: use another folder, "
            f"or delete {name}.jsonl to start the cell afresh."
        )
    if "bandwidth" in cell.log and (
        cell.simulator == DRAWN or not isinstance(_simulator(cell, base), ContinuousSimulator)
    ):
        raise InputError(
            f"The cell {name!r} sets `bandwidth`, which needs a simulator whose action is a "
            "number, with a method value_with(noise). Use dosing or pricing, or leave it out."
        )
    if cell.simulator != DRAWN and _logging_value(_simulator(cell, base)) is None and cell.lift:
        raise InputError(
            f"The cell {name!r} sets `lift`, which needs the logging policy's true value. "
            "Build its simulator on d2ope.study.simulators.base.Task, or leave `lift` out."
        )


def describe_cell(cell: Cell, base: Path) -> Record:
    """Drawn tasks have no one true value, so each run holds its own."""
    header = {"cell": cell.definition(), "estimator": estimator_version()}
    if cell.simulator == DRAWN:
        return header
    truth, logging = _true_values(cell.simulator, tuple(cell.options.items()), base)
    return header | {"truth": truth, "logging_value": logging}


def run_once(cell: Cell, seed: int, base: Path) -> Record:
    if cell.episodes is None:
        return _run_drawn(cell, seed)
    simulator = _simulator(cell, base)
    log = simulator.log(cell.episodes, seed)
    # Columns keep the target as it is when `state` hides some of what it acts on.
    policy = TARGET_COLUMNS if log.columns.str.startswith("pi_").any() else simulator.target
    own_learners = getattr(simulator, "learners", None)
    learners = own_learners(cell.episodes, seed) if own_learners else Learners()
    policies = {"target": policy, **({LOGGED: LOGGED} if cell.lift else {})}
    return _estimate(cell, seed, log, simulator, policies, simulator.reference(), learners)


def _run_drawn(cell: Cell, seed: int) -> Record:
    task, target = DrawnTask(seed, cell.scale), {"target": TARGET_COLUMNS}
    others = {LOGGED: LOGGED, TWIN: TWIN_COLUMNS} if cell.lift else {}
    record = _estimate(cell, seed, task.log, task, target | others, None, Learners())
    if cell.scale > 1:
        own = DrawnTask(seed)
        found = _estimate(cell, seed, own.log, own, target, None, Learners())
        record["at_own_size"] = found["estimates"][HEADLINE]
    stays_inside = yes_or_no(task.share_beyond_log() < MOST_BEYOND)
    traits = task.traits.in_words() | {"stays inside the log": stays_inside}
    return record | _drawn_truths(task, record) | {"traits": traits}


def _drawn_truths(task: DrawnTask, record: Record) -> Record:
    lifts = record.get("lifts", {})
    # Without a floor, an interval of no width would call for endless rollouts.
    least = 1e-3 * float(task.log["reward"].std()) or 1e-3
    errors = np.maximum([one["std_error"] for one in (record, *lifts.values())], least)
    if not lifts:
        value = task.true_value(errors[0] / TRUTH_PRECISION)
        return {"truth": _rounded(value), "logging_value": _rounded(task.logging_value(errors[0]))}
    value, *true_lifts = task.true_value_and_lifts(list(errors / TRUTH_PRECISION))
    return {
        "truth": _rounded(value),
        "logging_value": _rounded(value - true_lifts[0]),
        "lifts": {
            label: lift | {"truth": _rounded(truth)}
            for (label, lift), truth in zip(lifts.items(), true_lifts, strict=True)
        },
    }


def _estimate(
    cell: Cell,
    seed: int,
    log: pd.DataFrame,
    task: Simulator | DrawnTask,
    policies: Mapping[str, PolicyLike],
    reference: pd.DataFrame | None,
    learners: Learners,
) -> Record:
    """The first policy is the target. Each of the others is its baseline in a lift of its own."""
    from d2ope.decisions.evaluation import evaluate_all
    from d2ope.pipeline.graph import estimate_each

    if not cell.propensities:
        log = log.drop(columns="propensity", errors="ignore")
    keys = {"state": cell.state or task.state, **cell.log}
    if cell.idle_columns:
        log, keys = with_idle_columns(log, seed), {"time": IDLE_TIME, **keys}
    began, settings = time.process_time(), cell.estimator.model_copy(update={"seed": seed})
    spec = validated(LogSpec, keys, "The cell's `log`")
    problem = load_problem(log, spec, policies, task.gamma, reference, seed)
    target, *baselines = estimate_each(problem, settings, learners)
    pairs = [evaluate_all([[target], [one]], (), 1, settings, 0.0) for one in baselines]
    record = _record(target.result, pairs, seed, time.process_time() - began)
    if spec.bandwidth is not None and isinstance(task, ContinuousSimulator):
        figures = target.result.diagnostics
        noise = Noise(figures["bandwidth"], figures["action_low"], figures["action_high"])
        record |= {"truth": _rounded(task.value_with(noise)), "bandwidth": _rounded(noise[0])}
    return record


def _record(result: Result, pairs: Sequence[Evaluation], seed: int, seconds: float) -> Record:
    headline = Estimate(HEADLINE, result.estimate, result.std_error, result.lower, result.upper)
    kept = [e for e in result.estimates if (e.order or 0) <= ORDERS_KEPT]
    estimates, lifts = {_label(e): e for e in (headline, *kept)}, {}
    for pair in pairs:
        (lift,) = pair.comparisons
        label = f"lift over {lift.baseline}"
        estimates[label] = Estimate(label, lift.estimate, lift.std_error, lift.lower, lift.upper)
        lifts[label] = {
            "std_error": _rounded(lift.std_error),
            "verdict": lift.verdict,
            "go_ahead": advice([pair], 0).is_go_ahead,
        }
    return {
        "seed": seed,
        "order": result.order,
        "verdict": result.verdict,
        "findings": [f.code for f in result.findings if f.severity != "ok"],
        "std_error": _rounded(result.std_error),
        "paper_std_error": _rounded(result.paper_std_error),
        "cpu_seconds": round(seconds, 2),
        "estimates": {
            label: [_rounded(x) for x in (e.estimate, e.lower, e.upper) if x is not None]
            for label, e in estimates.items()
        },
        **({"lifts": lifts} if lifts else {}),
    }


def _label(estimate: Estimate) -> str:
    if estimate.order is None:
        return estimate.estimator
    return f"{estimate.estimator} {estimate.order}".replace("debiased", "order")


def _rounded(value: float) -> float:
    return float(f"{value:.7g}")


def _simulator(cell: Cell, base: Path) -> Simulator:
    return _made(cell.simulator, tuple(cell.options.items()), base)


@cache
def _made(name: str, options: tuple[tuple[str, Option], ...], base: Path) -> Simulator:
    return make_simulator(name, dict(options), base)


@cache
def _true_values(
    name: str, options: tuple[tuple[str, Option], ...], base: Path
) -> tuple[float, float | None]:
    simulator = _made(name, options, base)
    logging = _logging_value(simulator)
    return float(simulator.true_value()), None if logging is None else logging()


def _logging_value(simulator: Simulator) -> Callable[[], float] | None:
    """How to find the logging policy's true value, if the simulator knows it."""
    if isinstance(simulator, Task):
        return partial(simulator.true_value, simulator.logging_policy)
    return getattr(simulator, "logging_value", None)
