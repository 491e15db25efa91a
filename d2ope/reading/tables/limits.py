"""The stated limits. Each is checked before the memory that it guards is spent."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from d2ope.errors import InputError


@dataclass(frozen=True)
class Limit:
    most: int
    things: str
    remedy: str

    def check(self, found: int, where: str, *, exact: bool = True) -> None:
        """Refuse `found` things. It is not `exact` where counting stopped at the limit."""
        if found > self.most:
            count = f"{found:,}" if exact else "too many"
            raise InputError(
                f"{where} has {count} {self.things}, and the limit is {self.most:,}. {self.remedy}"
            )


_SAMPLE = "Keep a random sample of whole episodes, or a shorter period."

STREAMED_ROWS = Limit(500_000_000, "rows", _SAMPLE)
ROWS = Limit(
    50_000_000,
    "rows to hold in memory",
    f"Convert it to Parquet or DuckDB, which are read in partitions. {_SAMPLE}",
)
COLUMNS = Limit(10_000, "columns", "Export only the columns that are needed.")
SHEET_CELLS = Limit(
    50_000_000,
    "cells in a sheet's used range",
    "Delete any stray cells far from the data, or save it as CSV.",
)
STATE_COLUMNS = Limit(
    1_000,
    "columns (counting each element of a list, and each copy that `history` makes)",
    "Keep those that drive the reward and the logged actions, or use an embedding.",
)
CATEGORIES = Limit(
    2_000,
    "categories",
    "Leave it out if it is an id or free text. Otherwise group the rare values.",
)
ACTIONS = Limit(
    1_000, "actions", "If the action is an amount, set `bandwidth`. Otherwise group the actions."
)
_FEWER_CELLS = f"Export only the columns that are needed. {_SAMPLE}"
STREAMED_CELLS = Limit(20_000_000_000, "cells (rows × columns)", _FEWER_CELLS)
CELLS = Limit(2_000_000_000, "cells (rows × columns) to hold in memory", _FEWER_CELLS)
PROBABILITIES = Limit(1_000_000_000, "probabilities for each policy (states × actions)", _SAMPLE)
SEGMENTS = Limit(20, "groups of states", "Use fewer, or cut a number into bands, as in age:30,60.")
PARTS = Limit(
    200,
    "lifts to fit (candidates × groups)",
    "Choose among the candidates first, and then explain only the best few.",
)
Q_POINTS = Limit(20_000, "pairs of state and action", "Ask about fewer at a time.")

LINE = Limit(16_000_000, "bytes in one line", "Write each row on a line of its own.")
JSON_DOCUMENT = Limit(
    1_000_000_000,
    "bytes in one JSON document",
    "Save it as JSON Lines, with a record on each line.",
)
JSON_NESTING = Limit(
    64, "levels of nesting", "Export only the fields that are needed, as flat records."
)
EXPANSION = Limit(
    300,
    "bytes unpacked for each one stored",
    "A log does not pack so well. If this one really does, unpack it first.",
)
# Up to this size any packing is harmless.
FREE_EXPANSION = 420_000_000

LEAST_TRANSITIONS = 20


def check_expansion(unpacked: int, stored: int, where: str) -> None:
    if unpacked > FREE_EXPANSION:
        EXPANSION.check(unpacked // max(stored, 1), where, exact=False)


def check_size(rows: int, columns: int, where: str, *, exact: bool = True) -> None:
    ROWS.check(rows, where, exact=exact)
    COLUMNS.check(columns, where)
    CELLS.check(rows * columns, where, exact=exact)


def check_streamed_size(rows: int, columns: int, where: str, *, exact: bool = True) -> None:
    STREAMED_ROWS.check(rows, where, exact=exact)
    COLUMNS.check(columns, where)
    STREAMED_CELLS.check(rows * columns, where, exact=exact)


def most_rows(columns: int) -> int:
    return min(ROWS.most, CELLS.most // max(columns, 1))


def check_enough_rows(found: int, where: str) -> None:
    if found < LEAST_TRANSITIONS:
        empty = "" if found else "is empty: it "
        raise InputError(
            f"{where} {empty}has {found} rows, and at least {LEAST_TRANSITIONS} are needed."
        )


def empty_file(path: Path) -> InputError:
    return InputError(
        f"{path} is empty: it has 0 rows, and at least {LEAST_TRANSITIONS} are needed in a log, "
        "or 1 in a table of states."
    )
