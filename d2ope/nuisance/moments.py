"""Sums over training rows, from which the models' linear parts are solved.

Trees and networks learn from a bounded sample. The linear parts need only sums, which add up over
the partitions of a log, so they learn from every row in flat memory.
"""

from __future__ import annotations

from typing import NamedTuple, TypeAlias

import numpy as np

from d2ope.core.transitions import Transitions
from d2ope.util.arrays import Floats, Ints

Moments: TypeAlias = dict[str, Floats]
PARTS = 4


class Parts(NamedTuple):
    """Which of `PARTS` each row and each start is in. A ridge is chosen by holding each one out.

    Starts that are fixed all lie in the first.
    """

    of_rows: Ints
    of_starts: Ints

    @classmethod
    def in_runs(cls, log: Transitions) -> Parts:
        """Neighbouring rows stay together, since their imbalances cancel along an episode."""
        of_rows = np.arange(len(log)) * PARTS // len(log)
        if log.start_episode is None:
            return cls(of_rows, np.zeros_like(log.start))
        first_rows = np.searchsorted(log.episode, log.start_episode).clip(max=len(log) - 1)
        return cls(of_rows, of_rows[first_rows])
