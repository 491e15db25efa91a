"""The table of states: the log's rows, any explicit next states, any `q_at`, any reference."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import dropwhile

import numpy as np

from d2ope.core.notes import Notes
from d2ope.core.transitions import StateColumn, States
from d2ope.errors import InputError
from d2ope.reading.logs import canonical
from d2ope.reading.logs.columns.encoding import Encoder, encode, unknown_categories
from d2ope.reading.logs.episodes import Episodes
from d2ope.reading.tables import names
from d2ope.reading.tables.rows import Rows
from d2ope.util.arrays import Flags, Floats, Ints
from d2ope.util.validation import listed

# In standard deviations: states this close are stored once, and states this far apart disagree.
_SAME = 1e-6
_DIFFERENT = 0.05
LEAST_LIKE_IDS = 15


@dataclass(frozen=True)
class Layout:
    """Where each stored state comes from: entry i is row `order[i]` of the `parts` end to end."""

    parts: tuple[Rows, ...]
    order: Ints

    @property
    def size(self) -> int:
        return sum(map(len, self.parts))

    def first_entry(self, part: Rows) -> int:
        """Where the stored states of a part after the log's own begin."""
        later = dropwhile(lambda other: other is not part, self.parts)
        return len(self.order) - sum(map(len, later))

    def place(self, position: int) -> str:
        for part in self.parts:
            if position < len(part):
                return ("the next state in " if part.prefix else "") + part.place(position)
            position -= len(part)
        raise IndexError(position)


@dataclass(frozen=True)
class Successors:
    """For each row in episode order: whether its next state is known, and needs its own entry."""

    is_known: Flags
    is_separate: Flags
    disagreement: float = 0.0

    def only_where(self, rows: Flags) -> Successors:
        return replace(self, is_known=self.is_known & rows, is_separate=self.is_separate & rows)


def next_columns(log: Rows, state: Sequence[str]) -> Rows | None:
    """The log seen through its `next_` columns, if it has them."""
    rllib = {
        f"new_{name}": names.NEXT + name
        for name in state
        if names.is_rllib_next(f"new_{name}") and not log.has(names.NEXT + name)
    }
    log = replace(log, frame=log.frame.rename(rllib, strict=False))
    after = replace(log, prefix=names.NEXT)
    lacking = [names.NEXT + name for name in state if not after.has(name)]
    if len(lacking) == len(state):
        return None
    if lacking:
        raise InputError(
            f"The log has `next_` columns for some of the state, and lacks {listed(lacking)}. "
            "Add them, or remove the others so that each next state is taken from the next row."
        )
    return after


def find_successors(
    log: Rows, after: Rows | None, encoders: Sequence[Encoder], episodes: Episodes
) -> Successors:
    followed = episodes.is_followed
    if after is None:
        return Successors(followed, np.zeros(len(episodes), dtype=bool))
    distance = np.zeros(len(episodes))
    is_blank = np.ones(len(episodes), dtype=bool)
    for own, given in zip(encode(encoders, log), encode(encoders, after), strict=True):
        following, stated = np.roll(own[episodes.row], -1), given[episodes.row]
        is_blank &= np.isnan(stated)
        one_missing = np.isnan(stated) != np.isnan(following)
        distance = np.fmax(distance, np.where(one_missing, 1.0, np.abs(stated - following)))
    # lead() and shift(-1) leave the last next state blank: it is unknown, not a missing value.
    is_known = followed | ~is_blank
    is_separate = is_known & ~episodes.terminated & ~(followed & (distance <= _SAME))
    disagreement = float(np.mean(distance[followed] > _DIFFERENT)) if followed.any() else 0.0
    return Successors(is_known, is_separate, disagreement)


def warn_of_disagreement(share: float, has_reference: bool, notes: Notes) -> None:
    if share > 0.01:
        notes.warn(
            "next_states_disagree",
            f"In {share:.0%} of rows the `next_` columns differ from the state in the episode's "
            "next row. The `next_` columns were used. If the rows are shuffled, the start states "
            "are wrong too: name the `episode` and `step` columns, or give a `reference`.",
            "unreliable" if share > 0.5 and not has_reference else "caution",
        )


def arrange_reference(reference: Rows, encoders: Sequence[Encoder], notes: Notes) -> Rows:
    """The reference in an order that depends on its contents alone."""
    if not len(reference):
        raise InputError("The reference has 0 rows, and at least 1 start state is needed.")
    key = canonical.content_key(encode(encoders, reference), len(reference))
    for encoder in encoders:
        if unknown := unknown_categories(encoder, reference):
            notes.warn(
                "reference_categories_unknown",
                f"In the reference, {encoder.name!r} takes values that the log never has: "
                f"{listed(unknown)}. They are treated as missing. Check their spelling.",
            )
    return replace(reference, index=np.argsort(key, kind="stable"))


def refuse_unknown_categories(rows: Rows, encoders: Sequence[Encoder]) -> None:
    for encoder in encoders:
        if unknown := unknown_categories(encoder, rows):
            raise InputError(
                f"In {rows.title}, {encoder.name!r} takes values that the log never has: "
                f"{listed(unknown)}. The log cannot speak for them. Check their spelling."
            )


def store_states(layout: Layout, encoders: Sequence[Encoder], notes: Notes) -> States:
    columns = tuple(column for encoder in encoders for column in encoder.columns)
    stored = np.empty((len(layout.order), len(columns)), dtype=np.float32)
    missing = np.zeros(len(columns), dtype=np.int64)
    by_part = zip(*(encode(encoders, part) for part in layout.parts), strict=True)
    for place, pieces in enumerate(by_part):
        column = np.concatenate(pieces, dtype=np.float32)[layout.order]
        stored[:, place] = column
        missing[place] = np.isnan(column).sum()
    notes.count(missing_state_values=missing.sum())
    notes.tally(_note_missing, *(column.name for column in columns), missing=missing)
    for one in columns:
        _note_near_twins(one, notes)
        _warn_of_ids(one, len(layout.parts[0]), notes)
    return States(stored, columns)


def _note_missing(notes: Notes, *columns: str, missing: Ints) -> None:
    if counts := [f"{n:,} in {name!r}" for name, n in zip(columns, missing, strict=True) if n]:
        notes.note(
            "missing_state_values",
            f"Missing state values are treated as missing, and their rows are kept: "
            f"{', '.join(counts[:8])}{', and more' if len(counts) > 8 else ''}.",
        )


def _note_near_twins(column: StateColumn, notes: Notes) -> None:
    spellings = Counter(map(names.plain, column.levels))
    if twins := [level for level in column.levels if spellings[names.plain(level)] > 1]:
        notes.note(
            "similar_categories",
            f"In {column.name!r}, {listed(twins)} differ only in letter case or spacing, and are "
            "kept apart. Spell them alike if they mean the same.",
        )


def _warn_of_ids(column: StateColumn, rows: int, notes: Notes) -> None:
    if len(column.levels) >= max(LEAST_LIKE_IDS, rows / 2):
        notes.warn(
            "category_for_each_row",
            f"The state column {column.name!r} has {len(column.levels):,} categories in {rows:,} "
            f"rows, such as {column.levels[0][:60]!r}, so nothing can be learned from it. If it "
            "holds numbers, times or lists, write them plainly. If it is an id or free text, take "
            "it out of `state`.",
        )


def with_column(states: States, column: StateColumn, values: Floats) -> States:
    stored = np.column_stack([states.values, values.astype(np.float32)])
    return States(stored, (*states.columns, column))
