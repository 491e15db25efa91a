"""What actions and estimators are called."""

from collections.abc import Iterable
from typing import Literal, TypeAlias

Label: TypeAlias = bool | int | float | str
BaselineEstimator = Literal[
    "fqe",
    "drl",
    "mis",
    "pdis_bootstrap",
    "pdis_bernstein",
    "snpdis_bootstrap",
    "snpdis_bernstein",
    "coindice",
    "pair_network",
]

# The policy that made the log, and its one action: whatever was done.
LOGGED = "logged"
# That action, for a policy that takes others elsewhere.
AS_LOGGED = "as logged"


def in_order(labels: Iterable[Label]) -> tuple[Label, ...]:
    return tuple(sorted(set(labels), key=lambda one: (isinstance(one, str), one)))
