"""Rows that are not one decision each: copies, rows that the action made, a repeated outcome."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from d2ope.core.audit import Excerpt
from d2ope.core.results import Finding
from d2ope.core.transitions import States
from d2ope.diagnostics.relations import MOST_ROWS, LikeRows
from d2ope.diagnostics.suspicions import Suspicion
from d2ope.nuisance.features.encoding import state_keys
from d2ope.util.arrays import Floats, Ints, some_of, sum_by
from d2ope.util.contingency import is_fixed_within, joint_codes, shares_of

# A key with fewer values than both of these is a kind of row, which repeats by chance.
KEY_VALUES, KEY_SHARE = 500, 0.1
MANY_COPIES = 0.1
LEAST_UNITS = 100
ACTIONS_TRIED = 3


def copied_rows(excerpt: Excerpt, name: str) -> Iterator[Suspicion]:
    """Rows that share a state and an id should still differ in what followed, as others do."""
    log, reward = excerpt.log, excerpt.rewards[name]
    owners = [one for one in (log.episode, excerpt.unit) if _repeats(one)][:1]
    key = joint_codes(state_keys(log.states[log.state]), *owners, *excerpt.when)
    if not _repeats(key):
        return
    outcome = joint_codes(log.action, np.nan_to_num(reward, nan=np.inf))
    # The arm may have been drawn once for a customer, so only the reward has to differ.
    by_chance = shares_of(outcome) / shares_of(log.action)
    enough = min(KEY_VALUES, KEY_SHARE * len(log))
    ids = [one for one in excerpt.spare if one.could_group and one.codes.max() >= enough]
    for own in [key, *(joint_codes(key, one.codes) for one in ids)]:
        if own.max() >= enough and is_fixed_within(own, outcome, by_chance):
            is_copy = np.ones(len(log), dtype=bool)
            is_copy[np.unique(joint_codes(own, outcome), return_index=True)[1]] = False
            # A sample of single rows holds a copy only if it holds its original too.
            share = min(is_copy.mean() / (1.0 if owners else excerpt.share), 0.99)
            gaps = np.nan_to_num(reward[is_copy] - np.nanmean(reward))
            yield Suspicion(_copies(share, name), share * _size(gaps), ("unnamed_clusters",))
            return


def _copies(share: float, name: str) -> Finding:
    return Finding(
        "copied_rows",
        "unreliable" if share >= MANY_COPIES else "caution",
        f"About {100 * share:.2g}% of the rows are copies of another, with the same state, action "
        f"and {name!r}, which chance does not explain. A join does that, where it gives a decision "
        "a row for each purchase or the like. Those decisions then count too much, and naming an "
        "id does not mend it. Keep one row for each decision, as with SELECT DISTINCT.",
    )


def rows_by_action(excerpt: Excerpt, name: str) -> Iterator[Suspicion]:
    """Where a unit keeps one action, and that changes how many rows it has."""
    log = excerpt.log
    owners = {"episode": log.episode, "unit": excerpt.unit}
    owners |= {repr(one.name): one.codes for one in excerpt.spare if one.could_group}
    for title, owner in owners.items():
        rows = np.flatnonzero(owner >= 0)
        _, first, own = np.unique(owner[rows], return_index=True, return_inverse=True)
        if len(first) < LEAST_UNITS or not is_fixed_within(own, log.action[rows]):
            continue
        count, action = sum_by(own, log.row_weights[rows], len(first)), log.action[rows[first]]
        excess = np.bincount(action, count - count.mean()) / np.sqrt(np.bincount(action) + 1)
        chief = int(np.argmax(excess))
        like = LikeRows.of(log, rows[first], given_action=False)
        gap = replace(like, weight=np.ones(len(first))).slope(count, action == chief)
        if gap > 0:
            more = gap / count[action != chief].mean()
            message = (
                f"Each {title} keeps one action, and has {more:.1%} more rows under action "
                f"{log.actions[chief]!r} than under the rest. So the action changes how many rows "
                f"there are, and the mean of {name!r} for a row can fall while its total rises. "
                f"Give each {title} one row, with its state from before the action and the sum of "
                "its rewards. Include those that have no row now, with a reward of 0."
            )
            at_stake = more * _size(np.nan_to_num(excerpt.rewards[name]))
            explained = ("sample_ratio_mismatch", "propensities_contradicted")
            yield Suspicion(
                Finding("rows_depend_on_action", "caution", message), at_stake, explained
            )
            return


def outcome_on_every_row(excerpt: Excerpt, name: str) -> Iterator[Suspicion]:
    """A reward that is the same all through an episode cannot owe anything to its later actions."""
    log, reward = excerpt.log, excerpt.rewards[name]
    seen = np.flatnonzero(~np.isnan(reward))
    if not len(seen) or not is_fixed_within(log.episode[seen], joint_codes(reward[seen])):
        return
    _, first, episode = np.unique(log.episode, return_index=True, return_inverse=True)
    rows = some_of(np.setdiff1d(seen, first), MOST_ROWS)
    # With `history` the state holds the earlier rewards, which would give this one away.
    own = slice(excerpt.present_columns)
    present = States(log.states.values[log.state[rows], own], log.states.columns[own])
    like = LikeRows.of(log, rows, given_action=True)
    like = replace(like, states=present, action=log.action[first[episode[rows]]])
    commonest = np.argsort(-np.bincount(log.action[rows]))[:ACTIONS_TRIED]
    if any(like.slope(reward[rows], log.action[rows] == action) for action in commonest):
        message = (
            f"{name!r} is the same on every row of an episode, and yet the later actions predict "
            "it. So it is one outcome, measured at the end and repeated on each row, and it is "
            "counted once for each. Keep it on the last row, and put 0 on the others."
        )
        finding = Finding("outcome_on_every_row", "unreliable", message)
        yield Suspicion(finding, explains=("not_markov",))


def _repeats(codes: Ints) -> bool:
    return bool(np.bincount(codes).max() > 1)


def _size(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2)))
