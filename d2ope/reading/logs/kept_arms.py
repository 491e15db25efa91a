"""A test in which each episode keeps the arm that it was given at its start.

Each arm is then a Markov chain of its own (Tran, Bibaut and Kallus, "Inferring the long-term causal
effects of long-term treatments from short-term experiments"). Its rows all carry the chance of the
one draw, and ω takes them from where that arm went to where it would go from everyone's starts.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from d2ope.core.notes import Notes
from d2ope.core.transitions import StateColumn, States
from d2ope.reading.logs.decisions import Decisions
from d2ope.reading.logs.states import with_column
from d2ope.reading.logs.usable import Arranged
from d2ope.reading.tables import values
from d2ope.util.arrays import Flags, Floats, Ints
from d2ope.util.contingency import is_fixed_within
from d2ope.util.validation import listed

# Real tests move a few customers by accident.
MOST_SWITCHING = 0.02
CERTAIN = 1 - 1e-6


class KeptArms(NamedTuple):
    """`labels` are the places of the state columns that only say which arm an episode is in."""

    labels: tuple[int, ...]
    steps: int


def find_kept_arms(decisions: Decisions, arranged: Arranged, stored: States) -> KeptArms | None:
    """`stored` begins with the state of each arranged row."""
    places = np.flatnonzero(decisions.has_action[arranged.episodes.row])
    episodes = arranged.episodes[places]
    action = decisions.action[episodes.row]
    if decisions.action_range is not None or not is_fixed_within(episodes.episode, action):
        return None
    goes_on = np.diff(episodes.episode) == 0
    switching = np.unique(episodes.episode[1:][goes_on & (np.diff(action) != 0)])
    if len(switching) > MOST_SWITCHING * len(np.unique(episodes.episode[1:][goes_on])):
        return None
    firsts, labels = np.flatnonzero(np.append(True, ~goes_on)), []
    if _were_left_to_chance(decisions, episodes.row[firsts]):
        at_starts = np.nan_to_num(stored.values[places[firsts]], nan=np.inf)
        labels = [at for at, one in enumerate(at_starts.T) if _follows(one, action[firsts])]
    return KeptArms(tuple(labels), int(episodes.step.max()) + 1)


def _were_left_to_chance(decisions: Decisions, rows: Ints) -> bool:
    """Whether the arms were drawn. If not, a column that gives one away is the rule for it."""
    if (name := decisions.roles.propensity) is None:
        return False
    stated = values.as_floats(decisions.log, decisions.log.column(name)).to_numpy()[rows]
    return bool(np.mean(stated < CERTAIN) > 0.5)


def _follows(column: Floats, arm: Ints) -> bool:
    """Whether it has one value in each arm, and not the same in all."""
    _, first, own = np.unique(arm, return_index=True, return_inverse=True)
    return len(np.unique(column[first])) > 1 and np.array_equal(column, column[first][own])


def note_kept_arms(kept: KeptArms, stored: States, notes: Notes) -> None:
    words = (
        "Each episode keeps one action, as in an A/B test by customer, so its propensity is that "
        f"of its first row. Episodes have up to {kept.steps:,} steps. What an arm would earn if it "
        "were kept for longer is a forecast, which assumes that the state shows all that the arm "
        "has changed."
    )
    if names := [stored.columns[at].name for at in kept.labels]:
        words += f" Set aside from the state, since it only names the arm: {listed(names)}."
    notes.note("arms_are_kept", words)


def without_labels(stored: States, kept: KeptArms) -> States:
    """Every start can then be given any arm. Policies still read the user's own columns."""
    blanked = stored.values.copy()
    blanked[:, kept.labels] = 0
    return replace(stored, values=blanked)


def with_arm_so_far(
    stored: States, decisions: Decisions, arranged: Arranged, previous: Ints
) -> States:
    """Blank at a start. The policy that made the log remembers it, so `logged` needs it."""
    episodes = arranged.episodes
    above = np.flatnonzero(~episodes.is_first)
    previous = previous.copy()
    previous[above] = above - 1
    arm = np.where(previous < 0, -1, decisions.action[episodes.row][previous])
    column = StateColumn("arm_so_far", levels=tuple(map(str, decisions.actions)), is_arm=True)
    return with_column(stored, column, np.where(arm < 0, np.nan, arm))


def first_of_each(owner: Ints) -> Flags:
    is_first = np.zeros(len(owner), dtype=bool)
    is_first[np.unique(owner, return_index=True)[1]] = True
    return is_first


def as_drawn_once(propensity: Floats, is_drawn: Flags, action: Ints, step: Ints) -> Floats:
    """Later rows may repeat the first one's propensity, or hold 1, or be blank."""
    # An episode that was under way when a window began has lost the row that had it.
    known = np.where((step > 0) & (propensity > CERTAIN), np.nan, propensity)
    first = np.flatnonzero(is_drawn)[np.cumsum(is_drawn) - 1]
    return np.where(action == action[first], known[first], known)
