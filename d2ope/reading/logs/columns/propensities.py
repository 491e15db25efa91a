"""Logged propensities, and the ways in which they go wrong that show without a fit."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from d2ope.core.action_range import ActionRange
from d2ope.core.labels import Label
from d2ope.core.notes import Notes
from d2ope.reading.logs.roles import Roles
from d2ope.reading.tables import expressions, values
from d2ope.reading.tables.rows import Rows
from d2ope.util.arrays import Floats, Ints, sum_by
from d2ope.util.text import quoted

_ROUNDING = 1e-6


class Drawn(NamedTuple):
    """Each row's action, its sampling weight, and how many draws of the action it stands for."""

    action: Ints
    weight: Floats
    draws: Floats


def read_propensities(
    used: Rows, roles: Roles, actions: Sequence[Label], drawn: Drawn, notes: Notes
) -> Floats | None:
    """The propensities of the `used` rows, NaN where blank, or None if they say nothing."""
    name, rows, (action, weight, draws) = roles.propensity or "", len(used), drawn
    if not rows:
        return None
    pick_side = notes.settled("side", lambda: _as_chance_of_one(used, roles, action, actions))
    column = values.as_floats(used, used.column(name))
    _refuse_impossible(used, column, pick_side)
    propensity: Floats = np.minimum(column.to_numpy(), 1.0)
    blank = column.null_count()
    # A row that only keeps its arm needs no propensity.
    is_lacking = np.isnan(propensity) & (draws > 0)
    notes.tally(_note_blanks, name, rows=rows, blank=int(is_lacking.sum()))
    if notes.settled("all one", lambda: propensity.min() > 1 - _ROUNDING and np.ptp(action) > 0):
        notes.warn(
            "propensities_all_one",
            f"Every propensity in {name!r} is 1, yet the actions vary, so they were not used. "
            "Either the column is a placeholder (remove it), or the logging policy was "
            "deterministic, and then the log can only value policies that agree with it.",
        )
        return None
    if blank < rows:
        median = notes.settled("median propensity", lambda: float(np.nanmedian(propensity)))
        tiny = np.flatnonzero(propensity < median / 1000)
        least = [(propensity[at], used.place(at)) for at in tiny[np.argsort(propensity[tiny])[:1]]]
        notes.tally(_warn_of_tiny, median, rows=rows, tiny=[propensity[tiny]], least=least)
    weight = weight / notes.settled("weight", weight.max)
    ratio = np.where(draws > 0, weight / propensity, 0)
    inverse = np.array([sum_by(action, draws * ratio**n, len(actions)) for n in (1, 2)])
    notes.tally(
        _warn_of_miscalibration,
        *(name, tuple(actions), pick_side),
        rows=draws.sum(),
        weight=weight @ draws,
        inverse=inverse,
    )
    return propensity


def read_densities(
    used: Rows, name: str, action_range: ActionRange, action: Ints, notes: Notes
) -> Floats:
    """Per whole range, so that the action's unit drops out. At a point mass they do not count."""
    column, has_density = values.as_floats(used, used.column(name)), action < action_range.bins
    density: Floats = np.where(has_density, column.to_numpy() * action_range.span, 1.0)
    used.refuse(
        column,
        (density < np.finfo(np.float32).tiny) | np.isinf(density),
        "The density of an action that was taken is finite and above 0. If these are logarithms, "
        "take exp() of them. If it stands for a missing value, leave it blank.",
    )
    notes.tally(_note_blanks, name, rows=len(used), blank=int(np.isnan(density).sum()))
    return density


def _note_blanks(notes: Notes, name: str, rows: int, blank: int) -> None:
    if blank:
        notes.note(
            "propensities_missing",
            f"{name!r} is blank in {blank:,} of {rows:,} transitions, so their "
            "propensities are estimated from the state.",
        )


def _as_chance_of_one(used: Rows, roles: Roles, action: Ints, actions: Sequence[Label]) -> str:
    """The remedy for a column that holds the probability of one of two actions in every row."""
    if len(actions) != 2 or roles.propensity is None:
        return ""
    chance = values.as_floats(used, used.column(roles.propensity)).fill_null(0).to_numpy()
    side = min((1, 0), key=lambda at: float(np.mean((chance.clip(0, 1) - (action == at)) ** 2)))
    return (
        f" If it is the probability of action {actions[side]!r}, whichever was taken, set "
        f"`propensity` to {quoted(from_chance_of(actions[side], roles.action, roles.propensity))}."
    )


def from_chance_of(label: Label, action: str, chance: str) -> str:
    """The propensity as SQL, given a column with the probability of one of two actions."""
    is_taken = f"{expressions.column(action)} = {expressions.literal(label)}"
    return f"sql:if({is_taken}, {expressions.column(chance)}, 1 - {expressions.column(chance)})"


def _refuse_impossible(used: Rows, column: pl.Series, pick_side: str) -> None:
    used.refuse(
        column,
        column < 0,
        "A propensity cannot be negative. If these are log-probabilities, take exp() of them.",
    )
    used.refuse(
        column,
        column > 1 + _ROUNDING,
        "A propensity cannot be above 1. If these are percentages, divide by 100. If they are "
        "inverse weights, take 1 / weight. If they are densities, set `bandwidth`.",
    )
    used.refuse(
        column,
        column < np.finfo(np.float32).tiny,
        f"An action that was taken cannot have had probability zero.{pick_side} If it was rounded, "
        "export more digits. If it stands for a missing value, leave it blank.",
    )


def _warn_of_tiny(
    notes: Notes, median: float, rows: int, tiny: list[Floats], least: list[tuple[float, str]]
) -> None:
    """A row stands out if it is far below the rest and would outweigh the whole log."""
    if count := int(np.sum(np.concatenate(tiny) < 1 / rows)):
        propensity, place = min(least)
        notes.warn(
            "tiny_propensity",
            f"The propensity is {propensity:.3g} in {place}, against a median "
            f"of {median:.3g} (rows this extreme: {count:,}). One such row "
            "can outweigh the rest of the log. Check that it was logged correctly.",
        )


def _warn_of_miscalibration(
    notes: Notes,
    name: str,
    actions: Sequence[Label],
    pick_side: str,
    rows: float,
    weight: float,
    inverse: Floats,
) -> None:
    """For true propensities b, the mean of 1{action = a} / b is at most 1 for every action a.

    `inverse` has its weighted sum for each action, and then the sum of its squares.
    """
    # Rows may be blank by their action, which would upset the count.
    if np.isnan(inverse).any():
        return
    mean = inverse[0] / weight
    error = np.sqrt(np.maximum(inverse[1] / weight**2 - mean**2 / rows, 0))
    excess = mean - np.maximum(1.25, 1 + 5 * error)
    worst = int(excess.argmax())
    if excess[worst] > 0:
        notes.warn(
            "propensities_miscalibrated",
            f"Action {actions[worst]!r} was taken {mean[worst]:.1f} times as often as the "
            f"propensities in {name!r} allow. The column must hold the logging policy's "
            f"probability of the action that was taken: correct it.{pick_side} If it does, rows "
            "were lost or repeated after the action was drawn: mend the export.",
        )
