"""The weights and TD errors of a bounded sample of held-out rows, the same for every policy.

Two policies' weights must be compared row by row, which no sum for one policy can give.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from d2ope.core.audit import Audit
from d2ope.core.transitions import Sample, States
from d2ope.estimator.sums import Terms
from d2ope.util.arrays import Floats, Ints
from d2ope.util.keys import KEY_RANGE, mixed

MOST_KEPT = 50_000


@dataclass(frozen=True)
class KeptRows:
    """Attributes:
    numbers: A column for each of the properties below.
    states: None unless a yardstick is wanted.
    """

    key: Ints
    action: Ints
    numbers: Floats
    states: States | None

    @property
    def weight(self) -> Floats:
        return self.numbers[:, 0] / float(self.numbers[:, 0].mean())

    @property
    def w(self) -> Floats:
        return self.numbers[:, 1]

    @property
    def delta(self) -> Floats:
        return self.numbers[:, 2]

    @property
    def q(self) -> Floats:
        return self.numbers[:, 3]

    @property
    def propensity(self) -> Floats:
        """The fitted one."""
        return self.numbers[:, 4]

    @classmethod
    def of(cls, terms: Terms, sample: Sample, logging: Floats, audit: Audit) -> list[KeptRows]:
        """A list, so that adding up parts is joining them. `logging` is b at each row."""
        if not audit.kept_share or not len(sample):
            return []
        key = mixed(sample.episode, sample.step)
        rows = np.flatnonzero(key / KEY_RANGE <= audit.kept_share)
        propensity = logging[np.arange(len(sample)), sample.action]
        numbers = np.column_stack([terms.weight, terms.w, terms.delta, terms.q, propensity])
        states = sample.states[sample.state[rows]] if audit.keeps_states else None
        return [cls(key[rows], sample.action[rows], numbers[rows], states)]

    @classmethod
    def joined(cls, parts: Sequence[KeptRows]) -> KeptRows | None:
        """The parts' rows in the order of their keys, each averaged over the repeated splits."""
        if not parts:
            return None
        key, first, place, count = np.unique(
            np.concatenate([part.key for part in parts]),
            return_index=True,
            return_inverse=True,
            return_counts=True,
        )
        totals = np.zeros((len(key), parts[0].numbers.shape[1]))
        np.add.at(totals, place, np.vstack([part.numbers for part in parts]))
        states = None
        if stored := [part.states for part in parts if part.states is not None]:
            states = States(np.vstack([one.values for one in stored])[first], stored[0].columns)
        action = np.concatenate([part.action for part in parts])[first]
        return cls(key, action, totals / count[:, None], states)
