"""`d2ope.plan`: how to log, so that the next log can decide."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from d2ope.api.valuing import OPTIONS, Policy, Table
from d2ope.core.labels import LOGGED
from d2ope.policies.composed import candidates

if TYPE_CHECKING:
    from d2ope.core.plan import Plan

# A plan reads the default models' weights at actions that were not taken.
LEARNERS = ("q", "omega", "tau")


def plan(
    log: Table,
    policies: Mapping[str, Policy],
    state: str | Sequence[str],
    gamma: float,
    *,
    lift: float | None = None,
    chance: float = 0.5,
    baseline: str | None = None,
    **options: Any,
) -> Plan:
    """Say how to log, and for how long, so that the next log can decide between two policies.

    Args:
        policies: The candidate and the baseline, as for `compare`.
        lift: The smallest true lift that is worth finding, in the value's units. It must be given.
        chance: That of following the candidate, in a decision where the two differ.
        baseline: A name in `policies`. By default the `logged` policy, or else the first.
        options: Any keyword of `evaluate`, except for the learners.

    Raises:
        InputError: The log, a policy or a setting cannot be used.
    """
    from d2ope.api.keywords import Keywords, check_policies
    from d2ope.decisions.planning.goal import Goal, check_pair
    from d2ope.decisions.planning.next_log import unused_name

    defaults = {name: value for name, value in OPTIONS.items() if name not in LEARNERS}
    asked = Keywords.checked(defaults, options, {"state": state, "baseline": baseline})
    goal = Goal.checked(lift, chance, minimizes=bool(asked.comparing.minimize))
    check_policies(policies)
    check_pair(names := candidates(policies))
    asked.comparing.check(names)
    with_logged = {**policies, unused_name(LOGGED, [*names, *policies]): LOGGED}
    with asked.problem(log, with_logged, gamma) as problem:
        from d2ope.pipeline.planning import plan_in_threads

        return plan_in_threads(
            problem, goal, asked.settings, baseline=baseline, workers=asked.workers
        )
