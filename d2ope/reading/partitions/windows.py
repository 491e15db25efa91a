"""A window of a table in pieces. It holds just the rows that it would if the table were whole."""

from __future__ import annotations

import math
from dataclasses import replace
from datetime import timedelta

import numpy as np
import polars as pl

from d2ope.core.schedules import Window
from d2ope.reading.logs import windows
from d2ope.reading.logs.spec import LogSpec
from d2ope.reading.partitions.pieces import DECIDED, Piece, Pieces
from d2ope.util.scratch import Scratch


def cut_pieces(
    pieces: Pieces, spec: LogSpec, gamma: float, window: Window, scratch: Scratch
) -> tuple[Pieces, windows.Span]:
    lag = window.lag
    if lag is None:
        lag = _usual_wait(pieces, spec, gamma, window) if gamma > 0 else timedelta(0)
    kept, newest, decisions = Pieces(), [], 0
    for piece in pieces.watched("Cutting the window"):
        cut = windows.cut(piece.frame, spec, gamma, replace(window, lag=lag), piece.numbers)
        table = piece.table.filter(cut.kept).with_columns(
            *cut.blanked, pl.Series(DECIDED, cut.decided)
        )
        kept.write(Piece(table), scratch)
        newest += [cut.newest] if cut.newest else []
        decisions += cut.decisions
    return kept, windows.Span(max(newest, default=None), window, lag, decisions)


def _usual_wait(pieces: Pieces, spec: LogSpec, gamma: float, window: Window) -> timedelta:
    """Only the longest waits can be the quantile, so only they are kept."""
    most = math.ceil((1 - windows.FOLLOWED_SHARE) * pieces.rows) + 2
    longest, count = np.zeros(0, dtype=np.int64), 0
    for piece in pieces:
        waits = windows.waits_in(piece.frame, spec, gamma, window, piece.numbers)
        longest, count = np.sort(np.append(longest, waits))[-most:], count + len(waits)
    return windows.usual_wait(longest, count)
