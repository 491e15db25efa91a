"""Where a table's rows come from, and which of them are wanted."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Protocol

import polars as pl
from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    field_serializer,
    field_validator,
    model_validator,
)

from d2ope.core.notes import Notes
from d2ope.core.schedules import Window
from d2ope.util.scratch import Scratch
from d2ope.util.urls import Url, place_of
from d2ope.util.validation import validated


class Source(BaseModel):
    """A file, a glob or a folder, here or in S3; or a table or a query in a database."""

    model_config = ConfigDict(frozen=True, extra="forbid", arbitrary_types_allowed=True)

    path: Path | Url | None = Field(default=None, description="A file, glob, folder or address.")
    table: str | None = Field(default=None, description="A table or a view, or a sheet.")
    query: str | None = Field(default=None, description="One SELECT statement.")

    @classmethod
    def at(cls, place: str | os.PathLike[str] | Url, table: str | None = None) -> Source:
        return validated(cls, {"path": place, "table": table}, "The table")

    @field_validator("path", mode="before")
    @classmethod
    def _may_be_an_address(cls, path: object) -> object:
        if not isinstance(path, str | os.PathLike | Url | None):
            raise ValueError("it should be a path or an address")
        return place_of(path) if isinstance(path, str | os.PathLike) else path

    @field_serializer("path", when_used="json-unless-none")
    def _without_its_password(self, path: Path | Url) -> str:
        return str(path)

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

    def has_step(self, present: Sequence[str]) -> bool: ...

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
        scratch: Where a remote table is put, and `fetched` those that are there already.
    """

    wanted: Wanted | None = None
    zone: str = "UTC"
    notes: Notes = field(default_factory=Notes)
    typed_by_part: dict[str, pl.Series] | None = None
    scratch: Scratch = field(default_factory=Scratch)
    fetched: dict[Source, Source] = field(default_factory=dict)

    def apart(self) -> Reading:
        """A copy with notes of its own, for a reading that may be given up."""
        return replace(self, notes=Notes())

    def used(self, present: Sequence[str]) -> set[str]:
        return set(present) if self.wanted is None else self.wanted.columns(present)

    def labels(self, present: Sequence[str]) -> set[str]:
        return set() if self.wanted is None else self.wanted.labels(present)
