"""The next log's columns, and the keywords with which `compare` reads it."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

from d2ope.core.problem import Problem
from d2ope.core.settings import Settings
from d2ope.reading.logs.spec import LogSpec
from d2ope.util.text import plain

# The coin's two sides, as the next log records them.
HEADS, TAILS = "candidate", "baseline"
# These describe the real action, which the coin replaces.
OF_THE_ACTION = ("action", "actions", "available", "bandwidth", "row_by_row")


def new_columns(problem: Problem, *, coin_is_action: bool) -> dict[str, str]:
    """A column of propensities keeps its name. The others get names that are not in use."""
    given = problem.asked["log"].get("propensity")
    is_column = isinstance(given, str) and given == problem.columns["propensity"]
    roles = {role: name for role, name in problem.columns.items() if role != "propensity"}
    taken = [*problem.state_types, *problem.outcomes, *filter(None, roles.values())]
    names = ["propensity", *(["coin", "differ"] if coin_is_action else [])]
    columns = {name: unused_name(name, taken) for name in names}
    return columns | ({"propensity": given} if is_column and not given.startswith("sql:") else {})


def unused_name(name: str, taken: Collection[str]) -> str:
    in_use, numbered = {*map(plain, taken)}, (f"{name}_{n}" for n in range(2, len(taken) + 3))
    return next(one for one in (name, *numbered) if plain(one) not in in_use)


def next_keywords(
    problem: Problem,
    pair: tuple[str, str],
    columns: Mapping[str, str],
    settings: Settings,
    transitions: int,
) -> dict[str, Any]:
    """`pair` is the candidate and the baseline."""
    asked, (candidate, baseline) = problem.asked, pair
    log = {key: value for key, value in asked["log"].items() if key in LogSpec.model_fields}
    if "row_by_row" in log:
        log["row_by_row"] = [name for name in log["row_by_row"] if name in pair]
    if "coin" in columns:
        log = {key: value for key, value in log.items() if key not in OF_THE_ACTION}
        policies = {
            candidate: f"sql:if({columns['differ']}, '{HEADS}', '{TAILS}')",
            baseline: f"constant:{TAILS}",
        }
        # By name, since a glob could now catch the column of the real action.
        state = [*problem.state_types, columns["differ"]]
        log = {"policies": policies, **log, "state": state, "action": columns["coin"]}
    more = {
        "propensity": columns["propensity"],
        "baseline": baseline,
        "minimize": list(problem.minimized),
        "reference": asked.get("reference", {}).get("path"),
        "level": settings.level if settings.level != Settings.model_fields["level"].default else 0,
        "planned_transitions": settings.planned_transitions and transitions,
    }
    return {**log, "gamma": asked["gamma"], **{key: one for key, one in more.items() if one}}
