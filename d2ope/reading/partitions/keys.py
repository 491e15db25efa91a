"""The key that says which rows stay together: a hash of their episode, or of the row itself."""

from __future__ import annotations

from enum import Enum

import numpy as np
import polars as pl

from d2ope.core.notes import Notes
from d2ope.reading.logs.episodes import plain_ids
from d2ope.reading.logs.roles import Roles, find_roles
from d2ope.reading.logs.spec import LogSpec
from d2ope.reading.tables import names
from d2ope.reading.tables.hashes import row_hashes
from d2ope.reading.tables.rows import Rows
from d2ope.util.arrays import Ints
from d2ope.util.keys import mixed


class Together(Enum):
    EPISODES = "rows with the same episode id"
    NOTHING = "each row stands alone"
    EVERYTHING = "episodes are told by the order of the rows"


class Keying:
    """`frame` has the log's first rows, with their derived columns."""

    def __init__(
        self, frame: pl.DataFrame, spec: LogSpec, gamma: float, *, has_reference: bool
    ) -> None:
        log = Rows(frame, "the log")
        self.roles: Roles = find_roles(log, spec, Notes())
        has_next = any(log.has(names.NEXT + name) for name in self.roles.state)
        are_loose = has_next and has_reference and spec.horizon is None
        if self.roles.episode is not None:
            self.together = Together.EPISODES
        elif not spec.history and (gamma == 0 or are_loose):
            self.together = Together.NOTHING
        else:
            self.together = Together.EVERYTHING

    def __call__(self, frame: pl.DataFrame) -> Ints:
        """Rows that stand alone and are equal have the same key, until `Pieces` numbers them."""
        if self.roles.episode is not None:
            return id_keys(frame[self.roles.episode])
        if self.together is Together.EVERYTHING:
            return mixed(np.arange(frame.height))
        return mixed(row_hashes(frame[sorted(self.roles.columns)]))


def id_keys(ids: pl.Series) -> Ints:
    return mixed(row_hashes(plain_ids(ids).alias("id").to_frame()))
