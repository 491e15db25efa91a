"""The learners that stand in wherever a user brings none."""

from __future__ import annotations

from typing import NamedTuple

from d2ope.nuisance.fqe import FittedQEvaluation
from d2ope.nuisance.omega import MinimaxOmega
from d2ope.nuisance.protocols import Learners, OmegaLearner, QLearner, TauLearner, uses_basis
from d2ope.nuisance.tau import MinimaxTau


class ChosenLearners(NamedTuple):
    """Attributes:
    pointwise_tau: For Q at single points, which needs the widest τ there is.
    """

    q: QLearner
    omega: OmegaLearner
    tau: TauLearner
    pointwise_tau: TauLearner

    @property
    def use_basis(self) -> bool:
        return any(map(uses_basis, self))


def with_defaults(given: Learners) -> ChosenLearners:
    return ChosenLearners(
        q=FittedQEvaluation() if given.q is None else given.q,
        omega=MinimaxOmega() if given.omega is None else given.omega,
        tau=MinimaxTau() if given.tau is None else given.tau,
        pointwise_tau=MinimaxTau(wide=True) if given.tau is None else given.tau,
    )
