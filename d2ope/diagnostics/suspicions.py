"""What a check finds before there is an estimate to set it against."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

from d2ope.core.results import Finding


class Suspicion(NamedTuple):
    """A warning that is given only where its cause could matter.

    Attributes:
        at_stake: How far that could move the mean reward of one decision.
    """

    finding: Finding
    at_stake: float = math.inf


def that_matter(suspicions: Iterable[Suspicion], error_per_decision: float) -> list[Finding]:
    return [one.finding for one in suspicions if one.at_stake > 1.5 * error_per_decision]
