"""What a plan is asked for, checked before any log is read."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import dataclass
from numbers import Real

from d2ope.errors import InputError
from d2ope.util.validation import listed, suggestion

LEAST_CHANCE = 0.001


@dataclass(frozen=True)
class Goal:
    """`lift` is a size, and so above 0."""

    lift: float
    chance: float

    @classmethod
    def checked(cls, lift: object, chance: object, *, minimizes: bool) -> Goal:
        """Where less is better, a gain is a negative lift, so either sign will do."""
        meaning = "the smallest true lift that is worth finding, in the units of the value"
        if lift is None:
            raise InputError(f"`lift` is missing. Give {meaning}, such as 0.5.")
        size, share = _number(lift), _number(chance)
        if not 0 < (abs(size) if minimizes else size) < math.inf:
            raise InputError(f"`lift` is {lift!r}: it should be a number above 0. It is {meaning}.")
        if not LEAST_CHANCE <= share <= 1 - LEAST_CHANCE:
            raise InputError(
                f"`chance` is {chance!r}: it should be a number from {LEAST_CHANCE} to "
                f"{1 - LEAST_CHANCE}, such as 0.5. It is the chance of following the candidate, "
                "and the next log has to try both policies."
            )
        return cls(abs(size), share)


def _number(value: object) -> float:
    return float(value) if not isinstance(value, bool) and isinstance(value, Real) else math.nan


def check_pair(names: Collection[str], candidate: str | None = None) -> None:
    """Refuse all but two policies. Only the command can pick a `candidate` from more."""
    if len(names) < 2:
        raise InputError(
            "A plan decides between two policies, and there is only one. Add the present rule, or "
            "a policy with the spec `logged` for things as usual."
        )
    if candidate is None and len(names) > 2:
        raise InputError(
            f"A plan decides between two policies, and there are {len(names)}: {listed(names)}. "
            "Keep one candidate and the baseline, or give the command --candidate NAME."
        )
    if candidate is not None and candidate not in names:
        hint = suggestion(candidate, names, "policies")
        raise InputError(f"--candidate names {candidate!r}, which is no policy. {hint}")
