"""Groups of states for `segments` and `explain`: the values of a state column, or bands of it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import polars as pl

from d2ope.core.totals import Group
from d2ope.core.transitions import Transitions
from d2ope.errors import InputError
from d2ope.policies.question import Question
from d2ope.reading.logs.columns import actions
from d2ope.reading.tables import limits, names, values
from d2ope.util.arrays import Floats, Ints
from d2ope.util.validation import suggestion

# Its group comes last.
MISSING = math.inf


def find_groups(
    specs: Sequence[str], question: Question, log: Transitions, among: Ints, option: str
) -> tuple[Floats, dict[Group, str]]:
    """Each state's code under each spec, and the names of the groups that hold one of `among`.

    A spec is `COLUMN` or `COLUMN:EDGE,EDGE`. `option` is the one that gave them.
    """
    codes = np.zeros((len(log.states), len(specs)), dtype=np.float32)
    found: dict[Group, str] = {}
    for place, spec in enumerate(specs):
        name, edges = _parse(spec, question.state, option)
        column = question.column(name).gather(question.layout.order)
        codes[:, place], named = _groups(column, edges, question, log, among, option)
        named[MISSING] = f"{name} is missing"
        found |= {(place, code): named[code] for code in np.unique(codes[among, place]).tolist()}
    return codes, found


def _parse(spec: str, state: Sequence[str], option: str) -> tuple[str, list[float]]:
    asked, _, written = (spec, "", "") if names.alike(spec, state) else spec.rpartition(":")
    name = names.find(asked or spec, state)
    if name is None:
        hint = suggestion(asked or spec, state, "state columns")
        raise InputError(
            f"`{option}` names {asked or spec!r}, which is not a state column. Add it to `state`, "
            f"since the value has to depend on it. {hint}"
        )
    try:
        edges = [float(edge) for edge in written.split(",")] if asked != spec else []
    except ValueError:
        edges = [math.nan]
    if not all(map(math.isfinite, edges)) or any(low >= high for low, high in pairwise(edges)):
        raise InputError(f"In `{option}`, {spec!r} needs rising numbers as edges, as in age:30,60.")
    return name, edges


def _groups(
    column: pl.Series,
    edges: list[float],
    question: Question,
    log: Transitions,
    among: Ints,
    option: str,
) -> tuple[Floats, dict[float, str]]:
    name, stored = column.name, [one.name for one in log.states.columns]
    subject = f"In `{option}`, the column {name!r}"
    if name not in stored:
        raise InputError(f"{subject} holds lists. Name one of single values.")
    codes = log.states.values[:, stored.index(name)]
    levels = log.states.columns[stored.index(name)].levels
    if levels and edges:
        raise InputError(f"{subject} holds categories, so leave out the edges.")
    if edges:
        band = np.searchsorted(edges, values.as_floats(question.log, column).to_numpy(), "right")
        bands = enumerate(pairwise([-math.inf, *edges, math.inf]))
        named = {float(at): _band(name, *ends) for at, ends in bands}
        return np.where(np.isnan(codes), MISSING, band), named
    found, first = np.unique(codes[among], return_index=True)
    first = first[~np.isnan(found)]
    limits.SEGMENTS.check(len(first), subject)
    named = {
        code: f"{name} = {levels[int(code)] if levels else actions.label(text)}"
        for code, text in zip(
            found.tolist(), values.as_text(column.gather(among[first])), strict=False
        )
    }
    return np.where(np.isnan(codes), MISSING, codes), named


def _band(name: str, low: float, high: float) -> str:
    if low == -math.inf:
        return f"{name} < {high:.15g}"
    return f"{name} ≥ {low:.15g}" if high == math.inf else f"{low:.15g} ≤ {name} < {high:.15g}"
