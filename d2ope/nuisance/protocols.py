"""What a model of Q, ω or τ must offer. Implement one of these to bring your own.

A learner is fitted on the training folds of a `Sample`, and its model is then asked about chunks
of the held-out fold, some of which have start states and no rows. Fits run side by side on
threads, so `fit` must return a new model and leave the learner as it was.

Both ratios include the factor 1 / (1 - gamma): w = ω / (1 - gamma), and likewise for τ.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, Protocol

from d2ope.core.transitions import Sample
from d2ope.util.arrays import Floats


class QModel(Protocol):
    def values(self, sample: Sample) -> Floats:
        """Q(s, a), with a row for each of `sample.states` and a column for each action."""


class OmegaModel(Protocol):
    def weights(self, sample: Sample) -> Floats:
        """w(s, a) for each row: the target's discounted visits over the log's share of rows."""


class Towers(NamedTuple):
    """τ(x; x0) = u(x) · v(x0), at any width r.

    Attributes:
        u: Shape (rows, r), at each row's state and action.
        v: Likewise.
        v_mean: Shape (states, r): the mean of v(s, a) over the target's actions.
    """

    u: Floats
    v: Floats
    v_mean: Floats


class TauModel(Protocol):
    def towers(self, sample: Sample) -> Towers: ...


class QLearner(Protocol):
    def fit(self, sample: Sample, seed: int) -> QModel: ...


class OmegaLearner(Protocol):
    def fit(self, sample: Sample, seed: int) -> OmegaModel: ...


class TauLearner(Protocol):
    def fit(self, sample: Sample, seed: int) -> TauModel: ...


@dataclass(frozen=True)
class Learners:
    """A user's own learners. None keeps the default."""

    q: QLearner | None = None
    omega: OmegaLearner | None = None
    tau: TauLearner | None = None
