"""`d2ope.evaluate` and `d2ope.compare`: the whole pipeline, in this process."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, Protocol, TypeAlias, cast

from d2ope.errors import InputError
from d2ope.policies.composed import OnlyWhere, Varied

if TYPE_CHECKING:
    from datetime import timedelta

    import pandas as pd
    import polars as pl

    from d2ope.core.labels import Label
    from d2ope.core.results import Evaluation, Result
    from d2ope.nuisance import OmegaLearner, QLearner, TauLearner


class ArrowStream(Protocol):
    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any: ...


Table: TypeAlias = (
    "pd.DataFrame | pl.DataFrame | pl.LazyFrame | ArrowStream | str | os.PathLike[str]"
)
Policy: TypeAlias = "str | Callable[[pd.DataFrame], Any] | OnlyWhere | Varied"


def evaluate(
    log: Table,
    policy: Policy,
    state: str | Sequence[str],
    gamma: float,
    *,
    reference: Table | None = None,
    level: float = 0.95,
    order: int | Literal["auto"] = "auto",
    seed: int = 0,
    episode: str | None = None,
    step: str | None = None,
    action: str | Sequence[str] | None = None,
    reward: str | None = None,
    terminated: str | None = None,
    truncated: str | None = None,
    propensity: str | float | None = None,
    unit: str | None = None,
    actions: Sequence[Label] | None = None,
    history: int = 0,
    horizon: int | None = None,
    available: str | None = None,
    weight: str | None = None,
    count: str | None = None,
    missing_rewards: Literal["error", "zero", "at_random"] = "error",
    gaps: Literal["cut", "keep"] | None = None,
    discount_per: str | float | timedelta | None = None,
    time: str | None = None,
    lag: str | float | timedelta | None = None,
    outcomes: str | Sequence[str] = (),
    minimize: str | Sequence[str] = (),
    bandwidth: float | Literal["auto"] | None = None,
    planned_transitions: int | None = None,
    yardstick: bool = False,
    table: str | None = None,
    segments: str | Sequence[str] = (),
    reward_range: tuple[float, float] | None = None,
    q_at: Table | None = None,
    folds: int | Literal["auto"] = "auto",
    repeats: int | Literal["auto"] = "auto",
    also: Sequence[str] = (),
    workers: int | None = None,
    row_by_row: str | Sequence[str] = (),
    scratch: str | os.PathLike[str] | None = None,
    q: QLearner | None = None,
    omega: OmegaLearner | None = None,
    tau: TauLearner | None = None,
) -> Result:
    """Estimate a policy's expected discounted sum of rewards, with a confidence interval.

    Args:
        log: One row for each decision: a pandas or polars frame, a path, an s3:// or
            postgresql:// address, or an Arrow stream.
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
            "action", "reward", "terminated", "truncated", "propensity" and "unit". Any of them may
            be "sql:EXPRESSION" instead. `action` may list the columns of its parts, and
            `propensity` may be one number.
        actions: Every action, if the log lacks some.
        history: Adds this many earlier rows to the state.
        horizon: Counts only this many steps of each episode.
        available: The actions on offer in each row: flags such as "can_*", or a column of lists.
        weight: The column of sampling weights: one over the chance that the row was kept.
        count: The column that says how many identical, independent decisions each row stands for,
            as after a GROUP BY. It needs `gamma` 0.
        missing_rewards: What a blank reward means: an "error", "zero", or missing "at_random"
            given the state and the action.
        gaps: At a long wait, "cut" if decisions are missing there, or "keep" if none is.
        discount_per: `gamma` applies for each such span of `step`: "1w" for times, or a number.
        time: The column that says when each decision was made, for `lag` and the check of drift.
        lag: How long a reward takes to be complete, such as "30d". Decisions within that span of
            the log's last time are left out. It needs `time`, or a `step` that holds times.
        outcomes: More columns to value like the reward. They give `Result.outcomes`.
        minimize: The reward or outcome columns in which less is better.
        bandwidth: For an action that is a number, such as a dose. The policy answers with a number
            too, and is valued with normal noise of this standard deviation, or of one that "auto"
            chooses. `propensity` is then a density.
        planned_transitions: Makes every interval hold at every look at a growing log. They are
            tightest near this size.
        yardstick: In `compare`, gives the strength of the strongest state column beside
            `Comparison.robustness`.
        table: The table of a database, or the sheet of a workbook.
        segments: State columns that group the starts, such as "plan" or "age:30,60". They give
            `Result.segments`.
        reward_range: The least and the most that a reward can be. It gives `Result.bound`.
        q_at: States, with or without an action column. They give `Result.q_values`.
        folds: The folds of cross-fitting.
        repeats: Splits into folds, whose results are averaged.
        also: The names of other estimators to run as well. They join `Result.estimates`.
        workers: Threads. The numbers do not depend on it.
        row_by_row: The policies whose answer for a row depends on that row alone, so that a large
            log may be put to them in pieces. In `evaluate`, a function goes by its own name, and
            a lambda by "policy".
        scratch: The folder for a large log's partitions. By default, the system's temporary one.
        q: This, `omega` and `tau` replace the default learners. See `d2ope.nuisance`.

    Raises:
        InputError: The log, the policy or a setting cannot be used.
    """
    options = {name: value for name, value in locals().items() if name in OPTIONS}
    if isinstance(cast("object", policy), Mapping | Varied):
        raise InputError("`policy` is one policy. For several, call d2ope.compare.")
    return compare(log, {_name_of(policy): policy}, state, gamma, **options).results[0]


OPTIONS: dict[str, Any] = evaluate.__kwdefaults__ or {}


def compare(
    log: Table,
    policies: Mapping[str, Policy],
    state: str | Sequence[str],
    gamma: float,
    *,
    baseline: str | None = None,
    margin: float | Mapping[str, float] = 0.0,
    explain: str | Sequence[str] = (),
    **options: Any,
) -> Evaluation:
    """Value several policies on the same folds, compare them, and recommend one.

    Args:
        policies: Each as for `evaluate`, by name. The spec "logged" is the one that made the log.
            `d2ope.policies.vary` gives several under one name.
        baseline: A name in `policies`. By default the `logged` policy, or else the first.
        margin: A loss this small, in the value's units, counts as no worse. A number is the
            reward's, and a mapping gives one for each column.
        explain: State columns whose groups each get a lift of their own, such as "plan" or
            "usage:5,10". Several are crossed. They give `Evaluation.parts`.
        options: Any keyword of `evaluate`.

    Raises:
        InputError: The log, a policy or a setting cannot be used.
    """
    from d2ope.api.keywords import Keywords

    own = {"state": state, "baseline": baseline, "margin": margin, "explain": explain}
    asked = Keywords.checked(OPTIONS, options, own)
    with asked.problem(log, policies, gamma) as problem:
        from d2ope.pipeline.graph import estimate_in_threads

        return estimate_in_threads(
            problem, asked.settings, asked.learners, asked.comparing, asked.workers
        )


def _name_of(policy: object) -> str:
    name = policy if isinstance(policy, str) else getattr(policy, "__name__", "<lambda>")
    return "policy" if name.strip() in ("<lambda>", "") else str(name)
