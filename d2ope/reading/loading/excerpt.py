"""Some whole units of the log, with their unused columns, for the checks on what a row is."""

from __future__ import annotations

import numpy as np
import polars as pl

from d2ope.core.audit import Excerpt, SpareColumn
from d2ope.reading.loading.reader import Checked
from d2ope.reading.loading.unused import Unused, as_times, could_be_an_id, dense_codes, plain_values


def excerpt_of(checked: Checked, unused: Unused) -> Excerpt | None:
    arranged, decisions = checked.arranged, checked.decisions
    is_used = arranged.usable[unused.places]
    places, roles = unused.places[is_used], decisions.roles
    if not len(places):
        return None
    transitions, rows = (np.cumsum(arranged.usable) - 1)[places], arranged.episodes.row[places]
    clocks = dict.fromkeys(name for name in (roles.time, roles.step) if name)
    plain = [plain_values(decisions.log.frame[name].gather(rows)) for name in clocks]
    when = [_described(one) for one in plain if one is not None]
    times = [one for one in when if one.is_time or one.name == roles.time]
    return Excerpt(
        log=checked.log.subset(transitions, transitions[:0]),
        rewards={name: one.to_numpy()[rows] for name, one in decisions.rewards.items()},
        spare=(
            *(_described(one.filter(is_used)) for one in unused.columns),
            *(one._replace(is_time=True) for one in times if one.name not in roles.state),
        ),
        when=tuple(one.codes for one in when),
        is_cut_with_next=(arranged.successors.is_separate & arranged.episodes.is_last)[places],
        present_columns=sum(len(one.columns) for one in decisions.encoders),
    )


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
