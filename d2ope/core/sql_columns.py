"""How a database sees the stored columns of the state, so that a rule can be written for it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

Kind: TypeAlias = Literal["number", "flag", "text", "date", "timestamp", "instant", "time", "span"]


@dataclass(frozen=True)
class SqlColumn:
    """Attributes:
    place: Among the stored columns.
    expression: Over the log's own columns. A flag's is a condition.
    kind: An instant is a timestamp with a zone. All times are stored as microseconds, but for the
        time of day, which is in nanoseconds.
    spellings: For text, the stored value of each spelling, which is NaN where it means "missing".
    """

    place: int
    expression: str
    kind: Kind
    spellings: Mapping[str, float] = field(default_factory=dict)
