"""The frame of states as a fitted model takes it: its own columns, or one matrix of numbers."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from d2ope.errors import InputError

if TYPE_CHECKING:
    import pandas as pd
    from numpy.typing import NDArray

# In a frame's `attrs`, the columns that the user did not name in `state`.
JOINED = "d2ope joined columns"
# Likewise, the log's actions.
ACTIONS = "d2ope actions"
# Likewise, whether the action is a number.
IS_CONTINUOUS = "d2ope continuous"


def matrix(states: pd.DataFrame, dtype: Any) -> NDArray[Any]:
    """The state columns side by side, with a column for each element of a list."""
    blocks = []
    for name, column in states.drop(columns=[*states.attrs.get(JOINED, ())]).items():
        try:
            if column.dtype == object and np.ndim(column.iloc[0]):
                block = np.array(column.map(lambda cell: np.hstack(list(cell))).tolist(), dtype)
            else:
                block = _as_numbers(column).astype("Float64").to_numpy(dtype, na_value=np.nan)
        except (TypeError, ValueError):
            raise InputError(
                f"The model takes numbers, and the state column {name!r} is not numeric. "
                "Encode it in a function of your own, and give that as the policy."
            ) from None
        blocks.append(block.reshape(len(states), -1))
    return np.hstack(blocks)


def _as_numbers(column: pd.Series[Any]) -> pd.Series[Any]:
    """A database may hold numbers as text, or as the labels of an ENUM."""
    import pandas as pd

    return column if column.dtype.kind in "iufbmM" else pd.to_numeric(column.astype(object))


def is_unnamed(features: Sequence[str]) -> bool:
    """Whether these are the names that LightGBM makes up."""
    return list(features) == [f"Column_{place}" for place in range(len(features))]


def by_name(states: pd.DataFrame, features: list[str]) -> pd.DataFrame:
    """The model's features, in its order and its spelling."""
    from d2ope.reading.tables import names
    from d2ope.util.validation import listed

    states = states.rename(columns=str)
    found = {feature: names.find(feature, list(states.columns)) for feature in features}
    if lacking := [feature for feature, column in found.items() if column is None]:
        raise InputError(f"The model needs {listed(lacking)}. Add them to `state`.")
    chosen = states[list(found.values())].set_axis(features, axis=1)
    chosen.attrs = {}
    return chosen


def of_width(inputs: Any, width: object) -> Any:
    if isinstance(width, int) and inputs.shape[1] != width:
        raise InputError(
            f"The model takes {width} unnamed features, and the state has {inputs.shape[1]}. "
            "It gets every state column, in the log's order."
        )
    return inputs
