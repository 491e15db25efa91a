"""What a policy is asked: the states at which its action probabilities are needed."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from d2ope.core.labels import Label
from d2ope.policies.matrices import ACTIONS, IS_CONTINUOUS, JOINED
from d2ope.reading.logs.decisions import Decisions
from d2ope.reading.logs.states import Layout
from d2ope.reading.tables import values
from d2ope.reading.tables.rows import Rows
from d2ope.util.arrays import Flags

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Question:
    """The log's rows in its own order, then the other parts of the layout.

    Attributes:
        pandas_types: Each column's name and type, if the log came as a pandas frame.
        offers: Whether each action is available in each state, unless all always are.
        joined: The last of `state`, which only `available` put there.
        action_parts: The columns that the log's action was joined from, if any.
        zone: The time zone in which SQL sees times.
        is_continuous: Whether the answer is to be a number.
        wanted: The states for which an answer is needed, unless all are.
    """

    layout: Layout
    state: tuple[str, ...]
    actions: tuple[Label, ...]
    pandas_types: Mapping[str, tuple[Any, Any]]
    offers: Flags | None = None
    joined: tuple[str, ...] = ()
    action_parts: tuple[str, ...] = ()
    zone: str = "UTC"
    is_continuous: bool = False
    wanted: Flags | None = None

    @classmethod
    def of(
        cls, layout: Layout, decisions: Decisions, pandas_types: Mapping[str, tuple[Any, Any]]
    ) -> Question:
        roles, actions, offers = decisions.roles, decisions.actions, None
        availability, joined = decisions.availability, roles.available
        # Where all actions are always on offer, other tables of states need not say so.
        if not all(part.has(name) for part in layout.parts for name in joined):
            availability, joined = None, ()
        if availability:
            offers = np.vstack([availability.offers(part, actions) for part in layout.parts])
        joined = tuple(name for name in joined if name not in roles.state)
        state = roles.state + joined
        return cls(
            *(layout, state, actions, pandas_types, offers, joined, roles.action_parts),
            is_continuous=decisions.action_range is not None,
        )

    def __len__(self) -> int:
        return self.layout.size

    def among_wanted(self, flags: Flags) -> Flags:
        return flags if self.wanted is None else flags & self.wanted

    @property
    def log(self) -> Rows:
        return self.layout.parts[0]

    @cached_property
    def states(self) -> pl.DataFrame:
        return pl.DataFrame([self.column(name) for name in self.state])

    def column(self, name: str) -> pl.Series:
        own, *others = (part.column(name) for part in self.layout.parts)
        pieces = [own, *(_like(own, other) for other in others)]
        frames = [piece.alias(name).to_frame() for piece in pieces]
        return pl.concat(frames, how="vertical_relaxed").to_series()

    def to_pandas(self) -> pd.DataFrame:
        """A fresh frame of the states, so that one policy cannot change what the next one sees."""
        frame = self.states.to_pandas()
        known = {name: self.pandas_types[name] for name in self.state if name in self.pandas_types}
        for name, (_, dtype) in known.items():
            frame[name] = _restored(frame[name], dtype)
        frame.attrs = {
            JOINED: self.joined,
            ACTIONS: self.actions,
            IS_CONTINUOUS: self.is_continuous,
        }
        return frame.rename(columns={name: title for name, (title, _) in known.items()})


def _like(own: pl.Series, other: pl.Series) -> pl.Series:
    """`other` in the type of the log's own column, unless that would lose something."""
    if other.dtype == own.dtype:
        return other
    if values.is_text(own):
        text = values.as_text(values.scalars(other) if other.dtype.is_nested() else other)
        text = text.str.strip_suffix(".0") if other.dtype.is_float() else text
        cast = text.cast(own.dtype, strict=False)
        return cast if cast.null_count() == text.null_count() else text
    if not own.dtype.is_nested():
        other = values.scalars(other)
    with suppress(pl.exceptions.PolarsError):
        cast = other.cast(own.dtype)
        if own.dtype.is_float() or own.dtype.is_nested() or cast.cast(other.dtype).equals(other):
            return cast
    return other


def _restored(column: pd.Series[Any], dtype: Any) -> pd.Series[Any]:
    import pandas as pd

    if isinstance(dtype, pd.CategoricalDtype):
        by_text = {str(level): level for level in dtype.categories}
        found = column.astype("category").cat.categories
        added = [level for level in found if level not in by_text]
        coded = pd.Categorical(column.astype(object), categories=[*by_text, *added])
        levels = dtype.categories.append(pd.Index(added)) if added else dtype.categories
        return pd.Series(pd.Categorical.from_codes(coded.codes, levels, bool(dtype.ordered)))
    if isinstance(dtype, pd.api.extensions.ExtensionDtype):
        with suppress(TypeError, ValueError):
            return column.astype(dtype)
    return column
