"""A fold's training rows, with the work on them that its learners can share."""

from __future__ import annotations

from dataclasses import dataclass, field, fields

from d2ope.core.transitions import Sample
from d2ope.nuisance.features.basis import Basis, BasisLearner
from d2ope.nuisance.propensities.behaviour import LoggingPolicyLearner
from d2ope.nuisance.propensities.ratios import recalibrated
from d2ope.nuisance.protocols import OmegaModel


@dataclass(frozen=True)
class TrainingSample(Sample):
    """What the pipeline hands to every learner. To a learner that needs no more, it is a `Sample`.

    Attributes:
        basis: The fold's features, if any learner has `uses_basis` set.
        omega: The fold's ω, once it is fitted.
    """

    basis: Basis | None = field(default=None, kw_only=True)
    omega: OmegaModel | None = field(default=None, kw_only=True)

    @classmethod
    def sharing(
        cls, sample: Sample, basis: Basis | None, omega: OmegaModel | None = None
    ) -> TrainingSample:
        own = {one.name: getattr(sample, one.name) for one in fields(Sample)}
        return cls(**own, basis=basis, omega=omega)


def basis_for(sample: Sample, seed: int) -> Basis:
    """The basis that came with the sample, or else one learned from it."""
    if isinstance(sample, TrainingSample) and sample.basis is not None:
        return sample.basis
    logging_policy = LoggingPolicyLearner().fit(sample, seed + 1)
    return recalibrated(BasisLearner().fit(sample, logging_policy, seed), sample)
