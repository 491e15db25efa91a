"""What a model of Q, ω or τ must offer. Implement one of these to bring your own.

A learner is fitted on the training folds of a `Sample`, and its model is then asked about chunks
of the held-out fold, some of which have start states and no rows. Fits run side by side on
threads, so `fit` must return a new model and leave the learner as it was.

The protocols at the end are optional. The default learners use them, and one of your own may.

Both ratios include the factor 1 / (1 - gamma): w = ω / (1 - gamma), and likewise for τ.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol, Self, runtime_checkable

from d2ope.core.transitions import Sample
from d2ope.nuisance.fit_diagnostics import FitDiagnostics
from d2ope.nuisance.moments import Moments, Parts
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


@runtime_checkable
class UsesBasis(Protocol):
    """A learner that asks for the fold's shared features, as `TrainingSample.basis`."""

    @property
    def uses_basis(self) -> bool: ...


@runtime_checkable
class MayIgnorePolicy(Protocol):
    """A learner of Q whose one fit can serve all policies that have the same actions."""

    def ignores_policy(self, sample: Sample) -> bool: ...


@runtime_checkable
class ReportsFit(Protocol):
    """A model that says how its own fit went. Without this it gets `FitDiagnostics()`."""

    @property
    def fit_diagnostics(self) -> FitDiagnostics: ...


@runtime_checkable
class Targetable(Protocol):
    """A model of Q that can be corrected once ω is known. Any other is used as it is."""

    def targeting(self, omega: OmegaModel) -> Callable[[Sample], tuple[Floats, Floats]] | None:
        """What to add to Q at each row, and to its mean over the target at each state."""


@runtime_checkable
class HasLinearPart(Protocol):
    """A model with a part that is solved from sums over every training row, after its fit."""

    def moments(self, sample: Sample, parts: Parts) -> Moments:
        """The sums over one chunk of the rows."""

    def solved(self, moments: Moments) -> Self: ...


def uses_basis(learner: object) -> bool:
    return isinstance(learner, UsesBasis) and learner.uses_basis


def reported_by(model: object) -> FitDiagnostics:
    return model.fit_diagnostics if isinstance(model, ReportsFit) else FitDiagnostics()
