"""Run a plan's missing seeds on all cores, saving each as it ends."""

from __future__ import annotations

import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, as_completed
from functools import cache
from pathlib import Path

from d2ope.core.labels import LOGGED
from d2ope.core.results import Estimate, Evaluation
from d2ope.errors import InputError
from d2ope.loading.load import load_problem
from d2ope.logs.spec import LogSpec
from d2ope.nuisance.protocols import Learners
from d2ope.study.plan import Cell, Option, Plan, make_simulator
from d2ope.study.simulators import Simulator
from d2ope.study.simulators.base import Task
from d2ope.study.store import Record, append, read_cell
from d2ope.study.summary import HEADLINE, LIFT

ORDERS_KEPT = 6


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
        if not isinstance(_simulator(cell, base), Task) and cell.lift:
            raise InputError(
                f"The cell {name!r} sets `lift`, which needs the logging policy's true value. "
                "Build its simulator on d2ope.study.simulators.base.Task, or leave `lift` out."
            )
    folder.mkdir(parents=True, exist_ok=True)
    # Forking after LightGBM or polars has started threads can hang.
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"))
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


def describe_cell(cell: Cell, base: Path) -> Record:
    truth, logging = _true_values(cell.simulator, tuple(cell.options.items()), base)
    return {"cell": cell.definition(), "truth": truth, "logging_value": logging}


def run_once(cell: Cell, seed: int, base: Path) -> Record:
    from d2ope.pipeline.graph import estimate_in_threads

    simulator = _simulator(cell, base)
    log, reference = simulator.log(cell.episodes, seed), simulator.reference()
    if not cell.propensities:
        log = log.drop(columns="propensity", errors="ignore")
    # Columns keep the target as it is when `state` hides some of what it acts on.
    policy = "columns:pi_*" if log.columns.str.startswith("pi_").any() else simulator.target
    own_learners = getattr(simulator, "learners", None)
    learners = own_learners(cell.episodes, seed) if own_learners else Learners()
    settings = cell.estimator.model_copy(update={"seed": seed})

    began = time.process_time()
    spec = LogSpec(state=tuple(cell.state or simulator.state))
    policies = {"target": policy, **({LOGGED: LOGGED} if cell.lift else {})}
    problem = load_problem(log, spec, policies, simulator.gamma, reference, seed)
    evaluation = estimate_in_threads(problem, settings, learners, workers=1)
    return _record(evaluation, seed, time.process_time() - began)


def _record(evaluation: Evaluation, seed: int, seconds: float) -> Record:
    result = evaluation.results[0]
    kept = [e for e in result.estimates if (e.order or 0) <= ORDERS_KEPT]
    estimates = {HEADLINE: result.by_order[result.order]} | {_label(e): e for e in kept}
    for lift in evaluation.comparisons:
        estimates[LIFT] = Estimate(LIFT, lift.estimate, lift.std_error, lift.lower, lift.upper)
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
    logging = (
        simulator.true_value(simulator.logging_policy) if isinstance(simulator, Task) else None
    )
    return float(simulator.true_value()), logging
