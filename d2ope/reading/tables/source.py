"""Where a table's rows come from, and which of them are wanted."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Protocol

import polars as pl
from pydantic import BaseModel, ConfigDict, Field, model_validator

from d2ope.core.notes import Notes
from d2ope.core.schedules import Window


class Source(BaseModel):
    """A file, a glob or a folder; or a table or a query in a DuckDB database."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    path: Path | None = Field(default=None, description="A file, a glob or a folder.")
    table: str | None = Field(default=None, description="A DuckDB table or view, or a sheet.")
    query: str | None = Field(default=None, description="One SELECT statement.")

    @model_validator(mode="after")
    def _names_one_place(self) -> Source:
        if self.table is not None and self.query is not None:
            raise ValueError("give `table` or `query`, not both")
        if self.path is None and self.table is None and self.query is None:
            raise ValueError("say where the rows are, with `table`, `query` or `path`")
        return self


class Wanted(Protocol):
    """The columns and the span of time that a database need hand over."""

    @property
    def window(self) -> Window | None: ...

    @property
    def needs_past(self) -> bool:
        """Whether an episode under way needs its rows from before the window."""

    def columns(self, present: Sequence[str]) -> set[str]: ...

    def role(self, role: str, present: Sequence[str]) -> list[str]:
        """The columns that could have this role, such as "episode"."""

    def labels(self, present: Sequence[str]) -> set[str]:
        """The columns of actions and ids, in which 1.1 and 1.10 may be two things."""


@dataclass(frozen=True)
class Reading:
    """What a reader is told, and what it reports.

    Attributes:
        wanted: None where any column may be used.
        zone: The time zone of a query.
        typed_by_part: If not None, it is given the columns that would have another type if each
            part of a folder were typed alone. Stored fingerprints rest on those.
    """

    wanted: Wanted | None = None
    zone: str = "UTC"
    notes: Notes = field(default_factory=Notes)
    typed_by_part: dict[str, pl.Series] | None = None

    def apart(self) -> Reading:
        """With notes of its own, for a reading that may be given up."""
        return replace(self, notes=Notes())

    def used(self, present: Sequence[str]) -> set[str]:
        return set(present) if self.wanted is None else self.wanted.columns(present)

    def labels(self, present: Sequence[str]) -> set[str]:
        return set() if self.wanted is None else self.wanted.labels(present)
