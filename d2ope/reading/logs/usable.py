"""The log's rows as episodes, and which of them become transitions."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from d2ope.core.notes import Notes
from d2ope.errors import InputError
from d2ope.reading.logs import canonical, endings, reshape, states
from d2ope.reading.logs.columns.clocks import read_clock
from d2ope.reading.logs.columns.weights import changes_within_episodes
from d2ope.reading.logs.decisions import Decisions
from d2ope.reading.logs.episodes import (
    Episodes,
    group_codes,
    loose_transitions,
    sequences,
    single_decisions,
    warn_of_late_starts,
)
from d2ope.reading.logs.spec import LogSpec
from d2ope.reading.logs.states import Successors
from d2ope.reading.logs.waits import Waits
from d2ope.reading.tables import limits
from d2ope.reading.tables.rows import Rows
from d2ope.util.arrays import Flags, Ints


class SetAside(NamedTuple):
    """The rows that serve only as others' past and next states, in the user's order."""

    outside_window: Flags | None
    within_lag: Flags | None


@dataclass(frozen=True)
class Arranged:
    """The rows in canonical order. Each array has an entry for each of them, but `episode_unit`.

    Attributes:
        counts: False for a row that serves only as another's past or next state.
        usable: Whether the row becomes a transition.
        is_start: Whether its state is one from which the value is taken.
        by_step: None where `gamma` is 0.
    """

    episodes: Episodes
    episode_unit: Ints
    successors: Successors
    waits: Waits | None
    counts: Flags
    usable: Flags
    is_start: Flags
    by_step: endings.StepCounts | None


def arrange(
    decisions: Decisions,
    spec: LogSpec,
    gamma: float,
    has_reference: bool,
    aside: SetAside,
    seed: int,
    notes: Notes,
    key: Ints | None = None,
) -> Arranged:
    """`key` is that of each row's episode, where the rows are a partition."""
    log, step = decisions.log, decisions.roles.step
    episodes, episode_unit, rows_were_sampled = _episodes(
        decisions, spec, gamma, has_reference, key, notes
    )
    counts = np.ones(len(episodes), dtype=bool)
    weightless = None if decisions.weight is None else decisions.weight == 0
    for reason, rows in {**aside._asdict(), "of_no_weight": weightless}.items():
        if rows is not None:
            counts = _without(rows[episodes.row], f"rows_{reason}", counts, notes)
    successors = states.find_successors(log, decisions.after, decisions.encoders, episodes)
    waits = Waits.of(log, step, episodes, notes) if gamma > 0 and step and spec.keeps_gaps else None
    if waits and spec.discount_per is not None:
        successors = successors.only_where(~np.isnan(waits.wait))
    # A window's lag has done this already.
    if waits and aside.outside_window is None:
        is_near = waits.near_calendar_cut(episodes, successors.is_known, notes)
        if is_near is not None:
            counts = _without(is_near, "rows_near_the_end", counts, notes)
    if gamma > 0 and decisions.may_lack_rewards:
        is_unseen = (decisions.has_action & ~decisions.has_reward)[episodes.row] & counts
        episodes = endings.with_unseen_endings(episodes, successors.is_known, is_unseen, notes)
    usable, by_step = _usable(decisions, episodes, successors, counts, spec, gamma, seed, notes)
    is_start = usable if gamma == 0 else episodes.is_first & counts
    if rows_were_sampled and not has_reference:
        is_start = is_start & _true_starts(decisions, notes)[episodes.row]
    return Arranged(episodes, episode_unit, successors, waits, counts, usable, is_start, by_step)


def _without(rows: Flags, reason: str, counts: Flags, notes: Notes) -> Flags:
    """Each row is counted under the first reason that leaves it out, so the counts add up."""
    notes.count(**{reason: np.sum(counts & rows)})
    return counts & ~rows


def _episodes(
    decisions: Decisions,
    spec: LogSpec,
    gamma: float,
    has_reference: bool,
    key: Ints | None,
    notes: Notes,
) -> tuple[Episodes, Ints, bool]:
    """The episodes, each one's unit, and whether single rows were sampled from them."""
    log, roles = decisions.log, decisions.roles
    keys = decisions.content_keys() if key is None else []
    stand_alone = decisions.after is not None and has_reference and roles.episode is None
    rows_were_sampled = False
    if gamma == 0 and not spec.history:
        needs_hashes = key is not None and roles.episode is not None
        episodes = single_decisions(log, roles, [decisions.hashes()] if needs_hashes else keys)
    elif stand_alone and not spec.history and spec.horizon is None:
        episodes = loose_transitions(log, roles, decisions.has_action, notes)
    else:
        gaps = "keep" if spec.keeps_gaps else spec.gaps
        episodes = sequences(log, roles, decisions.has_action, gaps, notes)
        changes = _weights_change(decisions, episodes, spec)
        rows_were_sampled = notes.settled("rows were sampled", lambda: changes)
        if rows_were_sampled:
            # Whether a row has its neighbour depends on outcomes, so none counts as following.
            episodes = replace(episodes, step=2 * episodes.step)
        elif gamma > 0 and roles.step is not None and not has_reference:
            warn_of_late_starts(log, roles.step, episodes, notes)
    unit = None if roles.unit is None else _units(log, roles.unit, episodes)
    if gamma > 0:
        ended = episodes.terminated.sum()
        notes.count(terminated=ended, cut_short=episodes.is_first.sum() - ended)
    if spec.horizon is not None:
        is_whole = decisions.has_action if decisions.may_lack_rewards else decisions.has_reward
        episodes = endings.within_horizon(episodes, spec.horizon, is_whole, notes)
    episodes, episode_unit = (
        canonical.arrange(episodes, keys, unit)
        if key is None
        else canonical.by_key(episodes, key, unit)
    )
    notes.count(episodes=len(episode_unit), units=episode_unit.max() + 1)
    return episodes, episode_unit, rows_were_sampled


def _weights_change(decisions: Decisions, episodes: Episodes, spec: LogSpec) -> bool:
    if decisions.weight is None:
        return False
    changes = changes_within_episodes(decisions.weight, episodes.row, episodes.is_first)
    if decisions.after is None or spec.history or spec.horizon is not None:
        decisions.log.refuse(
            decisions.log.column(decisions.roles.weight or ""),
            changes,
            "The episode's earlier row has another weight. Sample whole episodes, and give each "
            "one weight. Single rows can be sampled only with `next_` columns, and without "
            "`history` and `horizon`.",
        )
    return bool(changes.any())


def _true_starts(decisions: Decisions, notes: Notes) -> Flags:
    """Where rows were sampled, an episode's first row in the log need not be its start."""
    log, step = decisions.log, decisions.roles.step
    if step is not None:
        clock = read_clock(log, step)
        if (origin := notes.settled("first step", clock.min)) in (0, 1):
            return np.asarray(clock == origin)
    notes.warn(
        "sampled_starts",
        "Single rows were sampled, so an episode's first row in the log may not be its start, yet "
        "it counts as one. Give a `step` that counts from 0, or the true starts as a `reference`.",
    )
    return np.ones(len(log), dtype=bool)


def _units(log: Rows, name: str, episodes: Episodes) -> Ints:
    unit = group_codes(log, name)
    changes = np.zeros(len(log), dtype=bool)
    changes[episodes.row[1:]] = (np.diff(unit[episodes.row]) != 0) & ~episodes.is_first[1:]
    log.refuse(
        log.column(name),
        changes,
        "The episode's earlier rows have another unit. If each unit numbers its own episodes, "
        "join the two columns into one episode id.",
    )
    return unit


def _usable(
    decisions: Decisions,
    episodes: Episodes,
    successors: Successors,
    counts: Flags,
    spec: LogSpec,
    gamma: float,
    seed: int,
    notes: Notes,
) -> tuple[Flags, endings.StepCounts | None]:
    usable, is_final_state, by_step = counts.copy(), np.zeros_like(counts), None
    if gamma > 0:
        endings.count_gaps(episodes, successors.is_known, notes)
        rows = episodes.row[counts]
        filled = decisions.has_action[rows], decisions.has_reward[rows]
        counted = episodes[counts], successors.is_known[counts]
        by_step = endings.StepCounts.of(*counted, *filled)
        usable[counts] = endings.usable_rows(*counted, by_step, seed, notes)
        is_final_state = ~successors.is_known & ~episodes.terminated & episodes.is_last
    decisions.refuse_blanks(episodes.row[counts & (~is_final_state | episodes.is_first)])
    if spec.history:
        is_whole = reshape.has_whole_history(episodes, spec.history)
        notes.count(rows_without_history=(usable & ~is_whole).sum())
        usable &= is_whole
    notes.count(transitions=usable.sum())
    stood_for = int(usable.sum())
    if decisions.count is not None:
        stood_for = int(decisions.count[episodes.row[usable]].sum())
        notes.count(decisions=stood_for)
    notes.tally(_refuse_too_few, rows=len(decisions.log), transitions=stood_for)
    notes.tally(endings.refuse_unbounded, gamma, endings=episodes.terminated[usable].sum())
    return usable, by_step


def _refuse_too_few(notes: Notes, rows: int, transitions: int) -> None:
    if transitions < limits.LEAST_TRANSITIONS:
        raise InputError(
            f"The log's {rows:,} rows give {transitions:,} transitions, and at "
            f"least {limits.LEAST_TRANSITIONS} are needed. A row counts if it is terminated or its "
            "next state is known. If each row is a decision on its own, set `gamma` to 0."
        )
