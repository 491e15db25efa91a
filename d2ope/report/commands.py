"""A call of d2ope, written out so that it can be pasted into a shell or a notebook."""

from __future__ import annotations

import shlex
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from d2ope.policies.composed import as_data, candidates, only_where, vary
from d2ope.util.text import printable
from d2ope.util.urls import Url, place_of

FUNCTION = "a function"
# By name: a spec, or a table as a job file has it.
Specs = Mapping[str, Any]


@dataclass(frozen=True)
class Call:
    """Attributes:
    log: Its path or address. None for a frame.
    policies: None where they cannot be written down.
    """

    log: str | None
    policies: Specs | None
    keywords: Mapping[str, Any]

    def in_shell(self, command: str) -> str | None:
        if self.log is None or self.policies is None:
            return None
        return shell_words("d2ope", command, self.log, *self._policy_flags(), *self._flags())

    def in_python(self, function: str, frame: str) -> str:
        """`frame` is the variable that stands for a log with no path."""
        log = frame if self.log is None else repr(self.log)
        entries = (f"{name!r}: {_in_python(one)}" for name, one in (self.policies or {}).items())
        policies = "policies" if self.policies is None else f"{{{', '.join(entries)}}}"
        keywords = (f"{key}={value!r}" for key, value in self.keywords.items())
        return f"d2ope.{function}({', '.join([log, policies, *keywords])})"

    def _policy_flags(self) -> Iterator[str]:
        for name, entry in (self.policies or {}).items():
            spec = entry if isinstance(entry, str) else entry["spec"]
            yield from ("--policy", f"{_for_a_flag(name)}={spec}")
            if not isinstance(entry, str):
                yield from ("--only-where", f"{_for_a_flag(name)}={entry['only_where']}")

    def _flags(self) -> Iterator[str]:
        for key, value in self.keywords.items():
            for one in value if isinstance(value, list | tuple) else [value]:
                text = _for_a_flag(one) if key in ("baseline", "row_by_row") else str(one)
                yield from (f"--{key.replace('_', '-')}", text)


def specs_of(settings: Mapping[str, Any], names: Sequence[str]) -> Specs | None:
    """The specs of a run's policies, with any numbers filled in. None if one is code."""
    found: dict[str, Any] = {}
    for name, entry in settings.get("policies", {}).items():
        table: Specs = {"spec": entry} if isinstance(entry, str) else entry
        if table["spec"] != FUNCTION:
            policy = table["spec"]
            policy = only_where(table["only_where"], policy) if "only_where" in table else policy
            policy = vary(policy, **table["vary"]) if "vary" in table else policy
            found |= {own: as_data(one) for own, one in candidates({name: policy}).items()}
    return {name: found[name] for name in names} if found.keys() >= {*names} else None


def usable_path(path: str) -> str:
    """An address loses its hidden password, which must then come from the environment."""
    place = place_of(path)
    return place.stripped if isinstance(place, Url) else "./" * path.startswith("-") + path


def shell_words(*words: str) -> str:
    return " ".join(map(_quoted, words))


def _quoted(word: str) -> str:
    """A control character is written as bytes, so that it survives being shown."""
    if printable(word) == word:
        return shlex.quote(word)
    escaped = (
        "".join(f"\\x{byte:02x}" for byte in one.encode(errors="surrogateescape"))
        if one in "'\\" or printable(one) != one
        else one
        for one in word
    )
    return f"$'{''.join(escaped)}'"


def _for_a_flag(name: str) -> str:
    """A name fit for --policy, where an equals sign would end it and a colon begin a spec."""
    return name.replace("=", " ").replace(":", " ").strip()


def _in_python(entry: Any) -> str:
    if isinstance(entry, str):
        return repr(entry)
    return f"d2ope.policies.only_where({entry['only_where']!r}, {entry['spec']!r})"
