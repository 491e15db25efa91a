"""Read and check a log, and ask its policies."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any

from d2ope.core.audit import Audit, Excerpt, Groupings
from d2ope.core.notes import Notes
from d2ope.core.partition import Partition
from d2ope.core.problem import Problem
from d2ope.core.results import Finding
from d2ope.core.settings import outcome_named
from d2ope.core.whole import WholeLog
from d2ope.errors import InputError
from d2ope.policies.composed import AnyPolicy, Candidate, as_data, candidates
from d2ope.policies.specs import columns_read, parse
from d2ope.reading.loading import audit, periods
from d2ope.reading.loading.bandwidth import with_bandwidth
from d2ope.reading.loading.excerpt import excerpt_of
from d2ope.reading.loading.forked import load_elsewhere
from d2ope.reading.loading.large import read_whole
from d2ope.reading.loading.opening import asked_whole, open_pieces
from d2ope.reading.loading.pilot import survey
from d2ope.reading.loading.q_points import find_q_points
from d2ope.reading.loading.reader import Checked, Reader, episode_keys
from d2ope.reading.loading.sql_columns import sql_columns
from d2ope.reading.loading.unused import sample_unused
from d2ope.reading.logs.columns.derived import with_derived
from d2ope.reading.logs.columns.rewards import note_costs
from d2ope.reading.logs.selection import Selection
from d2ope.reading.logs.spec import DEFAULT_COLUMNS, ROLES, LogSpec
from d2ope.reading.partitions import sizes
from d2ope.reading.partitions.keys import Keying
from d2ope.reading.partitions.pieces import NUMBER, Piece, Pieces
from d2ope.reading.partitions.shuffle import KEY
from d2ope.reading.tables import arrow_streams, frames, limits
from d2ope.reading.tables.read import as_frame
from d2ope.reading.tables.rows import Rows
from d2ope.reading.tables.source import Reading, Source
from d2ope.util import forks
from d2ope.util.arrays import Flags
from d2ope.util.scratch import Scratch
from d2ope.util.workers import THIS_PROCESS, Workers


def load_problem(
    log: Any,
    spec: LogSpec,
    policies: Mapping[str, AnyPolicy],
    gamma: float,
    reference: Any = None,
    seed: int = 0,
    base: Path | None = None,
    q_at: Any = None,
    decided: Flags | None = None,
    minimize: Sequence[str] = (),
    zone: str = "UTC",
    findings: Sequence[Finding] = (),
    scratch: Scratch | None = None,
    workers: Workers = THIS_PROCESS,
    explain: Sequence[str] = (),
    *,
    with_sql: bool = False,
) -> Problem:
    """Check the log and ask each policy once.

    `log`, `reference` and `q_at` are each a frame, a path or a `Source`, and `log` may be what
    `read_rows` gave. `with_sql` asks for `Problem.sql_columns`.
    Relative paths and modules in policy specs start from `base`, or else from the working folder.
    `decided` marks the rows of a window, and the others serve only as their past and next states.
    `findings` are what reading the tables turned up, if that was done already. A large log's
    partitions last as long as `scratch` does, and `workers` make them where they can.
    """
    scratch = scratch or Scratch()
    log = Source.at(log) if isinstance(log, str | os.PathLike) else log
    if forks.inherited_polars():
        arguments: dict[str, Any] = locals() | {"workers": THIS_PROCESS}
        arguments["policies"] = candidates(policies)
        problem = load_elsewhere(load_problem, **arguments)
        return replace(problem, scratch=scratch, asked=problem.asked | _as_asked(policies))
    each = candidates(policies)
    gamma = checked_gamma(gamma, spec)
    is_continuous, base = spec.bandwidth is not None, base or Path.cwd()
    if is_continuous and q_at is not None:
        raise InputError("`q_at` needs discrete actions. With `bandwidth`, use `segments` instead.")
    parsed = {
        name: parse(name, policy, base, is_continuous=is_continuous)
        for name, policy in each.items()
    }
    notes = Notes(list(findings))
    with scratch.writing():
        reading = Reading(selection_for(spec, each, gamma), zone, notes, scratch=scratch)
        asked_of = spec, each, gamma, reference is not None
        rows = read_rows(log, *asked_of, decided, reading, scratch, workers)
        starts, points = (
            None
            if table is None
            else Rows(as_frame(table, what, Reading(None, zone, notes, scratch=scratch)), title)
            for table, what, title in (
                (reference, "reference", "the reference"),
                (q_at, "q_at", "`q_at`"),
            )
        )
        reader = Reader(
            spec,
            gamma,
            seed,
            parsed,
            starts,
            points,
            zone,
            frames.pandas_types(log),
            explain=explain,
            with_sql=with_sql,
        )
        problem = _problem(rows, reader, each, notes, scratch)
    rewards = [problem.reward_name, *problem.outcomes]
    minimized = tuple(outcome_named(name, rewards, "minimize") for name in minimize)
    note_costs(rewards, minimized, notes)
    limits.SEGMENTS.check(len(problem.segments), "`segments`")
    limits.SEGMENTS.check(regions := len(problem.whole.totals.regions), "`explain`")
    limits.PARTS.check(regions * (len(each) - 1), "`explain`")
    asked = {
        "gamma": gamma,
        **origins(log, spec, reference),
        **_as_asked(policies),
    }
    found = tuple(notes.findings)
    of_time = periods.DATES, periods.MEAN_WAIT, periods.UNNAMED_TIME
    dates, mean_wait, unnamed_time = map(notes.conventions.get, of_time)
    return replace(
        problem,
        findings=found,
        counts=notes.counts,
        audit=replace(problem.audit, dates=dates, mean_wait=mean_wait, unnamed_time=unnamed_time),
        asked=asked,
        minimized=minimized,
        scratch=scratch,
    )


def read_rows(
    log: Any,
    spec: LogSpec,
    policies: Mapping[str, Candidate],
    gamma: float,
    has_reference: bool,
    decided: Flags | None,
    reading: Reading,
    scratch: Scratch,
    workers: Workers,
) -> Piece | Pieces:
    """A log from which the fits can learn whole is one piece."""
    in_one = bool(asked_whole(spec, policies))
    if isinstance(log, Piece):
        return log
    if arrow_streams.is_stream(log):
        log = arrow_streams.held_or_written(log, sizes.IN_MEMORY_ROWS, scratch)
    if isinstance(log, Source):
        log = (
            open_pieces(log, spec, policies, gamma, has_reference, reading, scratch, workers) or log
        )
    if isinstance(log, Pieces):
        if log.rows > sizes.FIT_ROWS:
            return log
        return Piece(Piece.joined(log).table.drop(NUMBER, KEY))
    frame = as_frame(log, "log", reading)
    if spec.count is None or frame.is_empty():
        limits.check_enough_rows(frame.height, "The log")
    whole = Piece.of(with_derived(frame, spec, reading.zone), decided)
    if len(whole) <= sizes.FIT_ROWS:
        return whole
    keying = Keying(whole.frame, spec, gamma, has_reference=has_reference)
    return Pieces.in_memory(whole, keying, in_one=in_one)


def _problem(
    rows: Piece | Pieces,
    reader: Reader,
    policies: Mapping[str, Candidate],
    notes: Notes,
    scratch: Scratch,
) -> Problem:
    if isinstance(rows, Pieces):
        reader, described = _from_pilot(rows, reader, policies, notes)
        whole = read_whole(rows, reader, notes, scratch)
    else:
        # A small log is its own pilot, and so is checked only once.
        checked = reader.check(rows, notes)
        described = _described(checked, reader, *_unused(checked, reader, policies, notes))
        whole = WholeLog.of_one(reader.ask(checked))
    sample = whole.samples.fair
    totals = with_bandwidth(whole.totals, sample, reader.spec.bandwidth)
    if excerpt := described["excerpt"]:
        described["excerpt"] = replace(excerpt, share=len(excerpt.log) / totals.decisions)
    problem = Problem.of(sample, replace(whole, totals=totals), **described)
    return _with_q_points(problem, sample, reader)


def _from_pilot(
    pieces: Pieces, reader: Reader, policies: Mapping[str, Candidate], notes: Notes
) -> tuple[Reader, dict[str, Any]]:
    """The reader for every piece, and what `_described` gives."""
    pilot = survey(pieces, reader)
    reader, of_pilot = replace(reader, vocabulary=pilot.vocabulary), notes.for_partition()
    checked = audited = reader.check(pilot.piece, of_pilot)
    if pilot.with_spare is not None:
        audited = reader.check(pilot.with_spare, notes.for_partition())
    groupings, excerpt = _unused(audited, reader, policies, of_pilot)
    groupings = replace(groupings, episodes=episode_keys(audited).key[groupings.episodes])
    notes.findings.extend(of_pilot.findings)
    share = groupings.share * len(audited.piece) / pieces.rows
    return reader, _described(checked, reader, replace(groupings, share=share), excerpt)


def _unused(
    checked: Checked, reader: Reader, policies: Mapping[str, Candidate], notes: Notes
) -> tuple[Groupings, Excerpt | None]:
    piece, decisions, arranged = checked.piece, checked.decisions, checked.arranged
    read = columns_read(policies.values(), piece.frame.columns)
    taken = {*decisions.roles.columns, *(name for names in read for name in names)}
    unused = sample_unused(decisions.log.frame, piece.packed, taken, arranged)
    groupings = audit.look_at_unused(decisions, arranged, unused, reader.gamma, notes)
    if decisions.count is not None:
        # Their scores would be those of whole rows, and not of the decisions in them.
        groupings = Groupings()
    return groupings, excerpt_of(checked, unused)


def _described(
    checked: Checked, reader: Reader, groupings: Groupings, excerpt: Excerpt | None
) -> dict[str, Any]:
    """The fields of a `Problem` that need the user's own table."""
    named = {role: getattr(checked.decisions.roles, role) for role in ROLES}
    state, frame = reader.question(checked).state, checked.piece.frame
    distinct = reader.vocabulary.distinct if reader.vocabulary else {}
    in_sql = sql_columns(checked.decisions, distinct, reader.zone) if reader.with_sql else ()
    return {
        "sql_columns": in_sql,
        "columns": {role: name for role, name in named.items() if name or role in DEFAULT_COLUMNS},
        "state_types": {name: frames.kind(frame[name]) for name in state},
        "decisions": audit.sample_decisions(checked.decisions, checked.arranged, checked.log),
        "excerpt": excerpt,
        "audit": Audit(groupings, checked.period_starts),
    }


def _with_q_points(problem: Problem, partition: Partition, reader: Reader) -> Problem:
    if reader.q_at is None:
        return problem
    action = problem.columns["action"] or ""
    return replace(
        problem, q_points=find_q_points(reader.q_at, action, partition.points, problem.log)
    )


def selection_for(spec: LogSpec, policies: Mapping[str, Candidate], gamma: float) -> Selection:
    needs_past = gamma > 0 or spec.history > 0
    return Selection(spec, partial(columns_read, policies.values()), needs_past=needs_past)


def _as_asked(policies: Mapping[str, AnyPolicy]) -> dict[str, Any]:
    return {"policies": {name: as_data(policy) for name, policy in policies.items()}}


def origins(log: Any, spec: LogSpec, reference: Any) -> dict[str, Any]:
    """How the tables were given, as plain data for a report."""
    of_log = {"log": _origin(log) | spec.model_dump(mode="json", exclude_defaults=True)}
    return of_log if reference is None else of_log | {"reference": _origin(reference)}


def _origin(table: Any) -> dict[str, Any]:
    source = Source.at(table) if isinstance(table, str | os.PathLike) else table
    if isinstance(source, Source):
        return source.model_dump(mode="json", exclude_none=True)
    return {"table": "a frame"}


def checked_gamma(gamma: object, spec: LogSpec) -> float:
    if isinstance(gamma, bool) or not isinstance(gamma, Real) or not 0 <= float(gamma) <= 1:
        raise InputError(
            f"`gamma` is {gamma!r}: it should be a number from 0 (only the reward that follows "
            "each decision counts) to 1 (no discount)."
        )
    if float(gamma) == 0 and spec.horizon is not None:
        raise InputError(
            "`horizon` has no meaning when `gamma` is 0. For the plain sum of the first "
            f"{spec.horizon} rewards, set `gamma` to 1."
        )
    if float(gamma) == 0 and spec.discount_per is not None:
        raise InputError("`discount_per` has no meaning when `gamma` is 0. Leave it out.")
    if float(gamma) and spec.count is not None:
        raise InputError(
            "`count` is for single decisions, so it needs `gamma` 0. A sequence of decisions needs "
            "its own rows. If whole episodes were sampled, use `weight`."
        )
    return float(gamma)
