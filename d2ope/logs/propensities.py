"""Logged propensities, and the ways in which they go wrong that show without a fit."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import polars as pl

from d2ope.core.labels import Label
from d2ope.logs.notes import Notes
from d2ope.tables import values
from d2ope.tables.rows import Rows
from d2ope.util.arrays import Floats, Ints

_ROUNDING = 1e-6


def read_propensities(
    used: Rows, name: str, action: Ints, actions: Sequence[Label], notes: Notes
) -> Floats | None:
    """The propensities of the `used` rows, or None if they carry no information."""
    column = values.as_floats(used, used.column(name))
    _refuse_impossible(used, column)
    propensity: Floats = np.minimum(column.to_numpy(), 1.0)
    if propensity.min() > 1 - _ROUNDING and np.ptp(action) > 0:
        notes.warn(
            "propensities_all_one",
            f"Every propensity in {name!r} is 1, yet the actions vary, so they were not used. "
            "Either the column is a placeholder (remove it), or the logging policy was "
            "deterministic, and then the log can only value policies that agree with it.",
        )
        return None
    _warn_of_tiny(used, propensity, notes)
    _warn_of_miscalibration(name, propensity, action, actions, notes)
    return propensity


def _refuse_impossible(used: Rows, column: pl.Series) -> None:
    used.refuse(
        column, column.is_null(), "Fill it in, or remove the column: propensities are optional."
    )
    used.refuse(
        column,
        column < 0,
        "A propensity cannot be negative. If these are log-probabilities, take exp() of them.",
    )
    used.refuse(
        column,
        column > 1 + _ROUNDING,
        "A propensity cannot be above 1. If these are percentages, divide by 100. If they are "
        "inverse weights, take 1 / weight. A density will not do: actions must be discrete.",
    )
    used.refuse(
        column,
        column < np.finfo(np.float32).tiny,
        "An action that was taken cannot have had probability zero. It may have been rounded, or "
        "be a stand-in for a missing value. Export more digits, or remove the column.",
    )


def _warn_of_tiny(used: Rows, propensity: Floats, notes: Notes) -> None:
    """A row stands out if it is far below the rest and would outweigh the whole log."""
    tiny = propensity < min(float(np.median(propensity)) / 1000, 1 / len(propensity))
    if tiny.any():
        least = int(propensity.argmin())
        notes.warn(
            "tiny_propensity",
            f"The propensity is {propensity[least]:.3g} in {used.place(least)}, against a median "
            f"of {np.median(propensity):.3g} (rows this extreme: {tiny.sum():,}). One such row "
            "can outweigh the rest of the log. Check that it was logged correctly.",
        )


def _warn_of_miscalibration(
    name: str, propensity: Floats, action: Ints, actions: Sequence[Label], notes: Notes
) -> None:
    """For true propensities b, the mean of 1{action = a} / b is at most 1 for every action a."""
    rows = len(action)
    mean = np.bincount(action, 1 / propensity) / rows
    error = np.sqrt(np.maximum(np.bincount(action, propensity**-2.0) / rows - mean**2, 0) / rows)
    excess = mean - np.maximum(1.25, 1 + 5 * error)
    worst = int(excess.argmax())
    if excess[worst] > 0:
        notes.warn(
            "propensities_miscalibrated",
            f"Action {actions[worst]!r} was taken {mean[worst]:.1f} times as often as the "
            f"propensities in {name!r} allow. The column must hold the logging policy's "
            "probability of the action that was taken. Correct it, or remove it.",
        )
