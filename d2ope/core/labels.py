"""What actions are called."""

from collections.abc import Iterable
from typing import TypeAlias

Label: TypeAlias = bool | int | float | str

# The policy that made the log, and its one action: whatever was done.
LOGGED = "logged"
# That action, for a policy that takes others elsewhere.
AS_LOGGED = "as logged"


def in_order(labels: Iterable[Label]) -> tuple[Label, ...]:
    return tuple(sorted(set(labels), key=lambda one: (isinstance(one, str), one)))
