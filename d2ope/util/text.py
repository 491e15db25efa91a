"""Numbers and users' words as text, for every kind of report."""

from __future__ import annotations

import json
import math
import re
import unicodedata

_UNSAFE = {"Cc", "Cs", "Zl", "Zp"}
_DAY = 86_400
_SECONDS_IN = {
    "year": 365.25 * _DAY,
    "month": 30.44 * _DAY,
    "week": 7 * _DAY,
    "day": _DAY,
    "hour": 3600,
    "minute": 60,
    "second": 1,
}


def printable(text: str) -> str:
    """`text` with control characters spelt out, so that it cannot steer a terminal."""
    return "".join(ascii(c)[1:-1] if unicodedata.category(c) in _UNSAFE else c for c in text)


def toml_string(text: str) -> str:
    """JSON escapes the same characters, except for DEL."""
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")


def quoted(text: str) -> str:
    """A literal that can be pasted into Python and into a job file alike."""
    return toml_string(text) if "\\" in repr(text) else repr(text)


def plain(name: str) -> str:
    """A name as people write it: letter case, spaces and hyphens make no difference."""
    spaced = " ".join(unicodedata.normalize("NFKC", name).split())
    return re.sub(r"[\s_-]", "_", spaced).casefold()


def figure(value: float, std_error: float, *, signed: bool = False) -> str:
    """`value` down to the second significant digit of its standard error."""
    # A lift keeps its sign however small it is: the decision turns on it.
    sign = "+" if signed and value else "z"
    if not (math.isfinite(value) and math.isfinite(std_error)) or std_error <= 1e-9 * abs(value):
        return f"{value:{sign}.6g}"
    decimals = 1 - math.floor(math.log10(std_error))
    size = max(abs(value), std_error)
    if decimals > 8 or size >= 1e12:
        return f"{value:{sign}.{math.floor(math.log10(size)) + decimals}e}"
    return f"{value:{sign},.{max(decimals, 0)}f}"


def percent(change: float) -> str:
    decimals = 0 if abs(change) >= 0.1 or not change else 1 if abs(change) >= 0.01 else 2
    return f"{change:+z,.{decimals}%}"


def duration(seconds: float) -> str:
    """Roughly, in the largest unit of which it is about one, or at least two."""
    counts = {unit: seconds / length for unit, length in _SECONDS_IN.items()}
    unit = next((unit for unit, n in counts.items() if 0.9 <= n <= 1.1 or n >= 1.9), "second")
    count = round(counts[unit]) if counts[unit] >= 0.9 else float(f"{counts[unit]:.1g}")
    return f"{count:,g} {unit}" + "s" * (count != 1)


def joined(words: list[str], last: str = "and") -> str:
    """The words as a list in prose: "a, b and c"."""
    return f" {last} ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def some_of_them(words: list[str], last: str = "and", most: int = 4) -> str:
    """The first few words in prose: "a, b, c and 7 others"."""
    if len(words) <= most:
        return joined(words, last)
    others = f"{'one of ' * (last == 'or')}{len(words) - most + 1} others"
    return joined([*words[: most - 1], others], last)
