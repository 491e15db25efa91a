"""A state's categories as a fitted model knows them.

The same 10 comes as a number from CSV and as text from an ENUM. A model would take whichever it was
not trained on for a missing value, and say nothing. So values are matched by how they are written.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np

from d2ope.errors import InputError
from d2ope.policies.matrices import matrix
from d2ope.reading.logs.columns.actions import label
from d2ope.util.arrays import Ints
from d2ope.util.validation import listed

if TYPE_CHECKING:
    import pandas as pd

# Where scikit-learn keeps the fitted estimators that are given the same columns as their owner.
_INNER = ("best_estimator_", "estimator_", "_preprocessor", "estimator")


def places(column: pd.Series[Any], categories: Sequence[Any]) -> Ints:
    """Each value's place among the categories, or -1."""
    import pandas as pd

    codes, found = pd.factorize(column)
    loosely = {label(one): at for at, one in enumerate(categories)}
    exactly = {str(one): at for at, one in enumerate(categories)}
    known = [exactly.get(str(one), loosely.get(label(one), -1)) for one in found]
    return np.array([*known, -1])[codes]


def require_some(column: pd.Series[Any], categories: Sequence[Any]) -> Ints:
    found = places(column, categories)
    if (found < 0).all() and column.notna().any():
        raise InputError(
            f"The model knows the categories {listed(categories)} for {column.name!r}, and the log "
            f"has none of them: it has {listed(column.dropna().unique().tolist())}. Write "
            "them alike."
        )
    return found


def lightgbm_categories(booster: Any, states: pd.DataFrame) -> dict[Any, list[Any]]:
    """The model's own categories for each column that was one. `states` is in the model's order.

    LightGBM saves them in the order of the columns, and not which column each is for.
    """
    lists = booster.pandas_categorical or []
    if not lists:
        return {}
    header = booster.model_to_string(1).partition("feature_infos=")[2].partition("\n")[0].split()
    columns = [column.drop_duplicates().dropna() for _, column in states.items()]

    def fit(at: int, column: int) -> float:
        values, is_number = columns[column], header[column].startswith("[")
        # An ordered category is split as a number, from 0 to its last code.
        if is_number and not 0 <= float(header[column].strip("[]").split(":")[-1]) < len(lists[at]):
            return -1e6
        matched = float(np.mean(places(values, lists[at]) >= 0)) if len(values) else 0.0
        return 2 * matched + (values.dtype.kind not in "iufb") + (header[column][0] not in "[n")

    @cache
    def best(at: int, first: int) -> tuple[float, tuple[int, ...]]:
        """The best columns, from `first` on, for the lists from `at` on."""
        if at == len(lists):
            return 0.0, ()
        options = [
            (
                fit_of(at, column) + best(at + 1, column + 1)[0],
                (column, *best(at + 1, column + 1)[1]),
            )
            for column in range(first, len(columns) - len(lists) + at + 1)
        ]
        return max(options, key=lambda option: option[0])

    fit_of = cache(fit)
    for at in reversed(range(len(lists))):
        best(at, at)
    return dict(zip(states.columns[list(best(0, 0)[1])], lists, strict=True))


def as_fitted(model: Any, states: pd.DataFrame) -> pd.DataFrame:
    """The states, with each category as a scikit-learn model's encoders saw it."""
    import pandas as pd

    states = states.copy()
    for name, categories in _encoded(model, list(states.columns)):
        column, known = states[name], pd.Series(categories)
        found = require_some(column, known.dropna().tolist())
        spelt = known.dropna().astype(object).to_numpy()[found]
        values = pd.Series(np.where(found < 0, column.astype(object), spelt), states.index)
        states[name] = values.where(column.notna(), np.nan).infer_objects()
    if booster := getattr(model, "booster_", None):
        known_to_it = lightgbm_categories(booster, states)
        for name in states.columns.difference(list(known_to_it)):
            states[name] = matrix(states[[name]], np.float64)[:, 0]
        for name, categories in known_to_it.items():
            states[name] = pd.Categorical.from_codes(
                require_some(states[name], categories), pd.Index(categories)
            )
    return states


def _encoded(model: Any, columns: list[Any]) -> Iterator[tuple[Any, Any]]:
    """The columns that reach an encoder as they are, or with only their blanks filled in."""
    if hasattr(model, "categories_") and len(model.categories_) == len(columns):
        yield from zip(columns, model.categories_, strict=True)
    elif hasattr(model, "steps"):
        first = next((step for _, step in model.steps if not hasattr(step, "statistics_")), None)
        yield from _encoded(first, columns)
    elif hasattr(model, "transformers_"):
        import pandas as pd

        every = pd.Series(columns, columns)
        for _, transformer, chosen in model.transformers_:
            picked: Any = np.atleast_1d(chosen) if not isinstance(chosen, slice) else np.zeros(0)
            is_named = all(isinstance(one, str) for one in picked.tolist())
            named = picked if is_named else every.to_numpy()[picked]
            yield from _encoded(transformer, named.tolist())
    else:
        inner = [getattr(model, name, None) for name in _INNER]
        inner += getattr(model, "calibrated_classifiers_", [])[:1]
        for one in filter(lambda found: found is not None, inner):
            yield from _encoded(one, columns)
