"""From a table of decisions to checked transitions."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from d2ope.core.labels import Label
from d2ope.core.transitions import StateColumn, States, Transitions
from d2ope.errors import InputError
from d2ope.logs import canonical, endings, reshape, states
from d2ope.logs.actions import read_actions
from d2ope.logs.encoding import Encoder, Scaling, encode, fit_encoders
from d2ope.logs.episodes import (
    Episodes,
    group_codes,
    loose_transitions,
    sequences,
    single_decisions,
    warn_of_late_starts,
)
from d2ope.logs.notes import Notes
from d2ope.logs.propensities import read_propensities
from d2ope.logs.roles import Roles
from d2ope.logs.spec import LogSpec
from d2ope.logs.states import Layout, Successors
from d2ope.tables import limits, values
from d2ope.tables.rows import Rows
from d2ope.util.arrays import Flags, Floats, Ints

_LARGEST_REWARD = 1e100
_TOTALS = {"total", "totals", "grand total", "sum"}


@dataclass(frozen=True)
class Decisions:
    """The log's columns, read and in the user's row order. A missing action is -1."""

    log: Rows
    after: Rows | None
    roles: Roles
    encoders: Sequence[Encoder]
    actions: tuple[Label, ...]
    action: Ints
    reward: pl.Series

    @property
    def has_reward(self) -> Flags:
        return self.reward.is_not_null().to_numpy()


def build_transitions(
    log: Rows,
    reference: Rows | None,
    roles: Roles,
    spec: LogSpec,
    gamma: float,
    seed: int,
    notes: Notes,
    decided: Flags | None = None,
    q_at: Rows | None = None,
) -> tuple[Transitions, Layout]:
    decisions = _read_decisions(log, roles, spec, gamma, notes)
    episodes, episode_unit = _find_episodes(decisions, spec, gamma, reference is not None, notes)
    counts = np.ones(len(episodes), dtype=bool) if decided is None else decided[episodes.row]
    successors, usable = _find_usable(decisions, episodes, counts, spec, gamma, seed, notes)
    states.warn_of_disagreement(successors.disagreement, reference is not None, notes)
    layout = _lay_out(decisions, episodes, successors, q_at, reference, notes)
    stored = _store(decisions, episodes, successors, layout, spec, notes)
    if gamma > 0:
        endings.warn_of_time_limit(episodes, stored.values[: len(episodes)], notes)

    state = np.flatnonzero(usable)
    used = episodes[state]
    discount = np.where(used.terminated, 0.0, gamma)
    separate_entry = len(episodes) + np.cumsum(successors.is_separate)[state] - 1
    next_state = np.where(successors.is_separate[state], separate_entry, state + 1)
    if reference is None:
        start = state if gamma == 0 else np.flatnonzero(episodes.is_first & counts)
        if not len(start):
            raise InputError(
                "No episode starts in the window, and one that is under way says nothing of how "
                "they start. Give the start states as a [reference], or lengthen the window."
            )
    else:
        start = np.arange(len(stored) - len(reference), len(stored))
    transitions = Transitions(
        states=stored,
        state=state,
        next_state=np.where(discount == 0, state, next_state),
        action=decisions.action[used.row].astype(np.int64),
        reward=decisions.reward.to_numpy()[used.row],
        discount=discount,
        propensity=_propensities(decisions, used.row, notes),
        episode=used.episode,
        step=used.step,
        episode_unit=episode_unit,
        start=start,
        start_episode=episodes.episode[start] if reference is None else None,
        actions=decisions.actions,
        gamma=gamma,
        horizon=spec.horizon,
    )
    return transitions, layout


def _read_decisions(
    log: Rows, roles: Roles, spec: LogSpec, gamma: float, notes: Notes
) -> Decisions:
    _refuse_a_row_of_totals(log)
    actions, action = read_actions(log, roles.action, spec.actions, notes)
    limits.PROBABILITIES.check(len(log) * len(actions), "The log")
    reward = values.as_floats(log, log.column(roles.reward))
    log.refuse(
        reward, reward.abs() > _LARGEST_REWARD, "A reward must be finite, and under 1e100 in size."
    )
    after = states.next_columns(log, roles.state) if gamma > 0 else None
    encoders = fit_encoders(log, roles.state, spec.history + 1, after)
    return Decisions(log, after, roles, encoders, actions, action, reward)


def _refuse_a_row_of_totals(log: Rows) -> None:
    """A spreadsheet's last row would pass for a decision with a huge reward."""
    for column in log.frame.select(pl.col(pl.String)):
        if (column[-1] or "").strip(" :").lower() in _TOTALS and (column == column[-1]).sum() == 1:
            log.refuse(column, column == column[-1], "That looks like a row of totals. Delete it.")


def _find_episodes(
    decisions: Decisions, spec: LogSpec, gamma: float, has_reference: bool, notes: Notes
) -> tuple[Episodes, Ints]:
    log, roles = decisions.log, decisions.roles
    keys = _content_keys(decisions)
    stand_alone = decisions.after is not None and has_reference and roles.episode is None
    if gamma == 0 and not spec.history:
        episodes = single_decisions(log, roles, keys[0])
    elif stand_alone and not spec.history and spec.horizon is None:
        episodes = loose_transitions(log, roles, decisions.action >= 0, notes)
    else:
        episodes = sequences(log, roles, decisions.action >= 0, notes)
        if gamma > 0 and roles.step is not None and not has_reference:
            warn_of_late_starts(log, roles.step, episodes, notes)
    unit = None if roles.unit is None else _units(log, roles.unit, episodes)
    if gamma > 0:
        ended = episodes.terminated.sum()
        notes.count(terminated=ended, cut_short=episodes.is_first.sum() - ended)
    if spec.horizon is not None:
        episodes = endings.within_horizon(episodes, spec.horizon, decisions.has_reward, notes)
    episodes, episode_unit = canonical.arrange(episodes, keys, unit)
    notes.count(episodes=len(episode_unit), units=episode_unit.max() + 1)
    return episodes, episode_unit


def _content_keys(decisions: Decisions) -> list[Floats]:
    """A key for each row from its state, action and reward, then keys that only break ties."""
    log, after, encoders = decisions.log, decisions.after, decisions.encoders

    def columns() -> Iterator[Floats]:
        yield Scaling.of(decisions.reward)(decisions.reward)
        yield from encode(encoders, log)

    keys = [canonical.with_actions(canonical.content_key(columns(), len(log)), decisions.action)]
    if after is not None:
        keys.append(keys[0] + canonical.content_key(encode(encoders, after), len(log)))
    if decisions.roles.propensity is not None:
        propensity = values.as_floats(log, log.column(decisions.roles.propensity))
        keys.append(keys[0] + propensity.fill_null(0).clip(0, 1).to_numpy())
    return keys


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


def _find_usable(
    decisions: Decisions,
    episodes: Episodes,
    counts: Flags,
    spec: LogSpec,
    gamma: float,
    seed: int,
    notes: Notes,
) -> tuple[Successors, Flags]:
    successors = states.find_successors(
        decisions.log, decisions.after, decisions.encoders, episodes
    )
    usable, is_final_state = counts.copy(), np.zeros_like(counts)
    if gamma > 0:
        endings.count_gaps(episodes, successors.is_known, notes)
        rows = episodes.row[counts]
        filled = decisions.action[rows] >= 0, decisions.has_reward[rows]
        usable[counts] = endings.usable_rows(
            episodes[counts], successors.is_known[counts], *filled, seed, notes
        )
        is_final_state = ~successors.is_known & ~episodes.terminated & episodes.is_last
    _refuse_blanks(decisions, episodes.row[counts & (~is_final_state | episodes.is_first)])
    if spec.history:
        is_whole = reshape.has_whole_history(episodes, spec.history)
        notes.count(rows_without_history=(usable & ~is_whole).sum())
        usable &= is_whole
    notes.count(transitions=usable.sum())
    if usable.sum() < limits.LEAST_TRANSITIONS:
        raise InputError(
            f"The log's {len(decisions.log):,} rows give {usable.sum():,} transitions, and at "
            f"least {limits.LEAST_TRANSITIONS} are needed. A row counts if it is terminated or its "
            "next state is known. If each row is a decision on its own, set `gamma` to 0."
        )
    endings.refuse_unbounded(gamma, episodes.terminated[usable])
    return successors, usable


def _refuse_blanks(decisions: Decisions, needed_rows: Ints) -> None:
    """Only a last row that serves as a next state alone may lack its action and reward."""
    log = decisions.log
    is_needed = np.zeros(len(log), dtype=bool)
    is_needed[needed_rows] = True
    log.refuse(
        log.column(decisions.roles.action).clear(len(log)),
        is_needed & (decisions.action < 0),
        "Every decision needs its action. If doing nothing is an action, give it a label.",
    )
    log.refuse(
        decisions.reward,
        is_needed & decisions.reward.is_null().to_numpy(),
        "Every decision needs its reward. Write 0 if nothing was earned.",
    )


def _lay_out(
    decisions: Decisions,
    episodes: Episodes,
    successors: Successors,
    q_at: Rows | None,
    reference: Rows | None,
    notes: Notes,
) -> Layout:
    parts = [decisions.log]
    if decisions.after is not None and successors.is_separate.any():
        parts.append(replace(decisions.after, index=episodes.row[successors.is_separate]))
    if q_at is not None:
        states.refuse_unknown_categories(q_at, decisions.encoders)
        parts.append(q_at)
    if reference is not None:
        parts.append(states.arrange_reference(reference, decisions.encoders, notes))
    others = np.arange(len(decisions.log), sum(map(len, parts)))
    return Layout(tuple(parts), np.concatenate([episodes.row, others]))


def _store(
    decisions: Decisions,
    episodes: Episodes,
    successors: Successors,
    layout: Layout,
    spec: LogSpec,
    notes: Notes,
) -> States:
    stored = states.store_states(layout, decisions.encoders, notes)
    if not spec.history and spec.horizon is None:
        return stored
    previous = reshape.previous_rows(episodes, successors.is_separate, len(stored))
    if spec.history:
        outcomes = _outcomes(decisions)[episodes.row]
        stored = reshape.with_history(stored, outcomes, previous, spec.history)
    return stored if spec.horizon is None else reshape.with_clock(stored, episodes, previous)


def _outcomes(decisions: Decisions) -> States:
    """Each row's action and reward, stored as state columns are."""
    scaling = Scaling.of(decisions.reward)
    columns = (
        StateColumn("action", levels=tuple(map(str, decisions.actions))),
        StateColumn("reward", scaling.shift, scaling.scale),
    )
    stored = np.column_stack([decisions.action, scaling(decisions.reward)])
    return States(stored.astype(np.float32), columns)


def _propensities(decisions: Decisions, rows: Ints, notes: Notes) -> Floats | None:
    if decisions.roles.propensity is None:
        return None
    # Checked in the user's order, so that an error names the first row at fault.
    in_file_order = np.sort(rows)
    checked = read_propensities(
        replace(decisions.log, index=in_file_order),
        decisions.roles.propensity,
        decisions.action[in_file_order],
        decisions.actions,
        notes,
    )
    if checked is None:
        return None
    by_row = np.empty(len(decisions.log))
    by_row[in_file_order] = checked
    return by_row[rows]
