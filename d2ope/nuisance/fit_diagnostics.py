"""What a fitted model says of its own fit."""

from __future__ import annotations

from typing import NamedTuple


class FitDiagnostics(NamedTuple):
    """A model gives these as its attribute `fit_diagnostics`. One that does not has the defaults.

    Attributes:
        q_unsettled: How far, in the reward's units, Q's last round moved the estimate, if the
            rounds ran out while the fit was still improving.
        propensity_misfit: The held-out log loss for each row that π removes from an estimated b.
        propensity_lean: How much of π's preferences that b would take on if let, in logits.
        exact_weights: Whether w is known, and was not learned.
        balances_basis: Whether the model is an `omega.OmegaOnBasis`.
    """

    q_unsettled: float = 0.0
    propensity_misfit: float = 0.0
    propensity_lean: float = 0.0
    exact_weights: bool = False
    balances_basis: bool = False


def combined(q: FitDiagnostics, omega: FitDiagnostics) -> FitDiagnostics:
    """Under exact weights no error in Q can bias the estimate, so Q's figures do not count."""
    if omega.exact_weights:
        return omega
    return omega._replace(q_unsettled=q.q_unsettled)
