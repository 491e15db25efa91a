"""The stages' names. Each stage is a pure function, so it can run on any thread or worker."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from d2ope.pipeline import extras, fits, passes, verdicts

# The slow stages, whose results are worth keeping in case the run is killed.
FITS = frozenset({fits.learn_features, fits.fit_q, fits.fit_omega, fits.fit_tau})
# The graph in the Prefect UI drops Greek letters.
STAGES: dict[Callable[..., Any], str] = {
    fits.model_missing_rewards: "model missing rewards",
    fits.learn_features: "learn features",
    verdicts.check_assumptions: "check assumptions",
    fits.fit_q: "fit Q",
    fits.fit_omega: "fit omega",
    fits.fit_tau: "fit tau",
    verdicts.check_reach: "check reach",
    passes.sum_moments: "sum moments",
    fits.assemble: "assemble models",
    passes.sum_blocks: "sum blocks",
    passes.add_up: "add up",
    verdicts.debias: "debias",
    extras.add_baselines: "add baselines",
    extras.correct_q: "correct Q",
    extras.add_q_values: "add intervals for Q",
    verdicts.compare: "compare",
}
