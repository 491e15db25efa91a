"""What a check finds before there is an estimate to set it against."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

from d2ope.core.results import Finding
from d2ope.core.target import target_distribution
from d2ope.core.transitions import Sample


class Suspicion(NamedTuple):
    """A warning that is given only where its cause could matter.

    Attributes:
        at_stake: How far that could move the mean reward of one decision.
        explains: The codes of warnings that this cause raises too, whose remedies would mislead.
        action: The only one that it is about, by its place in the log's actions.
    """

    finding: Finding
    at_stake: float = math.inf
    explains: tuple[str, ...] = ()
    action: int | None = None

    def bears_on(self, sample: Sample) -> bool:
        if self.action is None or sample.is_logged or sample.acts is not None:
            return True
        return bool(target_distribution(sample)[:, self.action].any())


def with_those_that_matter(
    findings: Iterable[Finding], suspicions: Iterable[Suspicion], error_per_decision: float
) -> list[Finding]:
    matter = [one for one in suspicions if one.at_stake > 1.5 * error_per_decision]
    explained = {code for one in matter for code in one.explains}
    others = [finding for finding in findings if finding.code not in explained]
    return [*(one.finding for one in matter), *others]
