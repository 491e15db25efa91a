"""A log's rows: as one frame, or as pieces on disk where it is large and may be cut."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import closing
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

from d2ope.errors import InputError
from d2ope.policies.composed import Candidate, is_among
from d2ope.policies.specs import is_row_by_row, needs_users_code
from d2ope.reading.logs.columns.derived import is_sql, with_derived
from d2ope.reading.logs.spec import LogSpec
from d2ope.reading.partitions import sizes
from d2ope.reading.partitions.keys import Keying, Together
from d2ope.reading.partitions.pieces import Partitioner, Piece, Pieces
from d2ope.reading.partitions.streams import open_stream
from d2ope.reading.tables import expressions, limits
from d2ope.reading.tables.source import Reading, Source
from d2ope.util.scratch import Scratch
from d2ope.util.validation import suggestion
from d2ope.util.workers import THIS_PROCESS, Workers


def asked_whole(spec: LogSpec, policies: Mapping[str, Candidate]) -> list[str]:
    """The policies that may look across rows."""
    for name in spec.row_by_row:
        if not any(is_among(one, [name]) for one in policies):
            hint = suggestion(name, policies, "policies")
            raise InputError(f"`row_by_row` names {name!r}, which is no policy. {hint}")
    return [
        n for n, one in policies.items() if not (is_among(n, spec.row_by_row) or is_row_by_row(one))
    ]


def open_pieces(
    table: Any,
    spec: LogSpec,
    policies: Mapping[str, Candidate],
    gamma: float,
    has_reference: bool,
    reading: Reading,
    scratch: Scratch,
    workers: Workers,
    database: Path | None = None,
) -> Pieces | None:
    """The table's pieces, with their derived columns. None if it is to be read whole."""
    own = reading.apart()
    stream = open_stream(table, database, own) if isinstance(table, Source) else None
    if stream is None:
        return None
    derive = partial(with_derived, spec=spec, zone=reading.zone)
    with closing(stream.batches()) as batches:
        first = derive(as_read := next(batches))
        keying = Keying(Piece(first).frame, spec, gamma, has_reference=has_reference)
        has_window = reading.wanted is not None and reading.wanted.window is not None
        reason = _why_whole(spec, policies, keying.together, has_window and gamma > 0)
        if reason is None:
            reading.notes.findings.extend(own.notes.findings)
            runs_code = any(map(needs_users_code, policies.values()))
            if runs_code or not workers.can_read([scratch.folder]):
                workers = THIS_PROCESS
            partitioner = Partitioner(
                derive, keying, sizes.piece_rows(sizes.width_of(first)), scratch
            )
            return partitioner.pieces(stream, chain([as_read], batches), workers)
    if stream.rows > (most := limits.most_rows(first.width)):
        raise InputError(
            f"The log has {stream.rows:,} rows, and at most {most:,} can be held in memory at "
            f"once. It cannot be read in partitions, because {reason}."
        )
    return None


def _why_whole(
    spec: LogSpec, policies: Mapping[str, Candidate], together: Together, needs_waits: bool
) -> str | None:
    for name in asked_whole(spec, policies):
        return (
            f"the policy {name!r} may look across rows. If its answer for a row depends on that "
            "row alone, list it in `row_by_row`. Otherwise give its answers as columns of the log"
        )
    for source in filter(is_sql, spec.sources):
        if not expressions.is_row_by_row(source.partition(":")[2]):
            return f"{source!r} may look across rows. Make it a column of the log, or of a `query`"
    if together is Together.EVERYTHING or (together is Together.NOTHING and needs_waits):
        return "it has no episode column. Add one, and name it with `episode`"
    return None
