"""Policies as flags give them: --policy, --only-where and --vary."""

from __future__ import annotations

import re
from collections.abc import Collection
from contextlib import suppress

from d2ope.errors import InputError
from d2ope.policies.composed import AnyPolicy, only_where, vary


def policies_from_flags(
    specs: list[str], conditions: list[str], varied: list[str]
) -> dict[str, AnyPolicy]:
    policies: dict[str, AnyPolicy] = {**_named(specs)}
    for text in conditions:
        name, condition = _about(text, policies, "--only-where", r"\s*=(.*)", "new='usage < 10'")
        policies[name] = only_where(condition, policies[name])
    for text in varied:
        name, key, values = _about(text, policies, "--vary", r"\.(\w+)\s*=(.*)", "new.t=5,10")
        numbers = [_number(one, text) for one in values.split(",") if one.strip()]
        policies[name] = vary(policies[name], **{key: numbers})
    return policies


def _about(text: str, names: Collection[str], flag: str, rest: str, example: str) -> list[str]:
    """The policy that the text begins with, and what the pattern `rest` finds after its name."""
    for name in sorted(names, key=len, reverse=True):
        if found := re.fullmatch(re.escape(name) + rest, text.strip(), re.DOTALL):
            return [name, *found.groups()]
    raise InputError(
        f"{flag} {text!r} should begin with the name of a --policy, as in {flag} {example}. "
        f"The policies are {', '.join(map(repr, names)) or 'yet to be given'}."
    )


def _number(text: str, flag: str) -> float:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    raise InputError(f"--vary {flag!r} has {text!r}. List numbers with commas, as in new.t=5,10.")


def _named(policies: list[str]) -> dict[str, str]:
    """NAME=SPEC pairs. A spec alone is its own name, even where its SQL holds an equals sign."""
    from d2ope.policies.specs import FORMS

    named: dict[str, str] = {}
    for text in policies:
        is_bare = "=" not in text or re.match(f"({'|'.join(FORMS)}):", text)
        name, spec = (text, text) if is_bare else text.split("=", 1)
        if not name.strip() or name.strip() in named:
            raise InputError(f"--policy {text!r} needs a name of its own, as in new=uniform.")
        named[name.strip()] = spec
    return named
