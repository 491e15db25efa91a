"""How often the target takes an action that the log does not take in similar states.

States are alike, for an action, where a model of the logging policy gives it a like probability.
Among such states the count of the action is compared with what the target would take. The model
only sorts the states, so the comparison does not lean on its probabilities being right.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from d2ope.core.labels import Label
from d2ope.core.target import target_distribution
from d2ope.core.transitions import Sample, States
from d2ope.util.arrays import Floats, sum_by
from d2ope.util.memo import remembered

BINS = 48
# The log cannot speak for an action that the target takes this many times as often...
MAX_RATIO = 25.0
# ...unless it still has this many examples.
ENOUGH_EXAMPLES = 30


@dataclass(frozen=True)
class Overlap:
    """For each set of rows, each action, and each band of its logging probability, rarest first.

    Attributes:
        wanted: How often the target would take it.
        taken: How often the log did. Both are weighted.
        examples: In how many rows it did.
    """

    wanted: Floats
    taken: Floats
    examples: Floats

    def __add__(self, other: Overlap) -> Overlap:
        return Overlap(
            self.wanted + other.wanted, self.taken + other.taken, self.examples + other.examples
        )

    def unsupported(
        self, actions: tuple[Label, ...], repeats: int = 1, *, however_few: bool = False
    ) -> dict[Label, float]:
        """The share of the target's decisions that lack support, for each action that has any.

        It is for the set of rows where that share is greatest. `however_few` also counts decisions
        that have no example, but are too few to show that the log avoids them.
        """
        wanted, taken, examples = (
            counts.cumsum(axis=2) / repeats for counts in (self.wanted, self.taken, self.examples)
        )
        scarce = (wanted > MAX_RATIO * (taken + 0.5)) & (examples < ENOUGH_EXAMPLES)
        lacking = scarce | ((taken if however_few else taken[:, :, -1:]) == 0)
        totals = np.maximum(wanted[:, :, -1].sum(axis=1, keepdims=True), 1e-9)
        shares = max((wanted * lacking).max(axis=2) / totals, key=np.sum)
        return {actions[a]: float(shares[a]) for a in np.argsort(-shares) if shares[a] > 0}


def logging_at_rows(sample: Sample, model: Callable[[States], Floats] | None) -> Floats:
    if model is None or len(sample.actions) == 1:
        return np.ones((len(sample), 1))
    return remembered(sample.states.memo, model, lambda: model(sample.states))[sample.state]


def count_overlap(sample: Sample, logging: Floats) -> Overlap:
    """`logging` is b(a | s) at each row, from a model that was not fitted on these rows.

    A segment's own rows are also counted apart: a gap there would be lost among the others.
    """
    count = len(sample.actions)
    logging = np.pad(logging, ((0, 0), (0, count - logging.shape[1])))
    band = (BINS - 1 + 3 * np.log2(np.maximum(logging, 1e-30))).clip(0, BINS - 1).astype(int)
    cell = band + BINS * np.arange(count)
    own_cell = cell[np.arange(len(sample)), sample.action]
    sets = [sample.reachable, *([] if sample.members is None else [sample.members[sample.state]])]
    wanted = [
        sum_by(
            cell[rows].ravel(),
            (
                sample.row_weights[rows, None] * target_distribution(sample, sample.state[rows])
            ).ravel(),
            count * BINS,
        )
        for rows in sets
    ]
    taken = [sum_by(own_cell[rows], sample.row_weights[rows], count * BINS) for rows in sets]
    examples = [np.bincount(own_cell[rows], minlength=count * BINS) for rows in sets]
    return Overlap(
        *np.array([wanted, taken, examples], dtype=float).reshape(3, len(sets), count, BINS)
    )
