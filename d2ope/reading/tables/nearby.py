"""The rows of a database that a window can need, as a condition for its query.

It is a plain range of time, and no join, so that the rows keep their order. It holds the window,
its episodes' past, and the newest row before its end.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

from d2ope.reading.tables import names
from d2ope.reading.tables.source import Wanted

# More than any time zone, so that the exact cut of a window finds all of its rows.
SLACK_SECONDS = 2 * 86_400


class TimedRows(NamedTuple):
    """Attributes:
    only: Runs a statement, and gives its one number.
    source: What follows FROM.
    time: SQL for a row's time. `moment` makes such a time from seconds, and `seconds` the reverse.
    """

    only: Callable[[str], float | None]
    source: str
    time: str
    moment: str
    seconds: str
    text_columns: Collection[str]

    def is_(self, relation: str, seconds: float, of: str | None = None) -> str:
        return f"{of or self.time} {relation} {self.moment.format(repr(float(seconds)))}"

    def ask(self, of: str, rest: str) -> float | None:
        return self.only(f"SELECT {self.seconds.format(of)} FROM {rest}")  # noqa: S608


def time_column(wanted: Wanted | None, columns: Sequence[str]) -> str | None:
    found = names.alike(wanted.window.time, columns) if wanted and wanted.window else []
    return found[0] if len(found) == 1 else None


def near_window(rows: TimedRows, wanted: Wanted, columns: Sequence[str]) -> str:
    """A row with no time is kept, so that the reader can refuse it."""
    window, time, episodes = wanted.window, rows.time, wanted.role("episode", columns)
    assert window is not None
    end = window.end.timestamp()
    not_later = f"({rows.is_('<', end + SLACK_SECONDS)} OR {time} IS NULL)"
    if window.start is None or (wanted.needs_past and len(episodes) != 1):
        return not_later
    newest = rows.ask(f"max({time})", f"{rows.source} WHERE {rows.is_('<', end - SLACK_SECONDS)}")
    start = min(window.start.timestamp() - SLACK_SECONDS, end if newest is None else newest)
    if wanted.needs_past:
        episode = names.quoted(episodes[0])
        key = f"trim({episode})" if episodes[0] in rows.text_columns else episode
        spans = (
            f"(SELECT min({time}) AS began, max({time}) AS ended FROM {rows.source} "  # noqa: S608
            f"WHERE {not_later} GROUP BY {key}) AS spans"
        )
        began = rows.ask("min(began)", f"{spans} WHERE {rows.is_('>=', start, 'ended')}")
        start = start if began is None else min(start, began)
    if not math.isfinite(start):
        return not_later
    return f"{not_later} AND ({rows.is_('>=', start - 1)} OR {time} IS NULL)"
