"""Q, ω and τ: the protocols, and in the modules beside them the default learners."""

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
