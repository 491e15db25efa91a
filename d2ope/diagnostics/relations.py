"""Whether two things go together among rows with like states and the same action.

Both are turned into residuals, so an error in one of the two models alone raises no alarm.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from d2ope.core.transitions import States, Transitions
from d2ope.nuisance.features.encoding import Encoder
from d2ope.nuisance.regression import BoostedRegression, Inputs
from d2ope.util.arrays import Flags, Floats, Ints, sum_by, variance

# In standard errors: what counts as found, and what a linear fit must show for trees to be fitted.
CLEAR = 3.7
WORTH_CHECKING = 2.5
LEAST_ROWS = 20
MOST_ROWS = 20_000
MAX_INPUTS = 60
_LEARNER = BoostedRegression(rounds=60, learning_rate=0.2, patience=5)


@dataclass(frozen=True)
class LikeRows:
    """Rows with the same `owner` are not independent. An `action` of all 0 plays no part."""

    states: States
    action: Ints
    weight: Floats
    owner: Ints

    @classmethod
    def of(cls, log: Transitions, rows: Ints, *, given_action: bool) -> LikeRows:
        states, unit = log.states[log.state[rows]], log.episode_unit[log.episode[rows]]
        return cls(states, log.action[rows] * given_action, log.row_weights[rows], unit)

    def slope(self, of: Floats | Flags, on: Floats | Flags, least_left: float = 0.0) -> float:
        """How much more `of` is for each unit of `on`. 0 unless that is clear.

        It is also 0 where the states and actions leave under `least_left` of the variance of `of`.
        """
        if on.dtype == bool and not LEAST_ROWS <= on.sum() <= len(on) - LEAST_ROWS:
            return 0.0
        spread = variance(on.astype(float), self.weight)
        of_linear, on_linear = self.linear_residuals(np.column_stack([of, on])).T
        if variance(on_linear, self.weight) <= 1e-6 * spread:
            return 0.0
        if abs(self._related(of_linear, on_linear, spread)[1]) < WORTH_CHECKING:
            return 0.0
        inputs = Inputs.of(self.states, self.action)
        of_left, on_left = (
            _LEARNER.residuals(inputs, one, self.weight, self.half) for one in (of, on)
        )
        if variance(of_left, self.weight) < least_left * variance(of.astype(float), self.weight):
            return 0.0
        slope, errors = self._related(of_left, on_left, spread)
        return slope if abs(errors) >= CLEAR else 0.0

    def linear_residuals(self, columns: Floats) -> Floats:
        inputs, weighted = self._linear, self._linear.T * self.weight
        residuals: Floats = (
            columns - inputs @ np.linalg.lstsq(weighted @ inputs, weighted @ columns)[0]
        )
        return residuals

    @property
    def half(self) -> Flags:
        return np.asarray(self._cluster % 2 == 0)

    @cached_property
    def _linear(self) -> Floats:
        common = np.argsort(-np.bincount(self.action))[:MAX_INPUTS]
        encoded = Encoder.fit(self.states)(self.states)[:, :MAX_INPUTS]
        return np.column_stack([encoded, self.action[:, None] == common]).astype(float)

    @cached_property
    def _cluster(self) -> Ints:
        owner = np.unique(self.owner, return_inverse=True)[1]
        return owner if owner.max() >= 100 else np.arange(len(owner))

    def _related(self, of: Floats, on: Floats, spread: float) -> tuple[float, float]:
        """The slope of one residual on the other, and how many standard errors that is."""
        products = sum_by(self._cluster, self.weight * of * on, self._cluster.max() + 1)
        # Where the state all but decides `on`, there are no like rows to compare.
        left = max(float(self.weight @ on**2), 0.3 * spread * self.weight.sum())
        return products.sum() / left, products.sum() / (float(np.linalg.norm(products)) or 1.0)
