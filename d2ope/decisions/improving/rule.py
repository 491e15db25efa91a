"""A tree as a few lines of SQL. No two lines hold at once, so each can be read alone."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from d2ope.core.improvement import Line
from d2ope.core.labels import Label
from d2ope.decisions.improving.bands import Bands
from d2ope.decisions.improving.conditions import conditions_on
from d2ope.decisions.improving.cuts import AS_LOGGED, Leaf, Tree
from d2ope.reading.tables.expressions import literal
from d2ope.util.arrays import Flags, Floats, Ints

ALWAYS = "true"


class _Box(NamedTuple):
    """A leaf: for each column, a flag for each code that leads to it."""

    allowed: tuple[Flags, ...]
    action: int


@dataclass(frozen=True)
class Rule:
    """The largest line comes first. Where none holds, things stay as logged."""

    lines: tuple[Line, ...]

    @classmethod
    def of(
        cls,
        tree: Tree,
        bands: Sequence[Bands],
        codes: Ints,
        shares: Floats,
        actions: Sequence[tuple[Label, str | None]],
    ) -> Rule:
        """`actions` are the labels, each with any condition under which it is on offer.

        `shares` has each row's share of the log for each action, or 0 where that is not on offer.
        """
        everywhere = tuple(np.ones(one.size, dtype=bool) for one in bands)
        lines = []
        for box in _merged(list(_boxes(tree, everywhere)), bands):
            asked = [at for at, allowed in enumerate(box.allowed) if not allowed.all()]
            is_inside = np.all([box.allowed[at][codes[:, at]] for at in asked], axis=0)
            is_inside = is_inside & (shares[:, box.action] > 0)
            label, offer = actions[box.action]
            conditions = [
                condition
                for at in asked
                for condition in conditions_on(bands[at], box.allowed[at], codes[is_inside, at])
            ]
            condition = " AND ".join(dict.fromkeys(filter(None, [*conditions, offer]))) or ALWAYS
            lines.append(Line(condition, label, float(shares[is_inside, box.action].sum())))
        return cls(tuple(sorted(lines, key=lambda line: -line.share)))

    @property
    def sql(self) -> str:
        labels = [line.action for line in self.lines]
        # An expression has one type, and a log's labels may mix numbers with words.
        is_mixed = len({float if type(one) is int else type(one) for one in labels}) > 1
        written = [literal(str(one) if is_mixed else one) for one in labels]
        if not self.lines or self.lines[0].condition == ALWAYS:
            return written[0] if written else "NULL"
        cases = zip(self.lines, written, strict=True)
        return "\n".join(
            ["CASE", *(f"  WHEN {one.condition} THEN {to}" for one, to in cases), "END"]
        )


def _boxes(tree: Tree, allowed: tuple[Flags, ...]) -> Iterator[_Box]:
    """The regions of the leaves that take an action."""
    if isinstance(tree, Leaf):
        if tree.action != AS_LOGGED:
            yield _Box(allowed, tree.action)
        return
    at = tree.column
    for side, goes in ((tree.left, tree.goes_left), (tree.right, ~tree.goes_left)):
        yield from _boxes(side, (*allowed[:at], allowed[at] & goes, *allowed[at + 1 :]))


def _merged(boxes: list[_Box], bands: Sequence[Bands]) -> list[_Box]:
    """Two that take one action, and differ in one column, become one if a line can say that."""
    for (first, one), (second, other) in combinations(enumerate(boxes), 2):
        pairs = list(zip(one.allowed, other.allowed, strict=True))
        differing = [at for at, (own, theirs) in enumerate(pairs) if (own != theirs).any()]
        if one.action != other.action or len(differing) != 1:
            continue
        both, at = tuple(own | theirs for own, theirs in pairs), differing[0]
        if not bands[at].is_ordered or (np.diff(np.flatnonzero(both[at][:-1])) == 1).all():
            others = [box for place, box in enumerate(boxes) if place not in (first, second)]
            return _merged([*others, _Box(both, one.action)], bands)
    return boxes
