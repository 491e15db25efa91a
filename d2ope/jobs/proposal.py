"""A proposal for the role of each column, from its name and its values."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, field, replace

import polars as pl

from d2ope.core.labels import in_order
from d2ope.jobs.evidence import Evidence, is_named_like_an_id
from d2ope.reading.logs.columns import actions
from d2ope.reading.logs.columns.derived import is_sql
from d2ope.reading.logs.roles import default_columns, unread_end_flags, why_not_state
from d2ope.reading.tables import frames, limits, names, values

_LIKE_A_WEIGHT = re.compile(r"(sampl(e|ing)|survey|row)_weights?")
_FILLED_SHARE = 0.5
_LIKE_AN_OFFER = re.compile(r"(can|avail(able)?|eligible|offered|allowed)_")


@dataclass(frozen=True)
class Proposal:
    """What `d2ope init` makes of a table.

    Attributes:
        certain: Roles whose column has the default name.
        guessed: Roles that a column's name or values point to.
        doubtful: Columns that may have a role, but only the user can say.
        by_values: The guessed roles for which the values are the evidence.
        left_out: Columns with no role that are kept out of the state, and why.
        outcomes: Those of them that seem to have come after the action.
        policies: Specs for the policies that the table seems to hold, by name.
        has_amounts: Whether the action is a number with too many values to be a label.
    """

    certain: dict[str, str]
    guessed: dict[str, str] = field(default_factory=dict)
    doubtful: dict[str, str] = field(default_factory=dict)
    by_values: set[str] = field(default_factory=set)
    state: list[str] = field(default_factory=list)
    left_out: dict[str, str] = field(default_factory=dict)
    outcomes: list[str] = field(default_factory=list)
    policies: dict[str, str] = field(default_factory=dict)
    has_amounts: bool = False

    @property
    def roles(self) -> dict[str, str]:
        return self.certain | self.guessed

    @property
    def is_single_decisions(self) -> bool:
        """Whether nothing in the table ties its rows into sequences."""
        found = (self.roles | self.doubtful).keys()
        return not found & {"episode", "terminated", "truncated"} and "step" not in self.roles

    def free(self, columns: list[str]) -> list[str]:
        """The columns that have no part yet."""
        taken = [*self.roles.values(), *self.doubtful.values(), *self.left_out]
        return [c for c in columns if c not in taken and not names.is_next(c, columns)]

    def find(self, role: str, column: str) -> None:
        if self.certain.get(role) != column:
            self.certain.pop(role, None)
            self.guessed[role] = column
            self.by_values.add(role)


def propose(frame: pl.DataFrame) -> Proposal:
    columns, evidence = frame.columns, Evidence.of(frame)
    defaults = default_columns(columns)
    found = Proposal(
        {role: c for role, name in defaults.items() if (c := names.find(name, columns))}
    )
    for role in (role for role in defaults if role not in found.certain):
        alike = names.like_role(role, found.free(columns))
        if fitting := [c for c in alike if _could_be(role, frame[c])]:
            found.guessed[role] = fitting[0]
    _find_episodes(found, evidence, columns)
    _find_ends(found, evidence, frame)
    if "action" in found.roles and _is_an_amount(frame[found.roles["action"]]):
        found = replace(found, has_amounts=True)
    else:
        _find_action(found, evidence, columns)
    policies, policy_columns = ({}, []) if found.has_amounts else _policies(frame, found.roles)
    found.policies.update(policies)
    _find_options(found, frame)
    free = [name for name in found.free(columns) if name not in policy_columns]
    for name in free:
        reason = _why_left_out(frame, name, found.roles)
        if reason := reason or "an id" * evidence.numbers_rows(name):
            found.left_out[name] = reason
    _find_outcomes(found, evidence, frame, [name for name in free if name not in found.left_out])
    found.state.extend(_as_globs([name for name in free if name not in found.left_out], columns))
    for name in [name for name, reason in found.left_out.items() if reason == "a next state"]:
        del found.left_out[name]
    return found


def _find_episodes(found: Proposal, evidence: Evidence, columns: list[str]) -> None:
    roles, guessed = found.roles, found.guessed
    if {"episode", "step"} <= found.certain.keys():
        return
    by_name = [guessed[role] for role in ("unit", "step") if role in guessed]
    free = [*by_name, *found.free(columns)]
    pair = evidence.episode_and_step(free, roles.get("episode"), found.certain.get("step"))
    episode = pair[0] if pair else roles.get("episode") or evidence.repeated_id(free)
    if episode and "episode" not in roles:
        found.find("episode", episode)
        if guessed.get("unit") == episode:
            del guessed["unit"]
    if pair:
        found.find("step", pair[1])
    elif not episode and "step" in guessed:
        found.doubtful["step"] = guessed.pop("step")


def _find_ends(found: Proposal, evidence: Evidence, frame: pl.DataFrame) -> None:
    """A flag under another name could mean either kind of ending, so it is left to the user."""
    if "terminated" in found.certain:
        return
    found.guessed.pop("terminated", None)
    roles, flags = found.roles, unread_end_flags(frame, list(found.roles.values()))
    flag = (flags[0], flags[0]) if flags else None
    if flag is None and "episode" in roles:
        flag = evidence.end_flag(found.free(frame.columns), roles["episode"], roles.get("step"))
    if flag:
        found.doubtful.update({r: flag[1] for r in ("terminated", "truncated") if r not in roles})
        if is_sql(flag[1]):
            found.left_out[flag[0]] = "it marks the ends of episodes"


def _find_action(found: Proposal, evidence: Evidence, columns: list[str]) -> None:
    roles, free = found.roles, found.free(columns)
    if pair := evidence.action_and_propensity(free, roles.get("action"), roles.get("propensity")):
        action, column, option = pair
        found.find("action", action)
        found.find("propensity", option)
        if is_sql(option):
            found.left_out[column] = "the probability of an action"
    elif "action" not in roles:
        reward = [roles["reward"]] if "reward" in roles else []
        drawn = evidence.randomised([name for name in columns if name in (*free, *reward)])
        if drawn and drawn not in reward:
            found.find("action", drawn)


def _find_options(found: Proposal, frame: pl.DataFrame) -> None:
    free = found.free(frame.columns)
    for name in (name for name in free if _LIKE_A_WEIGHT.fullmatch(names.plain(name))):
        found.doubtful.setdefault("weight", name)
    if found.is_single_decisions and (count := _count_column(frame, found.free(frame.columns))):
        found.doubtful["count"] = count
    offers = [name for name in free if _LIKE_AN_OFFER.match(names.plain(name))]
    if len(offers) > 1:
        found.doubtful["available"] = re.split(r"(?<=[\s_-])", offers[0])[0] + "*"
    step = (found.roles | found.doubtful).get("step")
    if found.is_single_decisions and step and frames.kind(frame[step]) == "time":
        found.guessed["time"] = found.doubtful.pop("step")
    elif step is None or frames.kind(frame[step]) != "time":
        for name in [name for name in free if frames.kind(frame[name]) == "time"][:1]:
            found.doubtful["time"] = name


def _count_column(frame: pl.DataFrame, free: list[str]) -> str | None:
    """A GROUP BY's count: the other columns' combinations fill a grid, and none comes twice."""
    if any(dtype.is_nested() or dtype == pl.Object for dtype in frame.dtypes):
        return None
    kinds = {column.name: column.n_unique() for column in frame}
    for name in (name for name in free if frame[name].dtype.is_integer() and kinds[name] > 2):
        grid = math.prod(count for other, count in kinds.items() if other != name)
        is_filled = grid <= frame.height / _FILLED_SHARE and (frame[name] >= 0).all()
        if is_filled and frame.drop(name).n_unique() == frame.height:
            return name
    return None


def _find_outcomes(
    found: Proposal, evidence: Evidence, frame: pl.DataFrame, free: list[str]
) -> None:
    roles, propensity = found.roles, None
    if (option := roles.get("propensity")) is not None:
        propensity = evidence.propensities(option)
    has_labels = "action" in roles and not found.has_amounts
    if has_labels and (propensity is not None or found.is_single_decisions):
        later = evidence.follows_from(roles["action"], free, propensity)
        found.outcomes.extend(later)
        found.left_out.update(dict.fromkeys(later, "it seems to have come after the action"))
    for name in names.like_role("reward", [name for name in free if name not in found.left_out]):
        if len(name) > 3 and _could_be("reward", frame[name]):
            found.outcomes.append(name)
            found.left_out[name] = "it is named like an outcome"


def _is_an_amount(column: pl.Series) -> bool:
    return column.dtype.is_float() and column.n_unique() > actions.MOST_FRACTIONS


def _could_be(role: str, column: pl.Series) -> bool:
    kind = frames.kind(column)
    if kind == "list" or column.dtype in (pl.Binary, pl.Object):
        return False
    if role == "action":
        return 1 < column.n_unique() <= limits.ACTIONS.most or _is_an_amount(column)
    if role == "step":
        return kind in ("number", "time")
    if role in ("terminated", "truncated"):
        return column.drop_nulls().n_unique() <= 2
    return role in ("episode", "unit") or kind in ("number", "boolean")


def _policies(frame: pl.DataFrame, roles: dict[str, str]) -> tuple[dict[str, str], list[str]]:
    """Families of columns named for the actions whose rows sum to 1, and columns of actions."""
    if "action" not in roles or not _could_be("action", frame[roles["action"]]):
        return {}, []
    logged = values.as_text(actions.as_labels(frame[roles["action"]]).drop_nulls().unique())
    labels = in_order(map(actions.label, logged))
    spare = [
        c
        for c in frame.columns
        if c not in roles.values() and not names.plain(c).startswith(names.NEXT)
    ]
    policies, used = {}, []
    ending = f"_{labels[0]}".casefold()
    for prefix in (c[: 1 - len(ending)] for c in spare if c.casefold().endswith(ending)):
        family = [c for c in spare if c.startswith(prefix)]
        if _sum_to_one(frame.select(family).head(1000)):
            policies[prefix[:-1] or "candidate"] = f"columns:{prefix}*"
            used += family
    for column in spare:
        named_so = re.search(r"(^|_)(policy|target|recommended|action)(_|$)", names.plain(column))
        is_lag = re.search(r"prev|last|lag", names.plain(column))
        if named_so and not is_lag and _could_be("action", frame[column]):
            chosen = values.as_text(frame[column].drop_nulls().unique())
            if {*map(actions.label, chosen)} <= {*labels}:
                policies[column] = f"column:{column}"
                used.append(column)
    return policies, used


def _sum_to_one(family: pl.DataFrame) -> bool:
    if family.width < 2 or not all(dtype.is_numeric() for dtype in family.dtypes):
        return False
    return ((family.cast(pl.Float64).sum_horizontal() - 1).abs() < 0.05).all()


def _why_left_out(frame: pl.DataFrame, name: str, roles: dict[str, str]) -> str | None:
    column = frame[name]
    if reason := why_not_state(frame, name, roles.items()):
        return reason
    is_many = column.n_unique() > frame.height / 10 if not column.dtype.is_nested() else False
    if is_named_like_an_id(name) and is_many and not column.dtype.is_float():
        return "an id"
    if not column.count():
        return "empty"
    kind = frames.kind(column)
    if kind == "time":
        return "a time"
    if kind == "category" and column.n_unique() > min(limits.CATEGORIES.most, frame.height / 2):
        return "an id or free text"
    return None


def _as_globs(state: list[str], columns: list[str]) -> list[str]:
    """Numbered columns as one glob, where it matches them and nothing else."""
    families: dict[str, list[str]] = {}
    for column in state:
        is_numbered = re.fullmatch(r"([^*?[]*[^\d*?[])\d+", column)
        families.setdefault(f"{is_numbered[1]}*" if is_numbered else column, []).append(column)
    patterns = []
    for glob, family in families.items():
        is_exact = len(family) > 2 and names.matching(glob, columns) == family
        patterns += [glob] if is_exact else family
    return patterns
