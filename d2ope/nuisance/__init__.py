"""Q, ω and τ: the protocols for a learner of your own. The default learners are internal."""

from d2ope.nuisance.protocols import (
    OmegaLearner,
    OmegaModel,
    QLearner,
    QModel,
    TauLearner,
    TauModel,
    Towers,
)

__all__ = [
    "OmegaLearner",
    "OmegaModel",
    "QLearner",
    "QModel",
    "TauLearner",
    "TauModel",
    "Towers",
]
