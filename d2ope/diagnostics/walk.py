"""Whether the target stays among the log's states.

Every action may be logged in every state, and yet a run of them may lead where no episode went. The
weights are smooth, so they do not show it. Here the target is walked through the log itself: a
walker borrows the move of a nearby row, drawn in proportion to π / b. The walk is too rough to
give a value, but it shows where the target goes.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from d2ope.core.transitions import Sample
from d2ope.nuisance.features.encoding import Encoder
from d2ope.util.arrays import Flags, Floats, Ints, draw, some_of
from d2ope.util.text import figure

NEIGHBOURS = 20
# A neighbour may be this much farther than the true one. With many columns that saves most time.
ROUGHNESS = 1.0
VISITS = 4000
WALKERS = (40, 400)
# The log's edge is where its loneliest rows lie: so many of them, and at most this share.
EDGE_ROWS, EDGE_SHARE = 40, 0.01
ROWS_FOR_EDGE = 8000
# A column is named if this share of the visits beyond the edge lie outside its usual range.
NAMED_SHARE = 0.25
MOST_NAMED = 3
# In standard deviations. It keeps a walker finite where the dynamics are unstable.
FURTHEST = 100.0
# So near counts as there. Where states repeat, a walker may land just beside one.
SLACK = 0.15
# A state that the log holds so many times shows its own moves, and needs no neighbours.
REPEATS = 2


class Departure(NamedTuple):
    """The share of the target's discounted visits beyond the log's edge, and where they lie."""

    share: float = 0.0
    where: str = ""


@dataclass(frozen=True)
class _Moves:
    """The logged moves that the target could make, in standardised states."""

    tree: KDTree
    following: Floats
    ratio: Floats
    discount: Floats
    slopes: Floats
    walls: tuple[Floats, Floats]

    @classmethod
    def of(cls, here: Floats, following: Floats, ratio: Floats, discount: Floats) -> _Moves:
        weight = ratio * (discount > 0) + 1e-12
        before, after = (x - np.average(x, axis=0, weights=weight) for x in (here, following))
        # Along a direction in which the log hardly varies, a walker's offset is dropped.
        spread = (before.T * weight) @ before + 1e-4 * weight.sum() * np.eye(here.shape[1])
        slopes = np.linalg.solve(spread, (before.T * weight) @ after)
        moving = discount > 0
        low, high = (
            side * _wall(side * here[moving], side * following[moving]) for side in (-1, 1)
        )
        return cls(KDTree(here), following, ratio, discount, slopes, (low, high))

    def nearest(self, states: Floats) -> tuple[Floats, Ints]:
        """How far each state lies from each of its neighbours, nearest first, and their rows."""
        distances, rows = self.tree.query(states, NEIGHBOURS, eps=ROUGHNESS)
        return np.asarray(distances), np.asarray(rows)

    def step(
        self, states: Floats, distances: Floats, near: Ints, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """s' of a neighbour j, plus slopes · (s - s of j), and that row's discount."""
        is_used = (distances == 0) | (distances[:, [REPEATS - 1]] > 0)
        row = near[np.arange(len(near)), draw(self.ratio[near] * is_used, rng)]
        moved = self.following[row] + (states - self.tree.data[row]) @ self.slopes
        return moved.clip(*self.walls), self.discount[row]


def _wall(here: Floats, following: Floats) -> Floats:
    """Each column's highest value, if many moves begin there and none passes it, as at a full tank.

    A move that is borrowed from further in would otherwise carry a walker through.
    """
    top = following.max(axis=0, initial=-FURTHEST)
    is_wall = np.sum(here == top, axis=0) >= max(NEIGHBOURS, EDGE_SHARE * len(here))
    return np.where(is_wall, top, FURTHEST)


def walk_target(sample: Sample, ratio: Floats, idle: Collection[int], seed: int) -> Departure:
    """`ratio` is π / b at each row. The `idle` columns would blur the rest, and are left out."""
    rng, usable = np.random.default_rng(seed), np.flatnonzero(ratio > 0)
    if len(usable) < 5 * NEIGHBOURS or not sample.discount.any():
        return Departure()
    encoder = Encoder.fit(sample.states[sample.state]).without(idle)
    here, following = (
        encoder(sample.states[at]).astype(float) for at in (sample.state, sample.next_state)
    )
    weighted = ratio * sample.row_weights
    moves = _Moves.of(here[usable], following[usable], weighted[usable], sample.discount[usable])
    loneliness = moves.nearest(some_of(here, ROWS_FOR_EDGE, seed))[0][:, -1]
    edge = float(np.quantile(loneliness, 1 - min(EDGE_SHARE, EDGE_ROWS / len(sample))))

    horizon = 1 / max(float(np.mean(1 - sample.discount)), 1e-3)
    chances = sample.start_weights / sample.start_weights.sum()
    drawn = rng.choice(sample.start, int(np.clip(VISITS / horizon, *WALKERS)), p=chances)
    starts, steps, numbers = encoder(sample.states[drawn]), int(4 * horizon), len(encoder.numeric)
    visited, distance, weight = _walk(moves, starts, steps, rng)
    is_far = distance > max(edge, SLACK)
    beyond = weight * is_far
    # Rare categories can set the edge so far out that a number passes the log's range within it.
    passes = _out_of_range(visited, here[:, :numbers]) & ~is_far[:, None]
    shares = np.average(passes, axis=0, weights=weight)
    if shares.max(initial=0) > EDGE_SHARE:
        # A rough walk overshoots a little under any policy, so the logging policy's is taken off.
        as_logged = _Moves.of(here, following, sample.row_weights, sample.discount)
        usual, _, counts = _walk(as_logged, starts, steps, rng)
        excess = shares - np.average(_out_of_range(usual, here[:, :numbers]), 0, counts)
        if excess[chief := excess.argmax()] > 0:
            beyond += weight * passes[:, chief] * excess[chief] / shares[chief]
    if not beyond.any():
        return Departure()
    return Departure(beyond.sum() / weight.sum(), _where(sample, encoder, here, visited, beyond))


def _out_of_range(visited: Floats, logged: Floats) -> Flags:
    """Whether each visit passes each column of `logged`, which are the first of `visited`."""
    own = visited[:, : logged.shape[1]]
    return np.asarray((own < logged.min(axis=0) - SLACK) | (own > logged.max(axis=0) + SLACK))


def _walk(
    moves: _Moves, states: Floats, steps: int, rng: np.random.Generator
) -> tuple[Floats, Floats, Floats]:
    """Each visit's state, its distance from the log and its discount."""
    weight, visits = np.ones(len(states)), []
    for _ in range(steps):
        distances, near = moves.nearest(states)
        visits.append((states, distances[:, -1], weight))
        states, discount = moves.step(states, distances, near, rng)
        # A walker that counts for little ends by chance instead, which is unbiased and quicker.
        weight = weight * discount
        goes_on = rng.random(len(weight)) * 0.5 < weight
        states, weight = states[goes_on], np.maximum(weight[goes_on], 0.5)
        if not len(states):
            break
    visited, distances, weights = map(np.concatenate, zip(*visits, strict=True))
    return visited, distances, weights


def _where(
    sample: Sample, encoder: Encoder, logged: Floats, visited: Floats, beyond: Floats
) -> str:
    """The columns in whose tails the visits beyond the edge lie, chief first."""
    sides = []
    for place, at in enumerate(encoder.numeric):
        column, ends = sample.states.columns[at], np.quantile(logged[:, place], [0.01, 0.99])
        for word, sign, end in zip(("below", "above"), (-1, 1), ends, strict=True):
            share = np.average(sign * (visited[:, place] - end) > 0, weights=beyond)
            stored = end * encoder.scale[place] + encoder.centre[place]
            limit = figure(stored * column.scale + column.centre, 0.3 * column.scale)
            sides.append((share, f"{column.name!r} is {word} {limit}"))
    if named := [words for share, words in sorted(sides, reverse=True) if share >= NAMED_SHARE]:
        return "chiefly where " + ", or ".join(named[:MOST_NAMED])
    # No column is extreme, so it is their combination that is new.
    shift = np.average(visited, axis=0, weights=beyond) - logged.mean(axis=0)
    words = [
        _leaning(sample, encoder, place, shift[place]) for place in np.argsort(-np.abs(shift))[:2]
    ]
    return "chiefly where " + " and ".join(words)


def _leaning(sample: Sample, encoder: Encoder, place: int, shift: float) -> str:
    columns, numbers = sample.states.columns, len(encoder.numeric)
    if place < numbers:
        return f"{columns[encoder.numeric[place]].name!r} is {'high' if shift > 0 else 'low'}"
    at, level = encoder.flags[place - numbers]
    value = "missing" if np.isnan(level) else repr(columns[at].levels[int(level)])
    return f"{columns[at].name!r} is {'not ' * bool(shift < 0)}{value}"
