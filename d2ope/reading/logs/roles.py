"""Which column plays which role, and which columns make up the state."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import TypeAlias

import polars as pl

from d2ope.core.notes import Notes
from d2ope.errors import InputError
from d2ope.reading.logs.columns import derived
from d2ope.reading.logs.spec import DEFAULT_COLUMNS, ROLES, LogSpec
from d2ope.reading.tables import cells, limits, names, values
from d2ope.reading.tables.rows import Rows
from d2ope.util.validation import suggestion

# Pairs of a role and its column.
Taken: TypeAlias = Collection[tuple[str, str]]
RLLIB_COLUMNS = {
    "episode": "eps_id",
    "action": "actions",
    "reward": "rewards",
    "terminated": "terminateds",
    "truncated": "truncateds",
}
# Known before the action is taken, so they may be in the state if the user names them exactly.
_KNOWN_BEFOREHAND = ("step", "unit", "weight")
# The pairs of roles that one column can play at once.
_SHARED = ({"episode", "unit"}, {"reward", "terminated"}, {"outcome", "terminated"})


@dataclass(frozen=True)
class Roles:
    """The log's own name for each role. `state` is in the log's order.

    Attributes:
        action_parts: The columns that the action was joined from, if any.
        available: The columns that say which actions were on offer.
    """

    state: tuple[str, ...]
    action: str
    reward: str
    episode: str | None = None
    step: str | None = None
    terminated: str | None = None
    truncated: str | None = None
    propensity: str | None = None
    unit: str | None = None
    weight: str | None = None
    count: str | None = None
    time: str | None = None
    outcomes: tuple[str, ...] = ()
    action_parts: tuple[str, ...] = ()
    available: tuple[str, ...] = ()

    @property
    def columns(self) -> set[str]:
        """All that have a role."""
        named = {getattr(self, role) for role in ROLES} - {None}
        return {*named, *self.state, *self.outcomes, *self.action_parts, *self.available}


def default_columns(columns: list[str]) -> dict[str, str]:
    return DEFAULT_COLUMNS | (RLLIB_COLUMNS if names.is_rllib(columns) else {})


def find_roles(log: Rows, spec: LogSpec, notes: Notes) -> Roles:
    """`log` must have its derived columns."""
    columns = log.frame.columns
    asked = {role: derived.column_for(getattr(spec, role)) for role in ROLES}
    found = {r: log.name_of(name, f"`{r}`") for r, name in asked.items() if name is not None}
    # Any column may also say when the decision was made.
    time = found.pop("time", None)
    outcomes = tuple(dict.fromkeys(log.name_of(name, "`outcomes`") for name in spec.outcomes))
    parts = derived.action_parts(log, spec)
    for role, default in default_columns(columns).items():
        column = None if role in found else names.find(default, columns)
        if column is not None and column not in (*found.values(), *parts):
            found[role] = column
    for role in ("action", "reward"):
        if role not in found:
            alike = names.like_role(role, columns)
            hint = f"Did you mean {alike[0]!r}?" if alike else suggestion(role, columns, "columns")
            raise InputError(
                f"There is no column {role!r} in {log.title}. Name it with `{role}`. {hint}"
            )
    outcomes = tuple(name for name in outcomes if name != found["reward"])
    taken = [*found.items(), *(("outcome", c) for c in outcomes), *(("action", c) for c in parts)]
    _refuse_double_roles(taken)
    return Roles(
        _state_columns(log, spec.state, taken, notes),
        **found,
        time=time,
        outcomes=outcomes,
        action_parts=parts,
        available=() if spec.available is None else _available_columns(log, spec.available),
    )


def _available_columns(log: Rows, asked: str) -> tuple[str, ...]:
    if asked.count("*") != 1 or asked in log.frame.columns:
        return (log.name_of(asked, "`available`"),)
    if not (flags := names.labelled(asked, log.frame.columns)):
        hint = suggestion(asked, log.frame.columns, "columns")
        raise InputError(f"No column of {log.title} matches `available`, {asked!r}. {hint}")
    return tuple(flags)


def unread_end_flags(frame: pl.DataFrame, taken: list[str | None]) -> list[str]:
    """Columns with no role whose name and contents say that they mark the end of an episode."""
    spare = [column for column in frame.columns if column not in taken]
    named = [c for c in spare if names.plain(c) in names.DONE] + names.like_role(
        "terminated", spare
    )
    return [column for column in named if _holds_flags(frame[column])]


def _holds_flags(column: pl.Series) -> bool:
    if column.dtype.is_nested() or column.dtype in (pl.Binary, pl.Object):
        return False
    flags = cells.truth(values.as_text(column.unique()))
    return flags.any()


def _refuse_double_roles(taken: Taken) -> None:
    role_of: dict[str, str] = {}
    for role, column in taken:
        other = role_of.setdefault(column, role)
        if other != role and {other, role} not in _SHARED:
            raise InputError(
                f"Column {column!r} is given as both `{other}` and `{role}`. Change one of them."
            )


def _state_columns(
    log: Rows, patterns: tuple[str, ...], taken: Taken, notes: Notes
) -> tuple[str, ...]:
    columns = log.frame.columns
    named: set[str] = set()
    caught: set[str] = set()
    for pattern in patterns:
        if pattern in columns or not re.search(r"[*?[]", pattern):
            named.add(log.name_of(pattern, "`state`"))
        elif matches := names.matching(pattern, columns):
            caught.update(matches)
        else:
            raise InputError(
                f"No column of {log.title} matches the state glob {pattern!r}. "
                + suggestion(pattern, columns, "columns")
            )
    for column in sorted(named):
        _refuse_leak(log, column, taken)
    reasons = {c: why_not_state(log.frame, c, taken) for c in sorted(caught - named)}
    left_out = {column: reason for column, reason in reasons.items() if reason}
    state = tuple(c for c in columns if c in named or (c in caught and c not in left_out))
    if left_out:
        shown = [f"{column!r} ({reason})" for column, reason in left_out.items()]
        more = f" and {len(shown) - 12} more" if len(shown) > 12 else ""
        message = f"Left out of the state, though a glob matched: {', '.join(shown[:12])}{more}."
        if not state:
            raise InputError(f"{message} Nothing is left: name what was known before each action.")
        notes.note("state_columns_left_out", message)
    limits.STATE_COLUMNS.check(len(state), "The state")
    return state


def _refuse_leak(log: Rows, column: str, taken: Taken) -> None:
    roles = [r for r, name in taken if name == column and r not in _KNOWN_BEFOREHAND]
    plain = names.plain(column)
    is_next = plain.startswith(names.NEXT) and log.has(plain.removeprefix(names.NEXT))
    if roles or is_next:
        raise InputError(
            f"Column {column!r} is the {roles[0] if roles else 'next state'} column, so it cannot "
            "be in `state`. The state holds only what was known before the action. "
            "To add earlier actions and rewards, use `history`."
        )


def why_not_state(frame: pl.DataFrame, column: str, taken: Taken) -> str | None:
    """Why a column should not enter the state unless it is named exactly."""
    plain = names.plain(column)
    roles = [role for role, name in taken if name == column]
    roles += [role for role, name in DEFAULT_COLUMNS.items() if name == plain]
    if roles:
        return f"the {roles[0]} column"
    if plain.startswith(names.NEXT) or names.is_rllib_next(column):
        return "a next state"
    if plain in names.DONE:
        return "known only after the action"
    if names.is_unnamed(column):
        return "a row index"
    if re.fullmatch(r"(.*_)?(id|uuid|index)", plain) and _is_id(frame, column, taken):
        return "an id"
    return None


def _is_id(frame: pl.DataFrame, column: str, taken: Taken) -> bool:
    """Whether it names rows, episodes or units. A `plan_id` with a few values is a category."""
    if frame[column].dtype.is_nested():
        return False
    if frame[column].dtype.is_float() and (frame[column] % 1 != 0).any():
        return False
    distinct = frame[column].n_unique()
    groups = [name for role, name in taken if role in ("episode", "unit")]
    return distinct == frame.height or any(
        distinct == frame[group].n_unique() == frame.select(column, group).n_unique()
        for group in groups
    )
