"""Where the log takes an action too seldom for a rule to take it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from d2ope.decisions.improving.bands import Bands
from d2ope.decisions.improving.cuts import Cuts
from d2ope.diagnostics.overlap import ENOUGH_EXAMPLES, MAX_RATIO
from d2ope.util.arrays import Flags, Floats, Ints

CELL_DEPTH = 4
# The χ² that a cut needs.
CLEAR_CUT = 12.0
# Among many actions each is rare. Given examples, it is scarce only where it is so much rarer.
RARER = 3.0


def lacks_support(
    bands: Sequence[Bands], codes: Ints, is_taken: Flags, counts: Floats, chance: Floats
) -> Flags:
    """The rows where an action on offer is too seldom taken. `chance` is a smooth model's.

    As in the check on overlap, a small chance is no fault once such rows hold enough examples.
    """
    ordered = [at for at, one in enumerate(bands) if one.is_ordered]
    figures = np.column_stack([is_taken * counts, counts])
    rate = _rates([bands[at] for at in ordered], codes[:, ordered], figures, CELL_DEPTH)
    chance = np.minimum(chance, rate)
    level = np.unique(chance, return_inverse=True)[1]
    examples = np.bincount(level, figures[:, 0]).cumsum()[level]
    floor = 1 / MAX_RATIO
    if examples.max() >= ENOUGH_EXAMPLES:
        floor = min(floor, float(np.average(is_taken, weights=counts)) / RARER)
    return np.asarray((chance < floor) & (examples < ENOUGH_EXAMPLES))


def _rates(bands: Sequence[Bands], codes: Ints, figures: Floats, depth: int) -> Floats:
    """The action's share in each row's cell of a tree, which finds the edges that a model blurs."""
    taken, decisions = figures.sum(axis=0)
    share = taken / decisions
    rates = np.full(len(codes), share)
    if not (depth and bands and 0 < share < 1):
        return rates
    cuts = Cuts.of(bands, codes, figures, 1)
    for cut in cuts.best(cuts.spread):
        if cuts.spread[cut] > CLEAR_CUT * share * (1 - share):
            for side in cuts.fork(cut).sides(codes, np.arange(len(codes))):
                rates[side] = _rates(bands, codes[side], figures[side], depth - 1)
    return rates
