"""The checks that need no policy, run together."""

from __future__ import annotations

from collections.abc import Iterator

from d2ope.core.audit import Excerpt, SampledDecisions
from d2ope.core.transitions import Transitions
from d2ope.diagnostics.fixed_reward import fixed_reward
from d2ope.diagnostics.forecast import changing_effects
from d2ope.diagnostics.group_arms import unnamed_groups
from d2ope.diagnostics.left_out import left_out_rows, unseen_at_endings
from d2ope.diagnostics.repeats import copied_rows, outcome_on_every_row, rows_by_action
from d2ope.diagnostics.resets import next_states_after_reset
from d2ope.diagnostics.suspicions import Suspicion
from d2ope.diagnostics.unused_causes import unused_causes


def suspicions_of(
    log: Transitions, decisions: SampledDecisions | None, excerpt: Excerpt | None, reward: str
) -> tuple[Suspicion, ...]:
    of_decisions = () if decisions is None else _of_decisions(log, decisions, reward)
    return (*of_decisions, *(() if excerpt is None else _of_excerpt(excerpt, reward)))


def _of_decisions(
    log: Transitions, decisions: SampledDecisions, reward: str
) -> Iterator[Suspicion]:
    if log.gamma == 0:
        yield from fixed_reward(decisions, reward)
    else:
        yield from left_out_rows(decisions, reward, log.actions)
        yield from unseen_at_endings(decisions, reward)
        yield from changing_effects(log, decisions, reward)


def _of_excerpt(excerpt: Excerpt, reward: str) -> Iterator[Suspicion]:
    if excerpt.log.gamma > 0:
        yield from outcome_on_every_row(excerpt, reward)
        yield from next_states_after_reset(excerpt)
    # With counts, the rows are copies by design.
    elif excerpt.log.count is None:
        if copies := list(copied_rows(excerpt, reward)):
            # Copies would also pass for rows that the action made, and for groups.
            yield from copies
            return
        yield from rows_by_action(excerpt, reward)
    yield from unnamed_groups(excerpt, reward)
    yield from unused_causes(excerpt, reward)
