"""Whether to ship a candidate, from its lift in the reward and in each other outcome."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from d2ope.core.results import Comparison, Evaluation, Result
from d2ope.diagnostics.verdict import PLAN
from d2ope.util.text import figure, joined

# In standard errors: chance passes it one time in twenty.
BEYOND_NOISE = 1.64
# By column, the reward first.
Lifts = Mapping[str, Comparison]


class Advice(NamedTuple):
    """`tone` is a verdict or a decision, and gives the colour."""

    tone: str
    text: str

    @property
    def is_go_ahead(self) -> bool:
        return self.tone in ("better", "no_worse")


def advice(every: Sequence[Evaluation], place: int) -> Advice:
    """What to do about the candidate at `place` among the comparisons."""
    lifts = {found.results[0].reward: found.comparisons[place] for found in every}
    return _against(lifts) or _if_endings_are_welcome(every, place) or _in_favour(lifts)


def _against(lifts: Lifts) -> Advice | None:
    main = next(iter(lifts.values()))
    name, baseline = main.policy, main.baseline
    is_doubted = any(lift.verdict != "ok" for lift in lifts.values())
    if _decided(lifts, "worse"):
        if is_doubted:
            return Advice("caution", f"{_harm(lifts)} The warnings could change this.")
        return Advice("worse", _harm(lifts))
    if _decided(lifts, "no_decision"):
        return Advice(
            "no_decision",
            f"Do not ship {name} on this evidence. Mend what the warnings name and run this again, "
            "or try it on a small share of live decisions.",
        )
    if unsettled := _decided(lifts, "cannot_tell"):
        return Advice(
            "cannot_tell",
            f"Keep {baseline} for now. The log cannot rule out that {name} does worse in "
            f"{joined(list(unsettled))}. Log more, as {PLAN} describes, or set a margin for the "
            "loss that you would accept.",
        )
    if is_doubted:
        return Advice(
            "caution",
            f"Do not ship {name} yet. It looks promising, but a check failed. Apply the "
            "remedy that each warning gives, and run this again.",
        )
    if not any(lift.estimate or lift.std_error for lift in lifts.values()):
        return Advice("ok", f"Keep {baseline}: on this log, {name} brings exactly the same.")
    return None


def _harm(lifts: Lifts) -> str:
    main, better = next(iter(lifts.values())), _decided(lifts, "better")
    harm = f"{_changes(_decided(lifts, 'worse'))}, which counts as worse"
    if not better:
        return f"Do not ship {main.policy}. Compared with {main.baseline}, it {harm}."
    words = (
        f"This is a trade-off. Compared with {main.baseline}, {main.policy} {_changes(better)}, "
        f"which counts as better. But it {harm}. Ship it only if the improvement in "
        f"{joined(list(better))} is worth that harm."
    )
    if unknown := list(_decided(lifts, "cannot_tell", "no_decision")):
        words += f" The log cannot tell what it does to {joined(unknown)}: count on no gain there."
    return words


def _if_endings_are_welcome(every: Sequence[Evaluation], place: int) -> Advice | None:
    """Where all that is measured is a cost, driving customers away looks like a saving."""
    main, lift = every[0], every[0].comparisons[place]
    if not all(_is_a_burden(found[lift.baseline]) for found in every):
        return None
    candidate, baseline = main[lift.policy], main[lift.baseline]
    shortening = _shortening(candidate, baseline)
    saving = -lift.estimate if baseline.minimize else lift.estimate
    if shortening * abs(baseline.estimate) <= max(saving / 2, BEYOND_NOISE * lift.std_error):
        return None
    return Advice(
        "caution",
        f"Ship {lift.policy} only if it is good that episodes end sooner. They hold about "
        f"{shortening:.0%} fewer decisions than under {lift.baseline}, and that is the main reason "
        f"why it does well in {baseline.reward}. If an ending is a loss, as when a customer "
        f"leaves, put that loss into {baseline.reward} or add revenue as an outcome, and run this "
        "again.",
    )


def _is_a_burden(result: Result) -> bool:
    """Whether an episode that ended at once would count as better."""
    return result.estimate > 0 if result.minimize else result.estimate < 0


def _shortening(candidate: Result, baseline: Result) -> float:
    """The share by which endings cut the discounted number of decisions."""
    own, usual = candidate.diagnostics, baseline.diagnostics
    if not own.get("terminations") or not usual.get("mean_weight"):
        return 0.0
    return 1 - own["mean_weight"] / usual["mean_weight"]


def _in_favour(lifts: Lifts) -> Advice:
    main = next(iter(lifts.values()))
    support = f"the evidence supports shipping {main.policy}"
    if main.decision == "no_worse":
        support = f"{main.policy} can replace {main.baseline}, though it is not shown to be better"
    if any(lift.decision == "no_worse" and lift.margin for lift in lifts.values()):
        support += ", given the margins that were set"
    weighed = joined(list(lifts))
    return Advice(main.decision, f"Go ahead: {support}. This weighs nothing but {weighed}.")


def _decided(lifts: Lifts, *decisions: str) -> Lifts:
    return {column: lift for column, lift in lifts.items() if lift.decision in decisions}


def _changes(lifts: Lifts) -> str:
    return joined(
        [
            f"{'raises' if lift.estimate > 0 else 'lowers'} {column} by "
            f"{figure(abs(lift.estimate), lift.std_error)}"
            for column, lift in lifts.items()
        ]
    )
