"""`d2ope.evaluate`: the whole pipeline, in this process."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from numbers import Integral
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

from d2ope.errors import InputError

if TYPE_CHECKING:
    import pandas as pd
    import polars as pl

    from d2ope.data import Label
    from d2ope.nuisance import OmegaLearner, QLearner, TauLearner
    from d2ope.results import Result

Table: TypeAlias = "pd.DataFrame | pl.DataFrame | pl.LazyFrame | str | os.PathLike[str]"


def evaluate(
    log: Table,
    policy: str | Callable[[pd.DataFrame], Any],
    state: str | Sequence[str],
    gamma: float,
    *,
    reference: Table | None = None,
    level: float = 0.95,
    order: int | Literal["auto"] = "auto",
    seed: int = 0,
    episode: str | None = None,
    step: str | None = None,
    action: str | None = None,
    reward: str | None = None,
    terminated: str | None = None,
    truncated: str | None = None,
    propensity: str | None = None,
    unit: str | None = None,
    actions: Sequence[Label] | None = None,
    history: int = 0,
    horizon: int | None = None,
    table: str | None = None,
    folds: int | Literal["auto"] = "auto",
    repeats: int | Literal["auto"] = "auto",
    also: Sequence[str] = (),
    workers: int | None = None,
    q: QLearner | None = None,
    omega: OmegaLearner | None = None,
    tau: TauLearner | None = None,
) -> Result:
    """Estimate a policy's expected discounted sum of rewards, with a confidence interval.

    Args:
        log: One row for each decision: a pandas or polars frame, or a path.
        policy: A spec such as "columns:pi_*", or a function of a pandas frame of states. That
            returns a frame of probabilities by action, an (n, K) array in sorted label order, or
            n labels.
        state: The state columns, as names or globs.
        gamma: The discount for each decision, from 0 (a contextual bandit) to 1.
        reference: Fixed start states. By default, the value is that of a new episode from the
            log's population.
        level: The confidence level.
        order: The order of debiasing.
        seed: Fixes the folds and every fit.
        episode: This and the next seven name columns. The defaults are "episode_id", "step",
            "action", "reward", "terminated", "truncated", "propensity" and "unit".
        actions: Every action, if the log lacks some.
        history: Adds this many earlier rows to the state.
        horizon: Counts only this many steps of each episode.
        table: The table of a DuckDB file, or the sheet of a workbook.
        folds: The folds of cross-fitting.
        repeats: Splits into folds, whose results are averaged.
        also: The names of other estimators to run as well. They join `Result.estimates`.
        workers: Threads. The numbers do not depend on it.
        q: This, `omega` and `tau` replace the default learners. See `d2ope.nuisance`.

    Raises:
        InputError: The log, the policy or a setting cannot be used.
    """
    from d2ope.logs import load_problem
    from d2ope.logs.spec import LogSpec
    from d2ope.nuisance import Learners
    from d2ope.settings import Settings
    from d2ope.validation import validated

    where = "evaluate"
    chosen = {"level": level, "order": order, "seed": seed, "folds": folds, "repeats": repeats}
    others = [also] if isinstance(also, str) else also
    settings = validated(Settings, {**chosen, "also": others}, where)
    columns = {
        "state": state,
        "episode": episode,
        "step": step,
        "action": action,
        "reward": reward,
        "terminated": terminated,
        "truncated": truncated,
        "propensity": propensity,
        "unit": unit,
    }
    spec = validated(
        LogSpec, {**columns, "actions": actions, "history": history, "horizon": horizon}, where
    )
    _check_workers(workers)
    _check_learners(q=q, omega=omega, tau=tau)
    learners = Learners(q=q, omega=omega, tau=tau)
    policies = {_name_of(policy): policy}
    problem = load_problem(_source(log, table), spec, policies, gamma, reference, settings.seed)

    from d2ope.pipeline import estimate_in_threads

    (result,) = estimate_in_threads(problem, settings, learners, workers)
    return result


def _check_workers(workers: object) -> None:
    if workers is not None and (not isinstance(workers, Integral) or int(workers) < 1):
        raise InputError(f"`workers` is {workers!r}: it should be a whole number, at least 1.")


def _check_learners(**learners: object) -> None:
    for name, learner in learners.items():
        if learner is not None and (isinstance(learner, type) or not hasattr(learner, "fit")):
            raise InputError(
                f"`{name}` is {learner!r}: it should be an object with a method "
                "fit(sample, seed). See the protocols in d2ope.nuisance."
            )


def _name_of(policy: object) -> str:
    name = policy if isinstance(policy, str) else getattr(policy, "__name__", "<lambda>")
    return "policy" if name == "<lambda>" else str(name)


def _source(log: object, table: str | None) -> object:
    from d2ope.logs.spec import Source
    from d2ope.validation import validated

    if table is None:
        return log
    if not isinstance(log, str | os.PathLike):
        raise InputError("`table` needs `log` to be the path of a DuckDB file or a workbook.")
    return validated(Source, {"path": log, "table": table}, "evaluate")
