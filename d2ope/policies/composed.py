"""Policies made from others: one that acts in some states, and one with a number to choose."""

from __future__ import annotations

import inspect
import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import product
from numbers import Integral, Real
from typing import Any, TypeAlias

from d2ope.errors import InputError

PolicyLike: TypeAlias = str | Callable[[Any], Any]
Numbers: TypeAlias = Mapping[str, float]
MOST_CANDIDATES = 100


@dataclass(frozen=True)
class OnlyWhere:
    """What `only_where` gives."""

    condition: str
    policy: PolicyLike


@dataclass(frozen=True)
class Varied:
    """What `vary` gives."""

    policy: PolicyLike | OnlyWhere
    values: Mapping[str, tuple[float, ...]]


Candidate: TypeAlias = PolicyLike | OnlyWhere
AnyPolicy: TypeAlias = Candidate | Varied


def only_where(condition: str, policy: AnyPolicy) -> AnyPolicy:
    """A change to part of the population. Elsewhere, whatever made the log goes on.

    Args:
        condition: SQL over the state columns, such as "usage < 10". It is asked afresh at every
            decision, and NULL counts as false.
        policy: Any other policy. What it answers where the condition is false does not matter.
    """
    if not (isinstance(condition, str) and condition.strip()):
        raise InputError(
            f"The condition of `only_where` is {condition!r}. Write it in SQL and give it first, "
            'as in only_where("usage < 10", "constant:discount").'
        )
    if isinstance(policy, Varied):
        return Varied(_within(condition, policy.policy), policy.values)
    return _within(condition, policy)


def _within(condition: str, policy: Candidate) -> OnlyWhere:
    if isinstance(policy, OnlyWhere):
        return OnlyWhere(f"({condition}) AND ({policy.condition})", policy.policy)
    return OnlyWhere(condition, policy)


def vary(policy: AnyPolicy, /, **values: Iterable[float]) -> AnyPolicy:
    """One candidate for each value of a number, or for each combination of several.

    Args:
        policy: A spec or a condition of `only_where` with a place for the number, as in
            "sql:if(usage < {t}, 'discount', 'none')". Or a function that takes it as a keyword.
        values: The numbers to try, as in t=[5, 10]. Under the name "rule", the candidates are
            "rule t=5" and "rule t=10".
    """
    if not values:
        raise InputError("`vary` needs the numbers to try, as in t=[5, 10].")
    numbers = {key: _checked(key, given) for key, given in values.items()}
    if isinstance(policy, Varied):
        numbers = {**policy.values, **numbers}
        policy = policy.policy
    inner = unconditioned(policy)
    text = f"{condition_of(policy)} {inner if isinstance(inner, str) else ''}"
    for key in numbers:
        if f"{{{key}}}" not in text and not _takes(inner, key):
            raise InputError(
                f"`vary` is given {key}, and the policy has no place for it. Write {{{key}}} in "
                f"its spec or its condition, or give its function a parameter {key}."
            )
    if (count := math.prod(map(len, numbers.values()))) > MOST_CANDIDATES:
        raise InputError(
            f"`vary` would make {count:,} candidates, and the limit is {MOST_CANDIDATES}. Try a "
            "coarse grid first, and then a finer one around its best."
        )
    return Varied(policy, numbers)


def _checked(key: str, given: object) -> tuple[float, ...]:
    if not key.isidentifier():
        raise InputError(f"`vary` is given {key!r}. Name the number with one word, such as t.")
    listed = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else []
    if not listed or not all(map(_is_a_number, listed)):
        raise InputError(
            f"`vary` is given {key}={given!r}. Give a list of finite numbers, as in {key}=[5, 10]."
        )
    numbers = tuple(int(one) if isinstance(one, Integral) else float(one) for one in listed)
    if len({*map(written, numbers)}) < len(numbers):
        raise InputError(f"`vary` is given a value of {key} twice. List each once.")
    return numbers


def _is_a_number(value: object) -> bool:
    return not isinstance(value, bool) and isinstance(value, Real) and math.isfinite(value)


def _takes(function: object, key: str) -> bool:
    if not callable(function):
        return False
    try:
        inspect.signature(function).bind_partial(None, **{key: 0})
    except (TypeError, ValueError):
        return False
    return True


def unconditioned(policy: Candidate) -> PolicyLike:
    return policy.policy if isinstance(policy, OnlyWhere) else policy


def condition_of(policy: Candidate) -> str | None:
    return policy.condition if isinstance(policy, OnlyWhere) else None


def written(number: float) -> str:
    """The number without a float's last digits, so that 0.1 + 0.2 is 0.3."""
    return str(number) if isinstance(number, int) else f"{number:z.12g}"


def combinations(name: str, values: Mapping[str, Iterable[float]]) -> Iterator[tuple[str, Numbers]]:
    """The name and the numbers of each candidate. The last number changes fastest."""
    for chosen in product(*values.values()):
        numbers = dict(zip(values, chosen, strict=True))
        yield " ".join([name, *(f"{key}={written(n)}" for key, n in numbers.items())]), numbers


def is_among(candidate: str, names: Iterable[str]) -> bool:
    """Whether it is one of those, or `vary` made it from one of them."""
    return any(re.fullmatch(rf"{re.escape(name)}( \w+=\S+)*", candidate) for name in names)


def candidates(policies: Mapping[str, AnyPolicy]) -> dict[str, Candidate]:
    """The policies, with each varied one replaced by its candidates."""
    found: dict[str, Candidate] = {}
    for name, policy in policies.items():
        for own_name, own in _expanded(name, policy):
            if own_name in found:
                raise InputError(f"Two policies are called {own_name!r}. Rename one.")
            found[own_name] = own
    return found


def _expanded(name: str, policy: AnyPolicy) -> Iterator[tuple[str, Candidate]]:
    if not isinstance(policy, Varied):
        yield name, policy
        return
    inner, condition = unconditioned(policy.policy), condition_of(policy.policy)
    for own_name, numbers in combinations(name, policy.values):
        own: Candidate
        if isinstance(inner, str):
            own = _filled(inner, numbers, is_sql=inner.lstrip().lower().startswith("sql"))
        else:
            own = partial(inner, **{key: n for key, n in numbers.items() if _takes(inner, key)})
        if condition is not None:
            own = OnlyWhere(_filled(condition, numbers, is_sql=True), own)
        yield own_name, own


def _filled(text: str, numbers: Numbers, *, is_sql: bool) -> str:
    for key, number in numbers.items():
        # After a minus sign, another would begin a comment.
        is_guarded = is_sql and number < 0
        text = text.replace(f"{{{key}}}", f"({written(number)})" if is_guarded else written(number))
    return text


def as_data(policy: AnyPolicy) -> str | dict[str, Any]:
    """The policy as a job file would have it."""
    single = policy.policy if isinstance(policy, Varied) else policy
    inner, keys = unconditioned(single), {"only_where": condition_of(single)}
    table: dict[str, Any] = {key: value for key, value in keys.items() if value is not None}
    if isinstance(policy, Varied):
        table["vary"] = {key: list(numbers) for key, numbers in policy.values.items()}
    spec = inner if isinstance(inner, str) else "a function"
    return {"spec": spec, **table} if table else spec
