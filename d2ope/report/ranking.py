"""The policies in order, what each would change, and where its lift comes from."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

from d2ope.core.results import Evaluation, Part, Result
from d2ope.decisions.changes import MOST_CHANGES
from d2ope.decisions.choosing import ranked
from d2ope.decisions.decision import decide
from d2ope.report import grids
from d2ope.report.answer import featured, reservation
from d2ope.report.grids import Grid, Notice, Span
from d2ope.util.text import figure

# How many policies get a row in the first tables, and how many a picture or a table of their own.
IN_TABLES, IN_DETAIL = 8, 5
CHANGES_SHOWN = 4


def shortlist(evaluation: Evaluation, most: int = IN_TABLES) -> Evaluation:
    """The evaluation with only the baseline, the recommended policy and the leaders."""
    if len(evaluation.results) <= most or not evaluation.comparisons:
        return evaluation
    lift = evaluation.comparisons[featured(evaluation)]
    wanted = dict.fromkeys([lift.baseline, lift.policy, *(r.policy for r in ranked(evaluation))])
    return _only(evaluation, list(wanted)[:most])


def _only(evaluation: Evaluation, names: Collection[str]) -> Evaluation:
    lists = ("results", "comparisons", "segment_comparisons", "changes", "parts")
    return replace(
        evaluation,
        outcomes={name: _only(found, names) for name, found in evaluation.outcomes.items()},
        **{
            name: tuple(one for one in getattr(evaluation, name) if one.policy in names)  # type: ignore[arg-type]
            for name in lists
        },
    )


def history_of_leaders(
    history: Sequence[Mapping[str, Any]], evaluation: Evaluation
) -> list[Mapping[str, Any]]:
    leaders = shortlist(evaluation, IN_DETAIL)
    return [row for row in history if row["policy"] in leaders or row["policy"] not in evaluation]


def ranking(evaluation: Evaluation) -> Grid:
    if not evaluation.comparisons:
        return grids.EMPTY
    shown, first = shortlist(evaluation), evaluation.results[0]
    grid = _ranked(shown, f"Ranking: the lift in {first.reward} over “{_baseline(evaluation)}”")
    note = "Less is better. " * first.minimize
    if len(evaluation.comparisons) > 1:
        note += "The intervals all hold at once, so they also hold for whichever policy is picked. "
    note += "A contender is one that the log cannot rule out as the best."
    if left_out := len(evaluation.results) - len(shown.results):
        note += f" {left_out} more are not shown here."
    return replace(grid, note=note)


def with_true_lifts(grid: Grid, evaluation: Evaluation, true_values: Mapping[str, float]) -> Grid:
    """The ranking with one more column, for a simulated log."""
    usual, at = true_values[_baseline(evaluation)], grid.headings.index("lift") + 2
    errors = {lift.policy: lift.std_error for lift in evaluation.comparisons}
    truths = [
        figure(true_values[name] - usual, errors[name], signed=True) if name in errors else ""
        for name, *_ in grid.rows
    ]
    return replace(
        grid,
        headings=[*grid.headings[:at], "true lift", *grid.headings[at:]],
        rows=[[*row[:at], truth, *row[at:]] for row, truth in zip(grid.rows, truths, strict=True)],
    )


def everyone(evaluation: Evaluation) -> Grid:
    """Nothing, unless the ranking has left some out."""
    if shortlist(evaluation) is evaluation:
        return grids.EMPTY
    grid = _ranked(evaluation, f"All {len(evaluation.results)} policies")
    codes = [_doubts(evaluation, result) for result in ranked(evaluation)]
    if not any(codes):
        return grid
    rows = [[*row, own] for row, own in zip(grid.rows, codes, strict=True)]
    return replace(grid, headings=[*grid.headings, "warnings"], rows=rows)


def _doubts(evaluation: Evaluation, result: Result) -> str:
    """The codes of its warnings, or else what is wrong with its lift."""
    sides = {result.policy, _baseline(evaluation)}
    of_lift = (one.warning for one in evaluation.pairs if {one.policy, one.baseline} == sides)
    codes = ", ".join(one.code for one in result.findings if one.severity != "ok")
    return codes or next(of_lift, None) or ""


def _ranked(evaluation: Evaluation, title: str) -> Grid:
    lifts, rows, spans = grids.lifts(evaluation), [], []
    places = {lift.policy: at for at, lift in enumerate(evaluation.comparisons)}
    for result in ranked(evaluation):
        name, at = result.policy, places.get(result.policy)
        lift, ends, relative, decision = (
            ["0", "", "", "baseline"] if at is None else lifts.rows[at][1:]
        )
        rows.append(
            [name, _standing(evaluation, result), lift, ends, relative.split(" ")[0], decision]
        )
        spans.append(Span(0, 0, 0, "aside") if at is None else lifts.spans[at])
    headings = ["policy", "standing", *lifts.headings[1:]]
    return Grid(
        title, headings, rows, spans=spans, marks=lifts.marks, highlight=evaluation.recommended
    )


def _standing(evaluation: Evaluation, result: Result) -> str:
    name = result.policy
    if name == evaluation.recommended:
        return "recommended"
    is_candidate = name != _baseline(evaluation)
    if is_candidate and evaluation.lift(name).verdict == "unreliable":
        return "unknown"
    words = ["contender"] * (name in evaluation.contenders)
    if is_candidate and evaluation.lift(name).verdict == "ok":
        words.append(reservation(evaluation, name).removeprefix("it "))
    return ", but ".join(filter(None, words))


def _baseline(evaluation: Evaluation) -> str:
    return evaluation.comparisons[0].baseline


def notices(evaluation: Evaluation) -> list[Notice]:
    """The shortlist's warnings, with each doubt about a lift that the page's top leaves out."""
    shown = shortlist(evaluation)
    of_lifts = [
        Notice(lift.verdict, lift.policy, lift.message, "comparison")
        for found in (shown, *shown.outcomes.values())
        for place, lift in enumerate(found.comparisons)
        if lift.verdict not in ("ok", found[lift.policy].verdict, found[lift.baseline].verdict)
        and place != featured(shown)
    ]
    order = list(grids.SEVERITIES.values())
    return sorted([*grids.notices(shown), *of_lifts], key=lambda one: order.index(one.severity))


def changes(evaluation: Evaluation) -> Grid:
    shown, rows = shortlist(evaluation), []
    for result in ranked(shown) if shown.changes else ():
        if own := [one for one in shown.changes if one.policy == result.policy]:
            total = "over " * (len(own) == MOST_CHANGES) + _share(sum(one.share for one in own))
            chief = "; ".join(
                f"{one.from_action} → {one.to_action} ({_share(one.share)})"
                for one in own[:CHANGES_SHOWN]
            )
            rows.append([result.policy, total, chief + "; …" * (len(own) > CHANGES_SHOWN)])
    note = "The share of the log's decisions in which each policy departs from the baseline."
    return Grid("What changes", ["policy", "changed", "from → to"], rows, note)


def parts(evaluation: Evaluation) -> list[Grid]:
    shown = shortlist(evaluation, IN_DETAIL)
    own = [_parts_of(shown, result) for result in ranked(shown)] if shown.parts else []
    return [*filter(None, own), *grids.of_outcomes(shown, parts)]


def _parts_of(evaluation: Evaluation, result: Result) -> Grid:
    own = [part for part in evaluation.parts if part.policy == result.policy]
    if not own:
        return grids.EMPTY
    whole = evaluation.lift(result.policy)
    rest = whole.estimate - sum(part.estimate for part in own)
    rows = [
        [one.group, _share(one.share), *grids.figures(one, whole.std_error, True), one.verdict]
        for one in own
    ]
    rows.append(["the remainder", "", figure(rest, whole.std_error, signed=True), "", ""])
    rows.append(["in all", "", *grids.figures(whole, whole.std_error, True), whole.verdict])
    spans = [Span(p.estimate, p.lower, p.upper, _tone(p, result.minimize)) for p in own]
    spans += [
        Span(rest, rest, rest, "aside"),
        Span(whole.estimate, whole.lower, whole.upper, grids.tone_of(whole)),
    ]
    note = (
        f"The lift if it acted only in that group, and “{whole.baseline}” in the others. A change "
        "in one group can move cases into another, and each part has its own noise, so they may "
        "leave a remainder."
    )
    if doubted := next((part for part in own if part.warning), None):
        note += f" For {doubted.group}: {doubted.warning}"
    headings = ["group", "decisions", "lift", f"{100 * result.level:g}% interval", "verdict"]
    return Grid(f"Where “{result.policy}” gains and loses", headings, rows, note, spans, [0.0])


def _tone(part: Part, minimize: bool) -> str:
    if part.verdict != "ok":
        return part.verdict
    ends = (-part.upper, -part.lower) if minimize else (part.lower, part.upper)
    decision = decide(*ends, 0.0, "ok")
    return decision if decision in ("better", "worse") else "aside"


def _share(share: float) -> str:
    return "under 0.1%" if share < 0.001 else f"{share:.1%}"


def after_the_lead(evaluation: Evaluation) -> list[Grid]:
    """What every form of the report shows below its warnings."""
    values = grids.intervals(shortlist(evaluation))
    return [*filter(None, [changes(evaluation)]), *parts(evaluation), *values]
