"""From the lifts to one policy to use."""

from __future__ import annotations

from dataclasses import replace

from d2ope.core.results import Comparison, Evaluation, Result
from d2ope.decisions.advice import advice


def with_choice(evaluation: Evaluation) -> Evaluation:
    """Add `recommended` and `contenders`, which an earlier version's results also lack."""
    if not evaluation.results or evaluation.recommended is not None:
        return evaluation
    contenders = evaluation.contenders or _not_ruled_out(evaluation)
    return replace(
        evaluation,
        recommended=recommended(evaluation),
        contenders=tuple(one.policy for one in ranked(evaluation) if one.policy in contenders),
        outcomes={name: with_choice(found) for name, found in evaluation.outcomes.items()},
    )


def recommended(evaluation: Evaluation) -> str:
    """The candidate to ship whose gain is surest, or else the baseline."""
    lifts, every = evaluation.comparisons, [evaluation, *evaluation.outcomes.values()]
    to_ship = [lift for place, lift in enumerate(lifts) if advice(every, place).is_go_ahead]
    if to_ship:
        return max(to_ship, key=lambda lift: gain_between(lift, evaluation)[0]).policy
    return lifts[0].baseline if lifts else evaluation.results[0].policy


def ranked(evaluation: Evaluation) -> list[Result]:
    """The results from the best estimate down. Those that cannot be valued come last."""
    lifts = {one.policy: one for one in evaluation.comparisons}

    def place(result: Result) -> tuple[bool, float]:
        if (lift := lifts.get(result.policy)) is None:
            return False, 0.0
        return lift.verdict == "unreliable", lift.estimate if result.minimize else -lift.estimate

    return sorted(evaluation.results, key=place)


def gain_between(lift: Comparison, evaluation: Evaluation) -> tuple[float, float]:
    """The ends of the lift's interval, negated where less is better."""
    is_cost = evaluation.results[0].minimize
    return (-lift.upper, -lift.lower) if is_cost else (lift.lower, lift.upper)


def _not_ruled_out(evaluation: Evaluation) -> tuple[str, ...]:
    """The contenders, by the lifts over the baseline alone. This errs towards too many."""
    trusted = [one for one in evaluation.comparisons if one.verdict != "unreliable"]
    gains = {one.policy: gain_between(one, evaluation) for one in trusted}
    gains |= {one.baseline: (0.0, 0.0) for one in trusted}
    assured = max((lower for lower, _ in gains.values()), default=0.0)
    beaten = {name for name, (_, upper) in gains.items() if upper < assured}
    return tuple(one.policy for one in evaluation.results if one.policy not in beaten)
