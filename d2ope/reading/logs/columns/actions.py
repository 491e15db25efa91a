"""Action labels: 1, 1.0 and "1" are one action, and numbers sort as numbers.

Other spellings of one number, such as 1.1 and 1.10, stay apart as text where the log has both.
"""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np
import polars as pl

from d2ope.core.labels import Label, in_order
from d2ope.core.notes import Notes
from d2ope.errors import InputError
from d2ope.reading.tables import cells, limits, values
from d2ope.reading.tables.rows import Rows
from d2ope.util.arrays import Ints
from d2ope.util.validation import listed

MOST_FRACTIONS = 100
MOST_PARTS = 20
# Joins the parts of an action.
BAR = "|"
_NUMBER = re.compile(r"[-+]?(\d{1,30}\.?\d*|\.\d+)([eE][-+]?\d{1,2})?", re.ASCII)


def label(value: Any, known: Collection[Label] = ()) -> Label:
    """The one spelling of an action. Text that is `known` stays as it is."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    # Going through text also gives a float32 the value that it prints as.
    text = unicodedata.normalize("NFC", str(value).strip())
    if text in known:
        return text
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    if not _NUMBER.fullmatch(text):
        return text
    if text.lstrip("+-").isdigit():
        return int(text)
    number = float(text)
    return int(number) if number.is_integer() else number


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
        if BAR in one:
            return BAR.join(str(_loosely(label(part))) for part in one.split(BAR))
        if re.fullmatch(r"-?\d+,\d+", one) and not one.endswith("0"):
            return _loosely(label(one.replace(",", ".")))
        word = re.sub(r"[\s_]+", "_", unicodedata.normalize("NFKC", one).casefold().rstrip("."))
        return {"yes": 1, "no": 0}.get(word, word)
    return float(f"{one:.6g}") if isinstance(one, float) and math.isfinite(one) else one


def as_labels(column: pl.Series, known: Collection[Label] = ()) -> pl.Series:
    """One plain value in each row. A list or a record of several is an action in parts.

    Labels such as 10% keep their spelling, and so their order. So do those that are `known`.
    """
    if isinstance(column.dtype, pl.Struct):
        return joined(column.struct.unnest().get_columns()).alias(column.name)
    if values.is_text(column):
        text = column.cast(pl.String).str.strip_chars()
        found = text.unique().drop_nulls()
        if cells.has_units(found) or cells.spelt_apart(found) or any(one in known for one in found):
            return text
        column = cells.typed(text)
    if isinstance(column.dtype, pl.Array):
        column = column.arr.to_list()
    if isinstance(column.dtype, pl.List) and (lengths := column.list.len().drop_nulls()).len():
        most = int(lengths.to_numpy().max())
        if most > 1 and (lengths == most).all() and most <= MOST_PARTS:
            return joined([column.list.get(at) for at in range(most)]).alias(column.name)
    return column if column.dtype == pl.String else values.scalars(column)


def joined(parts: Sequence[pl.Series]) -> pl.Series:
    """The parts' labels with a bar between them, or null where one is missing."""
    texts = []
    for part in parts:
        labels, codes = distinct(_without_blanks(as_labels(part), ()), f"The part {part.name!r}")
        words = [str(one) for one in labels]
        if barred := [word for word in words if BAR in word]:
            raise InputError(
                f"The part {part.name!r} of the action holds {barred[0]!r}. A bar joins the parts, "
                "so replace it with another sign."
            )
        texts.append(pl.Series([*words, None], dtype=pl.String).gather(codes))
    return pl.select(pl.concat_str(texts, separator=BAR)).to_series()


def _without_blanks(column: pl.Series, meant: Iterable[Label]) -> pl.Series:
    """Null for words such as NA, unless they are meant as actions."""
    if column.dtype != pl.String:
        return column
    words = {str(action).lower() for action in meant}
    return cells.without(column, [word for word in cells.MISSING if word not in words])


def read_labels(column: pl.Series, known: Sequence[Label], owner: str) -> tuple[list[Label], Ints]:
    """The labels of a column as the user gave it, and each row's place among them."""
    return distinct(_without_blanks(as_labels(column, known), known), owner, known)


def distinct(
    column: pl.Series, owner: str, known: Collection[Label] = ()
) -> tuple[list[Label], Ints]:
    """The labels in a column, and each row's place among them, which is -1 where it is missing."""
    found = column.drop_nulls().unique().sort()
    if found.dtype.is_float() and (found % 1 != 0).sum() > MOST_FRACTIONS:
        raise InputError(
            f"{owner} has {len(found):,} different real numbers, too many for discrete actions. "
            "If the action is an amount, such as a dose or a price, set `bandwidth`: to the noise "
            'that you would accept in it, or to "auto". Otherwise group them, for example with '
            "pandas.qcut(column, 5, labels=False), and state the policy over the same groups."
        )
    limits.ACTIONS.check(len(found), owner)
    places = pl.Series(np.arange(len(found), dtype=np.int32))
    codes = column.replace_strict(found, places, default=-1, return_dtype=pl.Int32)
    texts = values.as_text(found)
    kept = {*known, *cells.spelt_apart(texts)}
    return [label(text, kept) for text in texts], codes.to_numpy()


def read_actions(
    log: Rows,
    name: str,
    declared: Sequence[Label] | None,
    notes: Notes,
    offered: Sequence[Label] = (),
) -> tuple[tuple[Label, ...], Ints]:
    """The actions in sorted order, and each row's index into them, or -1 where it is missing.

    Those that were `offered` are actions too, even if they were never taken.
    """
    spelt = cells.spelt_apart(
        pl.Series([str(one) for one in declared or ()], dtype=pl.String).unique()
    )
    known = [label(one, spelt) for one in declared or ()]
    column = _without_blanks(as_labels(log.column(name), spelt), known)
    if column.dtype.is_float():
        log.refuse(column, column.is_infinite(), "An action must be a label or a finite number.")
    labels, codes = distinct(column, f"The action column {name!r}", spelt)
    actions = in_order([*labels, *match(offered, labels)] if declared is None else known)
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
