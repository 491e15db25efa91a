"""The checks that need no policy, run together."""

from __future__ import annotations

from d2ope.core.audit import SampledDecisions
from d2ope.core.transitions import Transitions
from d2ope.diagnostics.fixed_reward import fixed_reward
from d2ope.diagnostics.left_out import left_out_rows, unseen_at_endings
from d2ope.diagnostics.suspicions import Suspicion


def suspicions_of(
    log: Transitions, decisions: SampledDecisions | None, reward: str
) -> tuple[Suspicion, ...]:
    if decisions is None:
        return ()
    if log.gamma == 0:
        return tuple(fixed_reward(decisions, reward))
    return (*left_out_rows(decisions, reward, log.actions), *unseen_at_endings(decisions, reward))
