"""Settings as people type them: every mistake becomes one `InputError` that suggests a remedy."""

from __future__ import annotations

import difflib
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Annotated, Any, TypeVar, get_args

from pydantic import BaseModel, BeforeValidator, ValidationError

from d2ope.errors import InputError
from d2ope.util.urls import without_password

if TYPE_CHECKING:
    from pydantic_core import ErrorDetails

Model = TypeVar("Model", bound=BaseModel)
Location = tuple[int | str, ...]


def validated(model: type[Model], data: Mapping[str, Any], where: str) -> Model:
    """`data` as a `model`. `where`, such as a file's name, starts the message of any error."""
    try:
        return model.model_validate(dict(data))
    except ValidationError as error:
        raise InputError(f"{where}: {' '.join(_sentences(model, error.errors()))}") from None


def no_boolean(value: Any) -> Any:
    """Pydantic would read true as 1."""
    if isinstance(value, bool):
        raise ValueError("it should be a number")
    return value


def as_list(value: Any) -> Any:
    """One name as a list of one, and arrays in Python's own types, so that 1 stays 1, not 1.0."""
    if isinstance(value, str):
        return (value,)
    if hasattr(value, "to_list") or hasattr(value, "tolist") or isinstance(value, list | tuple):
        return [item.item() if hasattr(item, "item") else item for item in value]
    return value


Names = Annotated[tuple[str, ...], BeforeValidator(as_list)]


def nearest(word: str, known: Iterable[str]) -> str | None:
    """The known word that `word` is most likely a slip for."""
    by_lower = {name.lower(): name for name in sorted(known)}
    close = difflib.get_close_matches(word.lower(), by_lower, n=1, cutoff=0.6)
    return by_lower[close[0]] if close else None


def listed(items: Iterable[object], most: int = 12) -> str:
    """The first few items, for a message."""
    shown = [repr(item) for item in items]
    more = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + more


def suggestion(word: str, known: Iterable[str], plural: str) -> str:
    """A sentence that offers the nearest of the `known` words, or else lists them."""
    names = list(known)
    if not names:
        return f"There are no {plural}."
    close = nearest(word, names)
    return f"Did you mean {close!r}?" if close else f"The {plural} are {listed(names, 20)}."


def _sentences(model: type[BaseModel], errors: list[ErrorDetails]) -> Iterator[str]:
    """One sentence for each key. A value that fits no side of a union has an error for each."""
    by_key: dict[Location, list[ErrorDetails]] = {}
    for error in sorted(errors, key=lambda e: e["type"] != "extra_forbidden"):
        by_key.setdefault(_walk(model, error["loc"])[0], []).append(error)
    meant = set()
    for location, group in by_key.items():
        key, first = ".".join(map(str, location)), group[0]
        # A list whose only item was refused is also reported as too short.
        if first["type"] == "too_short" and any(other[:-1] == location for other in by_key):
            continue
        if first["type"] == "extra_forbidden":
            known = _walk(model, location[:-1])[1]
            meant.add((*location[:-1], nearest(str(location[-1]), known)))
            yield f"Unknown key `{key}`. {suggestion(str(location[-1]), known, 'keys here')}"
        elif first["type"] == "missing":
            if location not in meant:
                yield f"`{key}` is required."
        else:
            yield _bad_value(key, group)


def _bad_value(key: str, errors: list[ErrorDetails]) -> str:
    reasons = dict.fromkeys(_reworded(error["msg"]) for error in errors)
    reason, value = ", or ".join(reasons), errors[0]["input"]
    if not key:
        return f"{reason[:1].upper()}{reason[1:]}."
    if isinstance(value, Mapping):
        return f"In `{key}`: {reason}."
    shown = without_password(value) if isinstance(value, str) else value
    return f"`{key}` is {repr(shown)[:80]}: {reason}."


def _reworded(reason: str) -> str:
    """Pydantic speaks of tuples, which a job file does not have."""
    reason = re.sub(r"^(Input|Tuple) should", "it should", reason.removeprefix("Value error, "))
    return reason.replace("a valid tuple", "a list").replace(" after validation", "").rstrip(".")


def _walk(model: type[BaseModel], location: Location) -> tuple[Location, list[str]]:
    """The part of `location` that the user wrote, and the keys known at its end.

    Pydantic appends the side of a union that it tried, which means nothing to a user.
    """
    models, is_mapping = [model], False
    for depth, part in enumerate(location):
        if is_mapping or isinstance(part, int):
            is_mapping = False
            continue
        if not models:
            return location[:depth], []
        fields = [f for m in models for n, f in m.model_fields.items() if part in (n, f.alias)]
        is_mapping = any("dict[" in str(f.annotation) for f in fields)
        models = [inner for f in fields for inner in _models_in(f.annotation)]
    return location, [f.alias or name for m in models for name, f in m.model_fields.items()]


def _models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _models_in(argument)
