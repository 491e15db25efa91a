"""Which actions were on offer: a flag column for each, or one column of lists."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from d2ope.core.labels import Label
from d2ope.core.notes import Notes
from d2ope.core.transitions import StateColumn
from d2ope.errors import InputError
from d2ope.reading.logs.columns import actions
from d2ope.reading.logs.columns.encoding import Encoder
from d2ope.reading.tables import names, values
from d2ope.reading.tables.rows import Rows
from d2ope.util.arrays import Flags, Floats, Ints
from d2ope.util.validation import listed


@dataclass(frozen=True)
class Availability:
    """Attributes:
    asked: The option as the user gave it.
    flags: The label of each flag column. It is empty where `asked` is a column of lists.
    """

    asked: str
    flags: dict[str, Label]

    @classmethod
    def of(cls, asked: str, columns: Sequence[str]) -> Availability:
        is_glob = "*" in asked and list(columns) != [asked]
        found = names.labelled(asked, columns) if is_glob else {}
        return cls(asked, {name: actions.label(text) for name, text in found.items()})

    def labels(self, log: Rows) -> list[Label]:
        """All that are on offer in some row."""
        if not self.flags:
            return _items(log.column(self.asked), ())[0]
        return [
            label
            for name, label in self.flags.items()
            if values.as_flags(log, log.column(name)).any()
        ]

    def table(self, rows: Rows, known: Sequence[Label]) -> Floats:
        """1, 0 or NaN for each row and action. An action with no flag column is always on offer."""
        place = {label: at for at, label in enumerate(known)}
        if self.flags:
            table = np.ones((len(rows), len(known)), dtype=np.float32)
            meant = actions.match(list(self.flags.values()), known)
            for name, label in zip(self.flags, meant, strict=True):
                flags = values.as_flags(rows, rows.column(name, "`available`"))
                if label in place:
                    table[:, place[label]] = flags.cast(pl.Float32).to_numpy()
            return table
        column = rows.column(self.asked, "`available`")
        labels, row, code = _items(column, known)
        action = np.array([place.get(one, -1) for one in actions.match(labels, known)], int)[code]
        table = np.zeros((len(rows), len(known)), dtype=np.float32)
        table[row[action >= 0], action[action >= 0]] = 1
        table[column.is_null().to_numpy()] = np.nan
        return table

    def offers(self, rows: Rows, known: Sequence[Label]) -> Flags:
        """The actions on offer in states that a policy will be asked about. Each needs one."""
        table = self.table(rows, known)
        rows.refuse_rows(
            np.asarray(np.isnan(table).any(axis=1)),
            f"`available` ({self.asked!r}) is blank",
            "Say of each action whether it was on offer there.",
        )
        rows.refuse_rows(
            np.asarray(~table.any(axis=1)),
            f"By {self.asked!r}, no action is available",
            "If nothing could be done there, make doing nothing an action that is on offer.",
        )
        return table > 0

    def check(self, log: Rows, known: Sequence[Label], action: Ints, notes: Notes) -> None:
        offered = actions.match(self.labels(log), known)
        if strangers := [label for label in offered if label not in known]:
            raise InputError(
                f"`available` offers {listed(strangers)}, which `actions` lacks. Add them to it."
            )
        is_refused = (action >= 0) & ~self.offers(log, known)[np.arange(len(log)), action]
        log.refuse_rows(
            is_refused,
            f"The logged action {known[action[is_refused.argmax()]]!r} was not available",
            f"Correct the action, or {self.asked!r}, which must hold what was on offer before it.",
        )
        flagged = actions.match(list(self.flags.values()), known)
        if self.flags and (always := [label for label in known if label not in flagged]):
            notes.note(
                "always_available",
                f"No column matches {self.asked!r} for {listed(always)}, so those actions are "
                "taken to be on offer in every row.",
            )

    def encoders(self, log: Rows, known: tuple[Label, ...]) -> list[Encoder]:
        """An action that is always on offer adds nothing to the state."""
        varying = np.flatnonzero((self.table(log, known) == 0).any(axis=0)).tolist()
        columns = tuple(StateColumn(f"available[{known[at]}]", offers=at) for at in varying)
        return [OfferEncoder(self.asked, columns, availability=self, known=known)] * bool(varying)


@dataclass(frozen=True)
class OfferEncoder(Encoder):
    availability: Availability = field(kw_only=True)
    known: tuple[Label, ...] = field(kw_only=True)

    def __call__(self, rows: Rows) -> Iterator[Floats]:
        table = self.availability.table(rows, self.known)
        return (table[:, column.offers] for column in self.columns)


def _items(column: pl.Series, known: Sequence[Label]) -> tuple[list[Label], Ints, Ints]:
    """The labels in a column of lists, and the row and the label of every item."""
    if isinstance(column.dtype, pl.Array):
        column = column.arr.to_list()
    if not isinstance(column.dtype, pl.List):
        column = _split(
            values.as_text(column if values.is_text(column) else values.scalars(column))
        )
    items = pl.DataFrame({"item": column}).with_row_index().explode("item").drop_nulls()
    labels, code = actions.read_labels(items["item"], known, f"The column {column.name!r}")
    return labels, items["index"].to_numpy()[code >= 0], code[code >= 0]


def _split(text: pl.Series) -> pl.Series:
    """Lists as JSON, Python, NumPy or Postgres print them, or just as a, b."""
    found = text.unique().drop_nulls()
    inside = found.str.strip_chars().str.replace(r"(?s)^[\[{(](.*)[\]})]$", "$1")
    items = inside.str.extract_all(r"""'[^']*'|"[^"]*"|[^,;\s][^,;]*""")
    lists = items.list.eval(pl.element().str.strip_chars().str.strip_chars("'\""))
    places = text.replace_strict(found, range(len(found)), default=None, return_dtype=pl.Int64)
    return lists.gather(places).alias(text.name)
