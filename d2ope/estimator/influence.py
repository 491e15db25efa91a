"""What an estimate's error is made of, in parts that subtract.

A lift is a difference of two estimates, and its parts are the differences of theirs. So whatever
the two share cancels, and one formula gives the standard error of a value and of a lift:

    variance = max(‖scores‖² + ‖refits‖², the floor for rare rewards)

The refits count once. With two splits that gives, on average, the usual variance of repeated
cross-fitting. The worst case, the number of folds less one, was needlessly wide in simulation.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from d2ope.estimator.groups import group_degrees_of_freedom
from d2ope.util.arrays import Floats


class RareRewardFloor(NamedTuple):
    """The error if every row's δ were as noisy as the average row's.

    With rare rewards the heaviest rows seldom hold one, so the scores understate the error.

    Attributes:
        sketch: Each row's w times that noise, under a random sign, summed into buckets.
    """

    sketch: Floats = np.zeros(1)
    applies: bool = False

    @property
    def variance(self) -> float:
        return float(self.sketch @ self.sketch) * self.applies

    def __sub__(self, other: RareRewardFloor) -> RareRewardFloor:
        return RareRewardFloor(self.sketch - other.sketch, self.applies or other.applies)


class Ungrouping(NamedTuple):
    """Undoes the luck of which independent single decisions came to share a cluster.

    Attributes:
        fine: Order 1's scores in far smaller groups, and `grouped` the same by cluster.
    """

    fine: Floats = np.zeros(1)
    grouped: Floats = np.zeros(1)

    @property
    def factor(self) -> float:
        fine, grouped = self
        return float(fine @ fine / (grouped @ grouped)) if grouped.any() else 1.0

    def __sub__(self, other: Ungrouping) -> Ungrouping:
        return Ungrouping(self.fine - other.fine, self.grouped - other.grouped)


@dataclass(frozen=True)
class Influence:
    """The parts of the error. With a first axis over the orders, it holds those of each order.

    Attributes:
        scores: Each cluster's part in the error, with the models held fixed.
        refits: How each cluster's score changes when other clusters train the models.
        loads: Where each cluster is a group with one action, its part in the estimate.
    """

    scores: Floats
    refits: Floats
    degrees_of_freedom: float
    floor: RareRewardFloor = field(default_factory=RareRewardFloor)
    ungrouping: Ungrouping = field(default_factory=Ungrouping)
    loads: Floats | None = None

    def __sub__(self, other: Influence) -> Influence:
        apart = Influence(
            scores=self.scores - other.scores,
            refits=self.refits - other.refits,
            degrees_of_freedom=min(self.degrees_of_freedom, other.degrees_of_freedom),
            floor=self.floor - other.floor,
            ungrouping=self.ungrouping - other.ungrouping,
        )
        if self.loads is None or other.loads is None:
            return apart
        return apart.resting_on(self.loads - other.loads)

    def resting_on(self, loads: Floats) -> Influence:
        freedom = group_degrees_of_freedom(loads) if loads.any() else self.degrees_of_freedom
        return replace(self, loads=loads, degrees_of_freedom=freedom)

    def mixed(self, weights: Floats) -> Influence:
        """The influence of a weighted sum of the orders."""
        return replace(self, scores=weights @ self.scores, refits=weights @ self.refits)

    @property
    def refit_variance(self) -> Floats:
        return np.asarray(np.sum(self.refits**2, axis=-1))

    @property
    def seen_variance(self) -> Floats:
        """The variance without the floor."""
        return np.asarray(
            np.sum(self.scores**2, axis=-1) * self.ungrouping.factor + self.refit_variance
        )

    @property
    def variance(self) -> Floats:
        return np.maximum(self.seen_variance, self.floor.variance)

    @property
    def std_error(self) -> float:
        return float(np.sqrt(self.variance))

    @property
    def vector(self) -> Floats:
        """A vector whose norm is the standard error. The product of two is a covariance."""
        parts = np.append(self.scores, self.refits)
        size = np.linalg.norm(parts)
        direction = parts / size if size else np.full(len(parts), len(parts) ** -0.5)
        return np.asarray(direction * self.std_error)
