"""A window of a table in pieces. It holds just the rows that it would if the table were whole."""

from __future__ import annotations

import math
from dataclasses import replace
from datetime import datetime, timedelta
from functools import partial

import numpy as np
import polars as pl

from d2ope.core.schedules import Window
from d2ope.reading.logs import windows
from d2ope.reading.logs.spec import LogSpec
from d2ope.reading.partitions.pieces import DECIDED, Pieces, StoredPiece
from d2ope.util.arrays import Ints
from d2ope.util.scratch import Scratch


def cut_pieces(
    pieces: Pieces, spec: LogSpec, gamma: float, window: Window, scratch: Scratch
) -> tuple[Pieces, windows.Span]:
    lag = window.lag
    if lag is None:
        lag = _usual_wait(pieces, spec, gamma, window) if gamma > 0 else timedelta(0)
    cut = partial(_cut, spec, gamma, replace(window, lag=lag), scratch)
    kept, newest, decisions = zip(*pieces.map("Cutting the window", cut), strict=True)
    span = windows.Span(max(filter(None, newest), default=None), window, lag, sum(decisions))
    return replace(pieces, stored=[one for one in kept if len(one)]), span


def _cut(
    spec: LogSpec, gamma: float, window: Window, scratch: Scratch, stored: StoredPiece
) -> tuple[StoredPiece, datetime | None, int]:
    piece = stored.read()
    cut = windows.cut(piece.frame, spec, gamma, window, piece.numbers)
    table = piece.table.filter(cut.kept).with_columns(*cut.blanked, pl.Series(DECIDED, cut.decided))
    return StoredPiece.written(table, scratch), cut.newest, cut.decisions


def _usual_wait(pieces: Pieces, spec: LogSpec, gamma: float, window: Window) -> timedelta:
    """A high quantile of the waits. Only the longest can be it, so only they are kept."""
    most = math.ceil((1 - windows.FOLLOWED_SHARE) * pieces.rows) + 2
    longest, count = np.zeros(0, dtype=np.int64), 0
    for waits in pieces.map("Measuring waits", partial(_waits, spec, gamma, window)):
        longest, count = np.sort(np.append(longest, waits))[-most:], count + len(waits)
    return windows.usual_wait(longest, count)


def _waits(spec: LogSpec, gamma: float, window: Window, stored: StoredPiece) -> Ints:
    piece = stored.read()
    return windows.waits_in(piece.frame, spec, gamma, window, piece.numbers)
