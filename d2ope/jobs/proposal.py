"""A proposal for the role of each column, from its name and contents."""

from __future__ import annotations

import re
from dataclasses import dataclass

import polars as pl

from d2ope.logs import actions
from d2ope.logs.roles import default_columns, unread_end_flags, why_not_state
from d2ope.tables import frames, limits, names, values


@dataclass(frozen=True)
class Proposal:
    """What `d2ope init` makes of a table.

    Attributes:
        certain: Roles whose column has the default name.
        guessed: Roles whose column has a name that other systems use for them.
        doubtful: Columns that may have a role, but only the user can say.
        left_out: Columns with no role that are kept out of the state, and why.
        policies: Specs for the policies that the table seems to hold, by name.
    """

    certain: dict[str, str]
    guessed: dict[str, str]
    doubtful: dict[str, str]
    state: list[str]
    left_out: dict[str, str]
    policies: dict[str, str]


def propose(frame: pl.DataFrame) -> Proposal:
    columns = frame.columns
    defaults = default_columns(columns)
    certain = {role: c for role, name in defaults.items() if (c := names.find(name, columns))}
    guessed: dict[str, str] = {}
    for role in (role for role in defaults if role not in certain):
        spare = [c for c in columns if c not in (*certain.values(), *guessed.values())]
        if fitting := [c for c in names.like_role(role, spare) if _could_be(role, frame[c])]:
            guessed[role] = fitting[0]
    doubtful = _set_aside_doubts(frame, certain, guessed)
    roles = certain | guessed
    policies, policy_columns = _policies(frame, roles)
    taken = {*roles.values(), *doubtful.values(), *policy_columns}
    reasons = {c: _why_left_out(frame, c, roles) for c in columns if c not in taken}
    state = _as_globs([c for c, reason in reasons.items() if not reason], columns)
    left_out = {c: reason for c, reason in reasons.items() if reason and reason != "a next state"}
    return Proposal(certain, guessed, doubtful, state, left_out, policies)


def _could_be(role: str, column: pl.Series) -> bool:
    kind = frames.kind(column)
    if kind == "list" or column.dtype in (pl.Binary, pl.Object):
        return False
    if role == "action":
        return 1 < column.n_unique() <= limits.ACTIONS.most
    if role == "step":
        return kind in ("number", "time")
    if role in ("terminated", "truncated"):
        return column.drop_nulls().n_unique() <= 2
    return role in ("episode", "unit") or kind in ("number", "boolean")


def _set_aside_doubts(
    frame: pl.DataFrame, certain: dict[str, str], guessed: dict[str, str]
) -> dict[str, str]:
    """Move out of `guessed` what would change the answer if it were wrong."""
    doubtful = {}
    if "terminated" not in certain:
        guessed.pop("terminated", None)
        for flag in unread_end_flags(frame, [*certain.values(), *guessed.values()])[:1]:
            doubtful["terminated"] = flag
            if "truncated" not in certain | guessed:
                doubtful["truncated"] = flag
    if "episode" not in certain | guessed:
        if owner := (certain | guessed).get("unit"):
            doubtful["episode"] = owner
        if "step" in guessed:
            doubtful["step"] = guessed.pop("step")
    return doubtful


def _policies(frame: pl.DataFrame, roles: dict[str, str]) -> tuple[dict[str, str], list[str]]:
    """Families of columns named for the actions whose rows sum to 1, and columns of actions."""
    if "action" not in roles or not _could_be("action", frame[roles["action"]]):
        return {}, []
    logged = values.as_text(values.as_labels(frame[roles["action"]]).drop_nulls().unique())
    labels = actions.in_order(map(actions.label, logged))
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
    if reason := why_not_state(frame, name, roles):
        return reason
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
