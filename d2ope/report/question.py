"""What was asked and what was measured, in words for a reader who did not run it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from d2ope.core.results import Evaluation, Result
from d2ope.policies.composed import written
from d2ope.util.text import duration, joined


def question(evaluation: Evaluation) -> str:
    first = evaluation.results[0]
    if not evaluation.comparisons:
        columns = joined([first.reward, *evaluation.outcomes])
        return f"How much {columns} would {first.policy} bring?"
    baseline, more = evaluation.comparisons[0].baseline, "lower" if first.minimize else "more"
    harm = f", without harm in {joined(list(evaluation.outcomes), 'or')}" * bool(
        evaluation.outcomes
    )
    if len(evaluation.comparisons) > 1:
        most = "lowest" if first.minimize else "most"
        count = len(evaluation.results)
        return f"Which of {count} policies would bring the {most} {first.reward}{harm}?"
    candidate = evaluation.comparisons[0].policy
    return f"Would {candidate} bring {more} {first.reward} than {baseline}{harm}?"


def what_is_measured(evaluation: Evaluation) -> str:
    first = evaluation.results[0]
    sentences = [_meaning_of_a_value(first), f"It is in the units of that column{_better(first)}."]
    sentences += [
        f"The column {name} is measured in the same way{_better(found.results[0])}."
        for name, found in evaluation.outcomes.items()
    ]
    if evaluation.comparisons:
        baseline = evaluation.comparisons[0].baseline
        sentences.append(f"A lift is a policy's value less that of {baseline}.")
    for noise in {r.diagnostics["bandwidth"] for r in evaluation.results if _is_noisy(r)}:
        sentences.append(f"A new policy's action is taken with noise of about ±{noise:.3g}.")
    return " ".join(sentences)


def about_the_policies(evaluation: Evaluation) -> str:
    specs = evaluation.results[0].settings.get("policies", {})
    return " ".join(f"“{name}” {_described(entry)}." for name, entry in specs.items())


def _described(entry: str | Mapping[str, Any]) -> str:
    if isinstance(entry, str):
        return _in_words(entry)
    words = _in_words(entry["spec"])
    condition = entry.get("only_where")
    if condition == f"({entry['spec'].removeprefix('sql:')}) IS NOT NULL":
        words += ", and leaves things as logged where that gives no action"
    elif condition:
        words += f", but only where {condition}, and otherwise leaves things as logged"
    ranges = [
        f"{len(numbers)} values of {key} from {written(min(numbers))} to {written(max(numbers))}"
        for key, numbers in entry.get("vary", {}).items()
    ]
    return f"{words}. It was tried with {joined(ranges)}" if ranges else words


def _in_words(spec: str) -> str:
    kind, _, argument = (part.strip() for part in spec.partition(":"))
    return {
        "logged": "is the policy that made the log",
        "uniform": "picks an action at random",
        "constant": f"always takes the action {argument}",
        "sql": f"follows the rule {argument}",
        "column": f"takes the action in the column {argument}",
        "columns": f"draws its action by the chances in the columns {argument}",
    }.get(kind.lower(), f"is given by {spec}")


def about_the_log(result: Result) -> str:
    figures, dates = result.diagnostics, result.profile.dates
    if "transitions" not in figures:
        return ""
    rows, used = figures.get("rows", figures["transitions"]), figures["transitions"]
    episodes = figures.get("episodes", rows)
    words = f"{rows:,.0f} rows" + f" in {episodes:,.0f} episodes" * (episodes < rows)
    words += f", from {dates[0]} to {dates[1]}." if dates else ". No column gives their dates."
    words += f" {used:,.0f} of the rows were used." * (used < rows)
    if lost := figures.get("rows_without_next_state", 0):
        words += f" For {lost:,.0f} others, the log stops before it shows what followed."
    if (rest := rows - used - lost) > 0:
        words += f" Another {rest:,.0f} were set aside, as by a window, a lag or a note below."
    return words


def _meaning_of_a_value(result: Result) -> str:
    gamma, log = result.settings.get("gamma"), result.settings.get("log", {})
    has_reference = "reference" in result.settings
    if gamma is None:
        return f"A value is the expected discounted total of the column {result.reward}."
    if gamma == 0:
        among = "the reference's states" if has_reference else "cases like those in the log"
        return f"A value is the mean of the column {result.reward} for one decision, over {among}."
    episode = "one episode" + f" (one {log.get('episode')})" * _is_telling(log.get("episode"))
    begins = "in one of the reference's states" if has_reference else "as those in the log do"
    horizon = log.get("horizon")
    lasting = f", over its first {horizon} decisions{_in_time(horizon, result)}" if horizon else ""
    wait = result.profile.mean_wait
    pace = f" Its decisions are about {duration(wait)} apart." if wait else ""
    return (
        f"A value is the expected total of the column {result.reward} for {episode} that begins "
        f"{begins}{lasting}.{pace} {_discount(gamma, result)}"
    )


def _discount(gamma: float, result: Result) -> str:
    log, amounts = result.settings.get("log", {}), "costs" if result.minimize else "rewards"
    if gamma == 1:
        return f"Later {amounts} count in full."
    span = log.get("discount_per")
    if isinstance(span, float):
        span = f"{span:g} of {log.get('step', 'step')}"
    each, many = (f"span of {span}", "such spans") if span else ("decision", "decisions")
    words = f"With each {each} that passes, {amounts} count {gamma:g} times as much"
    if log.get("horizon") or gamma < 0.5:
        return f"{words}."
    ahead = 1 / (1 - gamma)
    in_time = "" if span else _in_time(ahead, result)
    return f"{words}, so the first {ahead:,.0f} or so {many}{in_time} matter most."


def _in_time(decisions: float, result: Result) -> str:
    wait = result.profile.mean_wait
    return f" (about {duration(decisions * wait)})" if wait else ""


def _is_telling(episode: str | None) -> bool:
    return episode is not None and "episode" not in episode.lower()


def _is_noisy(result: Result) -> bool:
    return "bandwidth" in result.diagnostics


def _better(result: Result) -> str:
    return f", and {'less' if result.minimize else 'more'} is better"
