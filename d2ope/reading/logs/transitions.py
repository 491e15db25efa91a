"""From the arranged rows to checked transitions, as a `Partition` holds them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from d2ope.core.notes import Notes
from d2ope.core.transitions import States, Transitions
from d2ope.errors import InputError
from d2ope.reading.logs import endings, reshape, states
from d2ope.reading.logs.columns import rewards
from d2ope.reading.logs.columns.propensities import read_densities, read_propensities
from d2ope.reading.logs.decisions import Decisions
from d2ope.reading.logs.spec import LogSpec
from d2ope.reading.logs.states import Layout
from d2ope.reading.logs.usable import Arranged
from d2ope.reading.logs.waits import span_of
from d2ope.reading.tables.rows import Rows
from d2ope.util.arrays import Floats, Ints


def build_transitions(
    decisions: Decisions,
    arranged: Arranged,
    spec: LogSpec,
    gamma: float,
    reference: Rows | None,
    q_at: Rows | None,
    notes: Notes,
    *,
    has_reference: bool,
) -> tuple[Transitions, Layout]:
    """Only one of a log's partitions is given its `reference` and `q_at`."""
    episodes, successors = arranged.episodes, arranged.successors
    states.warn_of_disagreement(successors.disagreement, has_reference, notes)
    layout = _lay_out(decisions, arranged, q_at, reference, notes)
    stored = _store(decisions, arranged, layout, spec, notes)
    if gamma > 0:
        endings.warn_of_time_limit(episodes, stored.values[: len(episodes)], notes)

    state = np.flatnonzero(arranged.usable)
    used = episodes[state]
    discount, elapsed = _discounts(decisions, arranged, spec, gamma)
    separate_entry = len(episodes) + np.cumsum(successors.is_separate)[state] - 1
    next_state = np.where(successors.is_separate[state], separate_entry, state + 1)
    start = np.arange(len(stored) - len(reference or ()), len(stored))
    if not has_reference:
        start = np.flatnonzero(arranged.is_start)
        notes.tally(_refuse_no_starts, starts=len(start))
    weight = start_weight = None
    if decisions.weight is not None:
        in_order = decisions.weight[episodes.row]
        weight, start_weight = in_order[state], None if has_reference else in_order[start]
    transitions = Transitions(
        states=stored,
        state=state,
        next_state=np.where(discount == 0, state, next_state),
        action=decisions.action[used.row].astype(np.int64),
        reward=np.zeros(0),
        discount=discount,
        propensity=_propensities(decisions, used.row, notes),
        episode=used.episode,
        step=used.step,
        episode_unit=arranged.episode_unit,
        start=start,
        start_episode=None if has_reference else episodes.episode[start],
        actions=decisions.actions,
        gamma=gamma,
        horizon=spec.horizon,
        weight=weight,
        start_weight=start_weight,
        elapsed=elapsed,
        action_range=decisions.action_range,
        position=None if decisions.position is None else decisions.position[used.row],
    )
    reward = rewards_of(decisions.roles.reward, decisions, arranged, notes)
    return replace(transitions, reward=reward), layout


def rewards_of(name: str, decisions: Decisions, arranged: Arranged, notes: Notes) -> Floats:
    """The reward or an outcome at each transition, with NaN where it was not seen."""
    used: Floats = decisions.rewards[name].to_numpy()[arranged.episodes.row[arranged.usable]]
    notes.tally(rewards.note_missing, name, transitions=len(used), missing=np.isnan(used).sum())
    return used


def _discounts(
    decisions: Decisions, arranged: Arranged, spec: LogSpec, gamma: float
) -> tuple[Floats, Floats | None]:
    """Each transition's discount, and with `discount_per` the spans since its episode began."""
    usable, waits, step = arranged.usable, arranged.waits, decisions.roles.step
    ended = arranged.episodes.terminated[usable]
    if spec.discount_per is None or waits is None or step is None:
        return np.where(ended, 0.0, gamma), None
    span = span_of("discount_per", spec.discount_per, decisions.log, step)
    discount, elapsed = waits.discounts(gamma, span)[usable], waits.elapsed[usable] / span
    return np.where(ended, 0.0, discount), elapsed


def _refuse_no_starts(notes: Notes, starts: int) -> None:
    if not starts:
        raise InputError(
            "No episode starts in the window, and one that is under way says nothing of how "
            "they start. Give the start states as a [reference], or lengthen the window."
        )


def _lay_out(
    decisions: Decisions,
    arranged: Arranged,
    q_at: Rows | None,
    reference: Rows | None,
    notes: Notes,
) -> Layout:
    row, is_separate = arranged.episodes.row, arranged.successors.is_separate
    parts = [decisions.log]
    if decisions.after is not None and is_separate.any():
        parts.append(replace(decisions.after, index=row[is_separate]))
    if q_at is not None:
        states.refuse_unknown_categories(q_at, decisions.encoders)
        parts.append(q_at)
    if reference is not None:
        parts.append(states.arrange_reference(reference, decisions.encoders, notes))
    others = np.arange(len(decisions.log), sum(map(len, parts)))
    return Layout(tuple(parts), np.concatenate([row, others]))


def _store(
    decisions: Decisions, arranged: Arranged, layout: Layout, spec: LogSpec, notes: Notes
) -> States:
    stored, episodes = states.store_states(layout, decisions.encoders, notes), arranged.episodes
    if not spec.history and spec.horizon is None:
        return stored
    previous = reshape.previous_rows(episodes, arranged.successors.is_separate, len(stored))
    if spec.history:
        outcomes = decisions.as_states(notes)[episodes.row]
        stored = reshape.with_history(stored, outcomes, previous, spec.history)
    return stored if spec.horizon is None else reshape.with_clock(stored, episodes, previous, notes)


def _propensities(decisions: Decisions, rows: Ints, notes: Notes) -> Floats | None:
    if decisions.roles.propensity is None:
        return None
    # Checked in the user's order, so that an error names the first row at fault.
    in_file_order = np.sort(rows)
    used, action = replace(decisions.log, index=in_file_order), decisions.action[in_file_order]
    checked: Floats | None
    if decisions.action_range is not None:
        span = decisions.action_range
        checked = read_densities(used, decisions.roles.propensity, span, action, notes)
    else:
        weight = None if decisions.weight is None else decisions.weight[in_file_order]
        checked = read_propensities(used, decisions.roles, action, decisions.actions, weight, notes)
    by_row = np.empty(len(decisions.log))
    by_row[in_file_order] = np.nan if checked is None else checked
    return by_row[rows]
