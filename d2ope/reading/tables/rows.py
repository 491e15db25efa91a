"""Rows of a user's table, which can say where each one is when something is wrong with it."""

from __future__ import annotations

from dataclasses import dataclass

import polars as pl

from d2ope.errors import InputError
from d2ope.reading.tables import names
from d2ope.util.arrays import Flags, Ints
from d2ope.util.validation import suggestion


@dataclass(frozen=True)
class Rows:
    """Some rows of a frame, read through a prefix: the `next_` columns are such a view of the log.

    Attributes:
        index: Which rows of `frame`, or None for all.
        landmarks: Columns whose values help a reader to find a row.
        numbers: Where `frame` is a partition, each of its rows' index in the whole table.
    """

    frame: pl.DataFrame
    title: str
    prefix: str = ""
    index: Ints | None = None
    landmarks: tuple[str, ...] = ()
    numbers: Ints | None = None

    def __len__(self) -> int:
        return self.frame.height if self.index is None else len(self.index)

    def has(self, name: str) -> bool:
        return names.find(self.prefix + name, self.frame.columns) is not None

    def name_of(self, name: str, purpose: str = "") -> str:
        """The frame's own spelling of a column that has to be there."""
        wanted, columns = self.prefix + name, self.frame.columns
        found = names.find(wanted, columns)
        if found is None:
            raise InputError(
                f"There is no column {wanted!r} in {self.title}{purpose and f' for {purpose}'}. "
                + suggestion(wanted, columns, "columns")
            )
        return found

    def column(self, name: str, purpose: str = "") -> pl.Series:
        column = self.frame[self.name_of(name, purpose)]
        return column if self.index is None else column.gather(self.index)

    def place(self, position: int) -> str:
        """Rows count from 1 below the header, and the index is what `iloc` takes."""
        row = int(position if self.index is None else self.index[position])
        marks = "".join(f", {name} {self.frame[name][row]}" for name in self.landmarks)
        row = row if self.numbers is None else int(self.numbers[row])
        return f"row {row + 1} of {self.title} (index {row}{marks})"

    def refuse(self, column: pl.Series, bad: Flags | pl.Series, complaint: str) -> None:
        """Raise an error that names the first `bad` value of `column`, if there is one."""
        flags = bad.fill_null(False).to_numpy() if isinstance(bad, pl.Series) else bad
        if flags.any():
            first = column[int(flags.argmax())]
            value = "missing" if first is None else repr(first)[:80]
            self.refuse_rows(flags, f"Column {column.name!r} is {value}", complaint)

    def refuse_rows(self, bad: Flags, fault: str, remedy: str) -> None:
        """Raise an error that says where the first `bad` row is, if there is one."""
        if count := int(bad.sum()):
            raise InputError(f"{fault} in {self.first_of(int(bad.argmax()), count)}. {remedy}")

    def first_of(self, position: int, count: int) -> str:
        """The place of the first of `count` rows with a fault. Other partitions may have more."""
        among = "the first of" if self.numbers is None else "one of at least"
        return self.place(position) + (f", {among} {count:,} such rows" if count > 1 else "")
