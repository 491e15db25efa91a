"""Action labels: 1, 1.0 and "1" are one action, and numbers sort as numbers."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import polars as pl

from d2ope.core.labels import Label
from d2ope.errors import InputError
from d2ope.logs.notes import Notes
from d2ope.tables import cells, limits, values
from d2ope.tables.rows import Rows
from d2ope.util.arrays import Ints
from d2ope.util.validation import listed

MOST_FRACTIONS = 100
_NUMBER = re.compile(r"[-+]?(\d{1,30}\.?\d*|\.\d+)([eE][-+]?\d{1,2})?", re.ASCII)


def label(value: Any) -> Label:
    """The one spelling of an action."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    # Going through text also gives a float32 the value that it prints as.
    text = unicodedata.normalize("NFC", str(value).strip())
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    if not _NUMBER.fullmatch(text):
        return text
    if text.lstrip("+-").isdigit():
        return int(text)
    number = float(text)
    return int(number) if number.is_integer() else number


def in_order(labels: Iterable[Label]) -> tuple[Label, ...]:
    return tuple(sorted(set(labels), key=lambda one: (isinstance(one, str), one)))


def match(given: Sequence[Label], actions: Sequence[Label]) -> list[Label]:
    """Each given label as the action that it means, or unchanged if it means none.

    Failing an exact match, letter case, yes for true and rounding in the 7th digit are forgiven.
    """
    exact = {action: action for action in actions}
    alike: dict[Label, list[Label]] = {}
    for action in actions:
        alike.setdefault(_loosely(action), []).append(action)
    close = {key: group[0] for key, group in alike.items() if len(group) == 1}
    return [exact.get(one, close.get(_loosely(one), one)) for one in given]


def _loosely(one: Label) -> Label:
    if isinstance(one, str):
        word = re.sub(r"[\s_]+", "_", unicodedata.normalize("NFKC", one).casefold().rstrip("."))
        return {"yes": 1, "no": 0}.get(word, word)
    return float(f"{one:.6g}") if isinstance(one, float) and math.isfinite(one) else one


def distinct(column: pl.Series, owner: str) -> tuple[list[Label], Ints]:
    """The labels in a column, and each row's place among them, which is -1 where it is missing."""
    found = column.drop_nulls().unique().sort()
    if found.dtype.is_float() and (found % 1 != 0).sum() > MOST_FRACTIONS:
        raise InputError(
            f"{owner} has {len(found):,} different real numbers, and actions must be discrete. "
            "Bin them into a few levels, for example with pandas.qcut(column, 5, labels=False), "
            "and state the policy over the same bins."
        )
    limits.ACTIONS.check(len(found), owner)
    places = pl.Series(np.arange(len(found), dtype=np.int32))
    codes = column.replace_strict(found, places, default=-1, return_dtype=pl.Int32)
    return [label(text) for text in values.as_text(found)], codes.to_numpy()


def read_actions(
    log: Rows, name: str, declared: Sequence[Label] | None, notes: Notes
) -> tuple[tuple[Label, ...], Ints]:
    """The actions in sorted order, and each row's index into them, or -1 where it is missing."""
    column = values.as_labels(log.column(name))
    if column.dtype == pl.String:
        meant = {str(action).lower() for action in declared or ()}
        column = cells.without(column, [word for word in cells.MISSING if word not in meant])
    elif column.dtype.is_float():
        log.refuse(column, column.is_infinite(), "An action must be a label or a finite number.")
    labels, codes = distinct(column, f"The action column {name!r}")
    actions = in_order(labels if declared is None else map(label, declared))
    limits.ACTIONS.check(len(actions), "`actions`")
    labels = match(labels, actions)
    place = {action: index for index, action in enumerate(actions)}
    action = np.array([*(place.get(one, -1) for one in labels), -1], dtype=np.int32)[codes]
    log.refuse(
        column,
        (action < 0) & (codes >= 0),
        f"That is not among the actions ({listed(actions)}). Correct it, or add it to `actions`.",
    )
    if declared is None:
        _warn_of_near_twins(actions, notes)
    return actions, action


def _warn_of_near_twins(actions: Sequence[Label], notes: Notes) -> None:
    keys = [_loosely(action) for action in actions]
    twins = [action for action, key in zip(actions, keys, strict=True) if keys.count(key) > 1]
    if twins:
        notes.warn(
            "similar_actions",
            f"The actions {listed(twins)} differ only in spelling or rounding, and are kept "
            "apart. List each action once in `actions`: its other spellings then join it.",
        )
