"""Some whole units of the log, with their unused columns, for the checks on what a row is."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import polars as pl

from d2ope.core.audit import Excerpt, SpareColumn
from d2ope.core.transitions import Transitions
from d2ope.reading.loading.reader import Checked
from d2ope.reading.loading.unused import Unused, as_times, could_be_an_id, dense_codes, plain_values
from d2ope.reading.tables.spare import SAMPLE_ROWS
from d2ope.util.arrays import drawn_by


def excerpt_of(checked: Checked, unused: Unused) -> Excerpt | None:
    arranged, decisions = checked.arranged, checked.decisions
    used = np.flatnonzero(arranged.usable[unused.places])
    if decisions.count is not None:
        count = decisions.count[arranged.episodes.row[unused.places[used]]]
        used = used[drawn_by(count, SAMPLE_ROWS)]
    places, roles = unused.places[used], decisions.roles
    if not len(places):
        return None
    transitions, rows = (np.cumsum(arranged.usable) - 1)[places], arranged.episodes.row[places]
    clocks = dict.fromkeys(name for name in (roles.time, roles.step) if name)
    plain = [plain_values(decisions.log.frame[name].gather(rows)) for name in clocks]
    when = [_described(one) for one in plain if one is not None]
    times = [one for one in when if one.is_time or one.name == roles.time]
    return Excerpt(
        log=_each_alone(checked.log.subset(transitions, transitions[:0])),
        rewards={name: one.to_numpy()[rows] for name, one in decisions.rewards.items()},
        spare=(
            *(_described(one.gather(used)) for one in unused.columns),
            *(one._replace(is_time=True) for one in times if one.name not in roles.state),
        ),
        when=tuple(one.codes for one in when),
        is_cut_with_next=(arranged.successors.is_separate & arranged.episodes.is_last)[places],
        present_columns=sum(len(one.columns) for one in decisions.encoders),
    )


def _each_alone(log: Transitions) -> Transitions:
    """A row with a count has been repeated, so that each copy is one decision."""
    if log.count is None:
        return log
    own, weight = np.arange(len(log)), log.row_weights / log.count
    return replace(log, episode=own, episode_unit=own, weight=weight, count=np.ones(len(log)))


def _described(column: pl.Series) -> SpareColumn:
    times = as_times(column)
    typed = column if times is None else times
    return SpareColumn(
        name=column.name,
        codes=dense_codes(typed).astype(np.int32),
        is_ordered=typed.dtype != pl.String,
        is_time=times is not None,
        could_group=could_be_an_id(typed),
    )
