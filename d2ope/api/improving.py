"""`d2ope.improve`: a short rule that does better than the policy that made the log."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from numbers import Integral
from typing import TYPE_CHECKING, Any

from d2ope.api.valuing import OPTIONS, Table
from d2ope.errors import InputError

if TYPE_CHECKING:
    from d2ope.core.improvement import Improvement

MOST_DEPTH = 6
REFUSED = {
    "bandwidth": (
        "`improve` chooses among discrete actions, so it cannot take `bandwidth`. Group the action "
        "into a few levels. Or write a rule for the amount, and tune it with d2ope.policies.vary."
    ),
    "planned_transitions": (
        "`improve` may find another rule at each look, so it cannot take `planned_transitions`. "
        "Learn the rule once, and follow its `policy` on new rows with d2ope.compare."
    ),
    "q_at": "`improve` does not take `q_at`. Give its `policy` to d2ope.evaluate.",
    "row_by_row": "`improve` is given no policy, so leave out `row_by_row`.",
}


def improve(
    log: Table,
    state: str | Sequence[str],
    gamma: float,
    depth: int = 3,
    *,
    margin: float | Mapping[str, float] = 0.0,
    **options: Any,
) -> Improvement:
    """Learn a rule of a few lines from half of the log, and value it on the other half.

    The rule takes only actions that are on offer and that the log supports. Where no gain is
    clear, it leaves things as logged.

    Args:
        depth: How many questions the rule may ask of a state, from 0 to 6. It then has at most
            2 ** depth lines.
        margin: As for `compare`.
        options: Any keyword of `evaluate` but `bandwidth`, `planned_transitions`, `q_at` and
            `row_by_row`. `seed` also fixes the halves.

    Raises:
        InputError: The log or a setting cannot be used.
    """
    return improve_with(log, gamma, depth, {"state": state, "margin": margin}, options)


def improve_with(
    log: Table,
    gamma: float,
    depth: object,
    own: Mapping[str, Any],
    options: Mapping[str, Any],
    on_progress: Callable[[int, int], None] | None = None,
) -> Improvement:
    """`own` and `options` are as for `Keywords.checked`."""
    from d2ope.api.keywords import Keywords

    for name, reason in REFUSED.items():
        if options.get(name) is not None and options[name] is not OPTIONS[name]:
            raise InputError(reason)
    if (
        isinstance(depth, bool)
        or not isinstance(depth, Integral)
        or not 0 <= int(depth) <= MOST_DEPTH
    ):
        raise InputError(f"`depth` is {depth!r}: it should be a whole number, 0 to {MOST_DEPTH}.")
    asked = Keywords.checked(OPTIONS, options, own)
    with asked.opened(log, gamma) as opened:
        from d2ope.pipeline.improving import learn_and_value

        terms = asked.settings, asked.learners, asked.comparing
        return learn_and_value(opened, int(depth), *terms, asked.workers, on_progress)
