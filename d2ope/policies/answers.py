"""Whatever a policy returns, as labels with their probabilities."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from d2ope.core.labels import Label
from d2ope.errors import InputError
from d2ope.policies.question import Question
from d2ope.reading.logs.columns import actions
from d2ope.reading.tables import frames, values
from d2ope.util.arrays import Flags, Floats
from d2ope.util.validation import listed


@dataclass(frozen=True)
class Answer:
    """`probabilities[i, j]` is the probability of `labels[j]` in the question's i-th state.

    Where the action is a number there are no labels, and the one column holds that number.

    Attributes:
        acts: The states for which the answer counts, if the others are left as logged.
    """

    labels: list[Label]
    probabilities: Floats
    acts: Flags | None = None


def interpret(returned: Any, question: Question) -> Answer:
    """A frame of probabilities by label, an (n, K) array in sorted label order, or n labels."""
    import pandas as pd

    if isinstance(returned, pl.DataFrame | Mapping):
        returned = _frame(returned, question)
    if question.is_continuous:
        return from_numbers(returned, question)
    if isinstance(returned, pd.DataFrame):
        return _from_frame(returned, question)
    if isinstance(returned, pd.Series | pd.Categorical | pd.Index):
        return from_labels(frames.series(pd.Series(returned)), question)
    if isinstance(returned, pl.Series):
        return from_labels(returned, question)
    array = _array(returned, question)
    rows, count = len(question), len(question.actions)
    if array.shape == (rows, count) and (count > 1 or (array == 1).all()):
        return Answer(list(question.actions), _floats(array))
    if array.shape in ((rows,), (rows, 1)):
        return from_labels(frames.series(pd.Series(array.reshape(rows))), question)
    if array.shape == (rows, len(question.action_parts)):
        return _from_parts([frames.series(pd.Series(part)) for part in array.T], question)
    found = f"an array of shape {array.shape}" if array.ndim else repr(returned)[:60]
    raise _wrong_shape(found, question)


def from_numbers(returned: Any, question: Question) -> Answer:
    """One for each state, or one for all."""
    if isinstance(returned, pl.Series):
        returned = values.scalars(returned)
        returned = returned.cast(pl.Float64) if returned.dtype.is_numeric() else returned
    array, rows = _array(returned, question), len(question)
    if array.shape not in ((), (rows,), (rows, 1)):
        raise InputError(
            f"It returned shape {array.shape} for {rows:,} states. With `bandwidth`, a policy "
            "answers with one number for each state: the action itself."
        )
    try:
        if array.dtype.kind in "mMc":
            raise TypeError(f"they are of type {array.dtype}")
        numbers = np.broadcast_to(array.astype(np.float64).reshape(-1, 1), (rows, 1))
    except (TypeError, ValueError) as error:
        raise InputError(f"With `bandwidth` its answers must be numbers, but {error}.") from None
    if (is_lacking := question.among_wanted(~np.isfinite(numbers[:, 0]))).any():
        place = question.layout.place(int(is_lacking.argmax()))
        raise InputError(f"It gives no finite number for {place}. It must give one in every state.")
    return Answer([], numbers)


def from_labels(column: pl.Series, question: Question) -> Answer:
    if question.is_continuous:
        return from_numbers(column, question)
    if len(column) != len(question):
        raise _wrong_shape(f"{len(column):,} labels", question)
    named = column.alias(column.name or "labels")
    labels, codes = actions.read_labels(named, question.actions, "Its answer")
    if (is_lacking := question.among_wanted(codes < 0)).any():
        raise InputError(
            f"It gives no action for {question.layout.place(int(is_lacking.argmax()))}. It must "
            "choose one in every state. To leave some as they were logged, use `only_where`. "
            "For a learned rule, `d2ope improve` prints the line to put in a job."
        )
    return Answer(labels, np.eye(len(labels))[codes])


def _from_parts(parts: list[pl.Series], question: Question) -> Answer:
    return from_labels(actions.joined(parts), question)


def _frame(columns: pl.DataFrame | Mapping[Any, Any], question: Question) -> Any:
    import pandas as pd

    if isinstance(columns, pl.DataFrame):
        return columns.to_pandas()
    try:
        # As arrays, so that rows match by position even where the values are indexed series.
        arrays = {name: np.asarray(column) for name, column in columns.items()}
        return pd.DataFrame(arrays, index=pd.RangeIndex(len(question)))
    except ValueError:
        raise _wrong_shape("columns of another length", question) from None


def _from_frame(frame: Any, question: Question) -> Answer:
    if len(frame) != len(question) or not frame.shape[1]:
        raise _wrong_shape(f"a frame of shape {frame.shape}", question)
    if question.action_parts and {*map(str, frame.columns)} == {*question.action_parts}:
        by_name = {str(name): frames.series(column) for name, column in frame.items()}
        return _from_parts([by_name[name] for name in question.action_parts], question)
    labels = [actions.label(name, question.actions) for name in frame.columns]
    if len(labels) == 1:
        column = frame.iloc[:, 0]
        is_action = actions.match(labels, question.actions)[0] in question.actions
        if not (is_action and column.eq(1).all()):
            return from_labels(frames.series(column), question)
    return Answer(labels, _floats(frame))


def _array(returned: Any, question: Question) -> Any:
    if hasattr(returned, "detach"):
        returned = returned.detach().cpu().numpy()
    try:
        return np.asarray(returned)
    except ValueError:
        raise _wrong_shape("rows of different lengths", question) from None


def _floats(table: Any) -> Floats:
    try:
        return np.asarray(table, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"Its probabilities are not all numbers: {error}.") from None


def _wrong_shape(found: str, question: Question) -> InputError:
    rows, count = len(question), len(question.actions)
    return InputError(
        f"It returned {found} for {rows:,} states. Return {rows:,} labels, an array of shape "
        f"({rows}, {count}) for the actions {listed(question.actions)}, or a frame with a column "
        "of probabilities for each action. If the log lacks some actions, list all in `actions`."
    )
