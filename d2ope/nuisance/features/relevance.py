"""Which state columns show no link to anything that happens in the log.

A kernel counts every column alike, so a few dozen of these leave all states equally far apart. A
small network spends its few rows on them, and misses the shape of the columns that matter.

Keeping one by mistake costs less than losing one, so the tests mostly take the rows to be
independent. But then a column that is fixed for each episode would resemble any slow outcome. Its
links must also show when each episode counts once.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.special import betaincc, chdtrc
from scipy.stats import rankdata

from d2ope.core.transitions import Transitions
from d2ope.nuisance.features.encoding import level_codes
from d2ope.util.arrays import Flags, Floats, Ints, drawn_by, subsample_indices
from d2ope.util.contingency import bands, pearson_statistic

MOST_ROWS = 20_000
SIGNIFICANCE = 1e-3
# A log has far fewer episodes than rows.
SIGNIFICANCE_IF_FIXED = 0.01
# The product of a column's z-scores with the action and the reward. Leaving it out of every model
# would move a lift by about this many standard errors, over the square root of the rows.
MOST_CONFOUNDING = 5.0
MIN_EPISODES = 5
MOST_DRIVEN = 8
ACTION_GROUPS = 10


def idle_columns(log: Transitions) -> frozenset[int]:
    """Empty if no column shows a link, since there is then nothing to prefer."""
    rows = (
        subsample_indices(len(log), MOST_ROWS)
        if log.count is None
        else drawn_by(log.count, MOST_ROWS)
    )
    moving = log.discount[rows] > 0
    columns = range(len(log.states.columns))
    now = [_banded(log, log.state[rows], at) for at in columns]
    moves = [_moves(log, rows[moving], at) for at in columns] if moving.any() else []
    action, events = _common_first(log.action[rows]), list(_events(log, rows))
    is_fixed = [bool(moves) and _never_moves(log, rows[moving], at) for at in columns]

    def predicts(at: int, label: Ints, among: Flags | slice = slice(None)) -> bool:
        band = now[at][among]
        return _are_linked(band, label) and (
            not is_fixed[at] or _episodes_differ(band, label, log.episode[rows][among])
        )

    linked = [
        at
        for at in columns
        if any(predicts(at, event) for event in events)
        or (moves and _are_linked(moves[at], action[moving]))
    ]
    # A column may matter only by driving another.
    driven = [moves[at] for at in linked if not is_fixed[at]][:MOST_DRIVEN] if moves else []
    idle = [
        at
        for at in columns
        if linked and at not in linked and not any(predicts(at, move, moving) for move in driven)
    ]
    return frozenset(idle) - _faint_causes(log, rows, idle)


def _faint_causes(log: Transitions, rows: Ints, columns: list[int]) -> set[int]:
    """Number columns whose trends are too faint to show alone, but that could confound.

    That is all of them, if between them they predict the action or the reward. Otherwise it is
    those that lean towards both.
    """
    numbers = [at for at in columns if not log.states.columns[at].levels]
    if not numbers:
        return set()
    values = np.nan_to_num(log.states.values[log.state[rows]][:, numbers], nan=np.inf)
    ranks, action = rankdata(values, axis=0), _common_first(log.action[rows])
    signals = np.column_stack([rankdata(log.reward[rows]), action[:, None] == np.unique(action)])
    squares = _squared_scores(ranks, signals)
    if chdtrc(len(numbers), squares.sum(axis=0).max()) < SIGNIFICANCE:
        return set(numbers)
    confounding = np.sqrt(squares[:, 0] * squares[:, 1:].max(axis=1))
    return {at for at, size in zip(numbers, confounding, strict=True) if size > MOST_CONFOUNDING}


def _squared_scores(columns: Floats, signals: Floats) -> Floats:
    """z² of each column with each signal: their covariance², over its mean at every shift."""
    first, second = (x - x.mean(axis=0) for x in (columns, signals))
    of_first, of_second = (np.abs(np.fft.fft(x, axis=0) / len(x)) ** 2 for x in (first, second))
    by_chance = len(first) ** 2 * of_first.T @ of_second
    return np.asarray((first.T @ second) ** 2 / by_chance.clip(1e-12))


def _events(log: Transitions, rows: Ints) -> Iterator[Ints]:
    reward, action = log.reward[rows], _common_first(log.action[rows])
    yield bands(reward)
    yield action
    is_high = reward > reward.mean()
    yield 1 * is_high
    yield 2 * action + is_high
    if log.gamma:
        yield 1 * (log.discount[rows] == 0)
        yield 1 * (log.step[rows] == 0)


def _common_first(action: Ints) -> Ints:
    """The rarer actions share a label."""
    counts = np.bincount(action)
    least = np.sort(counts)[-ACTION_GROUPS - 1] if len(counts) > ACTION_GROUPS else -1
    return np.where(counts[action] > least, action + 1, 0)


def _banded(log: Transitions, states: Ints, column: int) -> Ints:
    if log.states.columns[column].levels:
        return level_codes(log.states[states], column)
    return bands(log.states.values[states, column])


def _moves(log: Transitions, rows: Ints, column: int) -> Ints:
    if log.states.columns[column].levels:
        return _common_first(_banded(log, log.next_state[rows], column))
    values = log.states.values[:, column]
    return bands(values[log.next_state[rows]] - values[log.state[rows]])


def _never_moves(log: Transitions, rows: Ints, column: int) -> bool:
    values = log.states.values[:, column]
    return np.array_equal(values[log.state[rows]], values[log.next_state[rows]], equal_nan=True)


def _are_linked(band: Ints, label: Ints) -> bool:
    statistic, _ = pearson_statistic(band, label, np.ones(len(band)))
    rows, columns = (np.count_nonzero(np.bincount(one)) - 1 for one in (band, label))
    return bool(rows * columns and chdtrc(rows * columns, statistic) < SIGNIFICANCE)


def _episodes_differ(band: Ints, label: Ints, episode: Ints) -> bool:
    """Whether some label's share of an episode differs by band, or has a trend along them."""
    _, firsts, episode = np.unique(episode, return_index=True, return_inverse=True)
    group, width = np.unique(band[firsts], return_inverse=True)[1], int(label.max()) + 1
    counts = np.bincount(episode * width + label, minlength=len(firsts) * width).reshape(-1, width)
    # The share of a label that one or two episodes have is too far from normal for an F-test.
    is_common = np.count_nonzero(counts, axis=0) >= min(MIN_EPISODES, len(firsts) / 2)
    if not is_common.any():
        return False
    shares = counts[:, is_common] / counts.sum(axis=1, keepdims=True)
    shares, trend = shares - shares.mean(axis=0), group - group.mean()
    sums = np.array([np.bincount(group, share) for share in shares.T])
    explained = [
        ((sums**2 / np.bincount(group)).sum(axis=1), int(group.max())),
        ((trend @ shares) ** 2 / (trend @ trend), 1),
    ]
    total, level = (shares**2).sum(axis=0).clip(1e-12), SIGNIFICANCE_IF_FIXED / shares.shape[1]
    return any(
        betaincc(used / 2, max(len(group) - 1 - used, 1) / 2, min(1, (own / total).max())) < level
        for own, used in explained
    )
