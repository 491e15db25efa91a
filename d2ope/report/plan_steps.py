"""A plan's instructions. A log that follows them to the letter needs no further work."""

from __future__ import annotations

from collections.abc import Iterator

from d2ope.core.plan import Plan
from d2ope.decisions.planning.next_log import HEADS, TAILS
from d2ope.report.commands import Call, specs_of, usable_path
from d2ope.util.text import duration

NEXT_LOG = "next_log"
SECONDS_A_DAY = 86_400


def steps(plan: Plan) -> list[str]:
    flipping = _coin_as_action(plan) if plan.coin.is_action else _real_action(plan)
    return [*flipping, _how_long(plan), _reading(plan)]


def commands(plan: Plan) -> dict[str, str]:
    """What reads the next log: in "python", and in a "shell" unless a policy is code."""
    keywords = dict(plan.next_compare)
    specs = keywords.pop("policies", None) or specs_of(plan.settings, [plan.policy, plan.baseline])
    if "reference" in keywords:
        keywords["reference"] = usable_path(keywords["reference"])
    found = {
        "python": Call(None, specs, keywords).in_python("compare", NEXT_LOG),
        "shell": Call(f"{NEXT_LOG}.parquet", specs, keywords).in_shell("evaluate"),
    }
    return {kind: command for kind, command in found.items() if command}


def _real_action(plan: Plan) -> Iterator[str]:
    new, old, column = plan.policy, plan.baseline, plan.coin.columns["propensity"]
    record = "Record every decision in the same columns as now, with the action that was taken."
    if plan.coin.follows_draws:
        yield (
            f"In every decision, flip a fresh coin. With the chance {plan.chance:g}, let {new} "
            f"choose the action, and otherwise let {old}. Add no other exploration."
        )
        yield (
            f"{record} In {column!r}, put {plan.chance:g} times the probability that {new} gave "
            f"that action, plus {1 - plan.chance:g} times the probability that {old} gave it."
        )
    else:
        yield f"In every decision, work out what {new} would do, and what {old} would do."
        yield f"{_flip(plan)} Add no other exploration."
        yield f"{record} {_propensity(plan)}"


def _coin_as_action(plan: Plan) -> Iterator[str]:
    new, old, columns = plan.policy, plan.baseline, plan.coin.columns
    finding = f"In every decision, work out what {new} would do, and what {old} would do."
    if "bandwidth" in plan.settings["log"]:
        finding += " Add no noise to a policy's number."
    finding += (
        " Wherever a policy leaves things as logged, its action is the one that would have been "
        "taken as usual, with any exploration that there is today."
    )
    yield finding + " A policy that is random makes a draw of its own." * plan.coin.follows_draws
    yield _flip(plan)
    record = (
        "Record every decision in the same columns as now, and in these. In "
        f"{columns['differ']!r}, put true where the two differed, and false elsewhere. In "
        f"{columns['coin']!r}, put {HEADS!r} where the coin chose {new}, and {TAILS!r} in all "
        f"other rows. {_propensity(plan)}"
    )
    if plan.settings["gamma"]:
        record += f" If the state has next_ columns, add 'next_{columns['differ']}' to them."
    if "reference" in plan.settings:
        record += f" Work out {columns['differ']!r} for each row of the reference too."
    yield record


def _flip(plan: Plan) -> str:
    return (
        "Where they agree, do that. Where they differ, flip a fresh coin each time: follow "
        f"{plan.policy} with the chance {plan.chance:g}, and otherwise {plan.baseline}."
    )


def _propensity(plan: Plan) -> str:
    sides = (
        f"{plan.chance:g} where the coin chose {plan.policy}, {1 - plan.chance:g} where it chose"
    )
    sides = "0.5 where the coin was flipped" if plan.chance == 0.5 else f"{sides} {plan.baseline}"
    return f"In {plan.coin.columns['propensity']!r}, put {sides}, and 1 where they agreed."


def _how_long(plan: Plan) -> str:
    words = f"Log {plan.transitions:,} decisions"
    if plan.settings["gamma"]:
        words = (
            f"Log {plan.transitions:,} transitions, which is about {plan.ways[0].episodes:,} new "
            "episodes, each followed for as long as in the present log"
        )
    words += f", over at least {plan.units:,} units." if plan.units else "."
    if plan.settings["log"].get("weight"):
        words += " That counts the rows that are kept, if they are sampled as they are now."
    if plan.days is None:
        return f"{words} To see how many days that takes, name a column of dates as `time`."
    words += f" At the pace of this log's later half, that takes {in_days(plan.days)}."
    if plan.waiting_days:
        waits = ["episodes to play out"] * bool(plan.settings["gamma"]) + ["rewards to be complete"]
        words += (
            f" It includes {in_days(plan.waiting_days)} at the end, for the last "
            f"{' and their '.join(waits)}. Go on in the same way until then."
        )
    return words


def _reading(plan: Plan) -> str:
    words = "Read the new rows alone, with the call below."
    if "reference" in plan.settings and "reference" not in plan.next_compare:
        words += " Add the `reference` to it."
    if "planned_transitions" not in plan.next_compare:
        words += " Look once, at the end."
    if plan.coin.is_action:
        words += " The coin is the action there. Do not use `logged`: it would mean the mixture."
    return words


def in_days(days: float) -> str:
    return f"{days:,.0f} days" if days >= 1.9 else duration(days * SECONDS_A_DAY)
