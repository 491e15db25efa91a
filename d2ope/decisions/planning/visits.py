"""Where a log under the coin would go. A coin seldom gets to where only a long run leads."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from d2ope.decisions.planning.rows import Rows
from d2ope.nuisance.features.design import subsample
from d2ope.nuisance.omega import MinimaxOmega
from d2ope.nuisance.training import TrainingSample
from d2ope.util.arrays import Floats

MOST_ROWS = 100_000
ROWS_AT_ONCE = 16_384
# As a share of the usual. Below that, a fitted weight is noise.
LEAST_VISITS = 0.03


def next_visits(rows: Rows, chance: float, seed: int) -> Floats:
    """How much more often than this log the next would be in each row's state.

    That is ω of the two policies' mixture over ω of `logged`. The mixture is known only by its
    ratio at the logged actions, so it is fitted as `logged` is, with that ratio for its one action.
    """
    if not rows.log.gamma:
        return np.ones(len(rows.log))
    logged, mixed = rows.logged.sample, chance * rows.candidate.ratio
    mixed += (1 - chance) * rows.baseline.ratio
    mixture = subsample(replace(logged, propensity=1 / mixed.clip(1e-12)), MOST_ROWS)
    omega = MinimaxOmega(kernel=None).fit(TrainingSample.sharing(mixture, rows.basis), seed)
    chunks = np.array_split(np.arange(len(logged)), -(-len(logged) // ROWS_AT_ONCE))
    visits = np.concatenate([omega.weights(logged.subset(some, some[:0])) for some in chunks])
    least = LEAST_VISITS * rows.effective_horizon
    ratio = (visits + least) / (rows.logged.visits.clip(0) + least)
    return np.asarray(ratio / rows.mean(ratio))
