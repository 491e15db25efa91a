"""Numbers and users' words as text, for every kind of report."""

from __future__ import annotations

import math
import unicodedata

_UNSAFE = {"Cc", "Cs", "Zl", "Zp"}


def printable(text: str) -> str:
    """`text` with control characters spelt out, so that it cannot steer a terminal."""
    return "".join(ascii(c)[1:-1] if unicodedata.category(c) in _UNSAFE else c for c in text)


def figure(value: float, std_error: float) -> str:
    """`value` down to the second significant digit of its standard error."""
    if not (math.isfinite(value) and math.isfinite(std_error)) or std_error <= 1e-9 * abs(value):
        return f"{value:z.6g}"
    decimals = 1 - math.floor(math.log10(std_error))
    size = max(abs(value), std_error)
    if decimals > 8 or size >= 1e12:
        return f"{value:z.{math.floor(math.log10(size)) + decimals}e}"
    return f"{value:z,.{max(decimals, 0)}f}"
