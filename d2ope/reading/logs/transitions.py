"""From the arranged rows to checked transitions, as a `Partition` holds them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from d2ope.core.notes import Notes
from d2ope.core.transitions import States, Transitions
from d2ope.errors import InputError
from d2ope.reading.logs import endings, kept_arms, reshape, states
from d2ope.reading.logs.columns import rewards
from d2ope.reading.logs.columns.propensities import Drawn, read_densities, read_propensities
from d2ope.reading.logs.decisions import Decisions
from d2ope.reading.logs.spec import LogSpec
from d2ope.reading.logs.states import Layout
from d2ope.reading.logs.usable import Arranged
from d2ope.reading.logs.waits import span_of
from d2ope.reading.tables.rows import Rows
from d2ope.util.arrays import Flags, Floats
from d2ope.util.contingency import is_fixed_within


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
    """Build the transitions. Only one partition is given the `reference` and `q_at`."""
    episodes, successors = arranged.episodes, arranged.successors
    states.warn_of_disagreement(successors.disagreement, has_reference, notes)
    layout = _lay_out(decisions, arranged, q_at, reference, notes)
    stored, kept = states.store_states(layout, decisions.encoders, notes), None
    if gamma > 0:
        kept = notes.settled("arms", lambda: kept_arms.find_kept_arms(decisions, arranged, stored))
    stored = _with_past(stored, decisions, arranged, spec, kept, notes)
    if gamma > 0:
        endings.warn_of_time_limit(episodes, stored.values[: len(episodes)], notes)

    state = np.flatnonzero(arranged.usable)
    used = episodes[state]
    is_drawn = kept_arms.first_of_each(used.episode) if kept else None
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
    count = None if decisions.count is None else decisions.count[used.row]
    transitions = Transitions(
        states=stored,
        state=state,
        next_state=np.where(discount == 0, state, next_state),
        action=decisions.action[used.row].astype(np.int64),
        reward=np.zeros(0),
        discount=discount,
        propensity=_propensities(decisions, arranged, is_drawn, notes),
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
        is_drawn=is_drawn,
        count=count,
        start_count=None if has_reference else count,
    )
    reward = rewards_of(decisions.roles.reward, decisions, arranged, notes)
    return replace(transitions, reward=reward), layout


def rewards_of(name: str, decisions: Decisions, arranged: Arranged, notes: Notes) -> Floats:
    """The reward or an outcome at each transition, with NaN where it was not seen."""
    rows = arranged.episodes.row[arranged.usable]
    used: Floats = decisions.rewards[name].to_numpy()[rows]
    count = np.ones(len(rows)) if decisions.count is None else decisions.count[rows]
    total, missing = int(count.sum()), int(count[np.isnan(used)].sum())
    notes.tally(rewards.note_missing, name, transitions=total, missing=missing)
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


def _with_past(
    stored: States,
    decisions: Decisions,
    arranged: Arranged,
    spec: LogSpec,
    kept: kept_arms.KeptArms | None,
    notes: Notes,
) -> States:
    """Add what a state needs from its episode's earlier rows."""
    if not (spec.history or spec.horizon or kept):
        return stored
    episodes = arranged.episodes
    previous = reshape.previous_rows(episodes, arranged.successors.is_separate, len(stored))
    if kept:
        kept_arms.note_kept_arms(kept, stored, notes)
        stored = kept_arms.without_labels(stored, kept)
    if spec.history:
        outcomes = decisions.as_states(notes, keeps_arms=kept is not None)[episodes.row]
        stored = reshape.with_history(stored, outcomes, previous, spec.history)
    elif kept:
        stored = kept_arms.with_arm_so_far(stored, decisions, arranged, previous)
    return stored if spec.horizon is None else reshape.with_clock(stored, episodes, previous, notes)


def _propensities(
    decisions: Decisions, arranged: Arranged, is_drawn: Flags | None, notes: Notes
) -> Floats | None:
    if decisions.roles.propensity is None:
        return None
    episodes = arranged.episodes[arranged.usable]
    # Checked in the user's order, so that an error names the first row at fault.
    order = np.argsort(episodes.row)
    rows = episodes.row[order]
    used, action = replace(decisions.log, index=rows), decisions.action[rows]
    checked: Floats | None
    if decisions.action_range is not None:
        span = decisions.action_range
        checked = read_densities(used, decisions.roles.propensity, span, action, notes)
    else:
        draws = _draws(decisions, arranged, is_drawn, notes)[order]
        weight = np.ones(len(rows)) if decisions.weight is None else decisions.weight[rows]
        taken = Drawn(action, weight / np.maximum(draws, 1), draws)
        checked = read_propensities(used, decisions.roles, decisions.actions, taken, notes)
    found = np.empty(len(rows))
    found[order] = np.nan if checked is None else checked
    if is_drawn is None:
        return found
    return kept_arms.as_drawn_once(found, is_drawn, decisions.action[episodes.row], episodes.step)


def _draws(
    decisions: Decisions, arranged: Arranged, is_drawn: Flags | None, notes: Notes
) -> Floats:
    """How many times an action was drawn at each transition. A unit may have had one draw."""
    episodes = arranged.episodes[arranged.usable]
    if decisions.count is not None:
        return decisions.count[episodes.row]
    unit, action = arranged.episode_unit[episodes.episode], decisions.action[episodes.row]
    if notes.settled("one draw for a unit", lambda: is_fixed_within(unit, action)):
        is_drawn = kept_arms.first_of_each(unit)
    return np.ones(len(unit)) if is_drawn is None else is_drawn.astype(float)
