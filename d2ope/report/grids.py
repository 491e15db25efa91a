"""An evaluation as tables of plain text. The terminal, the page and the artifacts show these."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, tzinfo
from typing import Any, NamedTuple, TypeAlias

from d2ope.core.results import (
    Comparison,
    Estimate,
    Evaluation,
    Finding,
    Part,
    QValue,
    Result,
    SegmentValue,
)
from d2ope.util.text import figure, percent

Interval: TypeAlias = Estimate | Result | Comparison | SegmentValue | QValue | Part

# Columns of words, which line up on the left. The others hold numbers.
WORDS = {"job", "as of", "alerts", "policy", "baseline", "segment", "action", "estimator"}
WORDS |= {"verdict", "decision", "standing", "group", "from → to", "warnings", "where"}
SEVERITIES = {"unreliable": "unreliable", "caution": "caution", "ok": "note"}
ORDERS_SHOWN = 4
BOUND_NOTE = "finite_sample bounds the sampling error given the fitted models, and not their bias."


class Span(NamedTuple):
    """An interval to draw. `tone` is a verdict or a decision."""

    estimate: float
    lower: float
    upper: float
    tone: str


@dataclass(frozen=True)
class Grid:
    """A table of text, with what to draw beside it.

    Attributes:
        spans: Nothing, or an interval for each row.
        marks: Values to draw a line at, such as a lift of 0.
        bars: Nothing, or for each row the shares to draw, in the order of its last cells.
        highlight: The first cell of a row that should stand out.
    """

    title: str
    headings: Sequence[str]
    rows: Sequence[Sequence[str]]
    note: str = ""
    spans: Sequence[Span] = ()
    marks: Sequence[float] = ()
    bars: Sequence[Sequence[float]] = ()
    highlight: str | None = None

    def __bool__(self) -> bool:
        return bool(self.rows)


EMPTY = Grid("", (), ())


class Notice(NamedTuple):
    """`severity` is "unreliable", "caution" or "note". `code` is what the manual lists it under."""

    severity: str
    who: str
    message: str
    code: str


def intervals(evaluation: Evaluation) -> list[Grid]:
    """The reward's own lifts are in the ranking."""

    def own(found: Evaluation) -> list[Grid]:
        return [values(found), lifts(found, by_segment=True), segments(found)]

    others = of_outcomes(evaluation, lambda found: [lifts(found), *own(found)])
    return [*filter(None, own(evaluation)), *others]


def of_outcomes(
    evaluation: Evaluation, grids: Callable[[Evaluation], Iterable[Grid]]
) -> list[Grid]:
    return [
        replace(grid, title=f"{grid.title}, in {name}")
        for name, found in evaluation.outcomes.items()
        for grid in filter(None, grids(found))
    ]


def behind_the_answer(evaluation: Evaluation) -> list[Grid]:
    """The tables that an analyst reads after the answer."""
    return list(filter(None, (grid(evaluation) for grid in (overlap, by_order, other_estimators))))


def actions(evaluation: Evaluation) -> Grid:
    """An action that the log lacks is listed only by the policies that take it."""
    shares = {r.policy: r.profile.actions for r in evaluation.results if r.profile.actions}
    logged = {one.action: one.logged for own in shares.values() for one in own}
    taken = [{one.action: one.policy for one in own} for own in shares.values()]
    bars = [[share, *(own.get(action, 0.0) for own in taken)] for action, share in logged.items()]
    return Grid(
        "Overlap: how often each action is taken",
        ["action", "the log", *shares],
        [[action, *(f"{x:.1%}" for x in row)] for action, row in zip(logged, bars, strict=True)],
        "These are overall shares. An action can be common overall, yet missing from the log in "
        "just the cases where a policy takes it. A warning then says so.",
        bars=bars,
    )


def values(evaluation: Evaluation, true_values: Mapping[str, float] | None = None) -> Grid:
    results = evaluation.results
    truth = ["true value"] if true_values else []
    rows = [
        [
            result.policy,
            *figures(result, result.std_error),
            *([figure(true_values[result.policy], result.std_error)] if true_values else []),
            *(figure(result.std_error, result.std_error), str(result.order), result.verdict),
        ]
        for result in results
    ]
    headings = ["policy", *_headings(evaluation), *truth, "std error", "order", "verdict"]
    note = f"What each policy would bring in {results[0].reward}."
    note += " Less is better." * results[0].minimize
    return Grid("Value", headings, rows, note, [_span(r, r.verdict) for r in results])


def lifts(evaluation: Evaluation, by_segment: bool = False) -> Grid:
    found = evaluation.segment_comparisons if by_segment else evaluation.comparisons
    if not found:
        return EMPTY
    rows = [
        [
            *([one.policy, one.segment] if one.segment else [one.policy]),
            *figures(one, one.std_error, signed=True),
            *(_relative(one), decision_of(one)),
        ]
        for one in found
    ]
    names = ["policy", "segment"] if by_segment else ["policy"]
    return Grid(
        title=f"Lift over {found[0].baseline}" + ", by segment" * by_segment,
        headings=[*names, "lift", _headings(evaluation)[1], "relative", "decision"],
        rows=rows,
        note="These intervals all hold at once." * (len(found) > 1),
        spans=[_span(one, tone_of(one)) for one in found],
        marks=sorted({0.0, found[0].margin * (1 if evaluation.results[0].minimize else -1)}),
    )


def segments(evaluation: Evaluation) -> Grid:
    found = [(result, part) for result in evaluation.results for part in result.segments]
    rows = [
        [
            result.policy,
            part.segment,
            *figures(part, part.std_error),
            f"{part.starts:,}",
            part.verdict,
        ]
        for result, part in found
    ]
    headings = ["policy", "segment", *_headings(evaluation), "starts", "verdict"]
    note = "A policy's intervals all hold at once."
    return Grid("Value by segment", headings, rows, note, [_span(p, p.verdict) for _, p in found])


def q_values(evaluation: Evaluation) -> Grid:
    rows = [
        [
            *(result.policy, str(q.row), "" if q.action is None else str(q.action)),
            *(*figures(q, q.std_error), q.verdict),
        ]
        for result in evaluation.results
        for q in result.q_values
    ]
    headings = ["policy", "row", "action", *_headings(evaluation), "verdict"]
    return Grid("Q at the rows of q_at", headings, rows, "Each interval holds on its own.")


def other_estimators(evaluation: Evaluation) -> Grid:
    """FQE comes with every result, so alone it is not shown."""
    found = [(r, e) for r in evaluation.results for e in r.estimates if e.estimator != "debiased"]
    rows = [
        [
            result.policy,
            other.estimator + (f", order {other.order}" if other.order else ""),
            *figures(other, result.std_error),
        ]
        for result, other in found
    ]
    return Grid(
        "Other estimators",
        ["policy", "estimator", *_headings(evaluation)],
        rows if any(other.estimator != "fqe" for _, other in found) else [],
        BOUND_NOTE * any(result.bound is not None for result in evaluation.results),
    )


def by_order(evaluation: Evaluation) -> Grid:
    rows, spans = [], []
    for result in evaluation.results:
        rows.append([result.policy, "Q alone", figure(result.fqe, result.std_error), ""])
        spans.append(Span(result.fqe, result.fqe, result.fqe, "aside"))
        for order, found in result.by_order.items():
            if order <= max(ORDERS_SHOWN, result.order):
                rows.append([result.policy, f"order {order}", *figures(found, result.std_error)])
                spans.append(_span(found, "aside"))
        rows.append([result.policy, "reported", *figures(result, result.std_error)])
        spans.append(_span(result, result.verdict))
    note = (
        "The estimate starts from a model of the rewards (Q alone). Each order corrects it for "
        "more bias, and adds some noise. The reported figure is a mean of orders that agree, in "
        "which the noisy ones count for less."
    )
    return Grid(
        "Estimate by order", ["policy", "estimator", *_headings(evaluation)], rows, note, spans
    )


def overlap(evaluation: Evaluation) -> Grid:
    shown = {
        "transitions": ("transitions", ",.0f"),
        "effective_rows": ("effective rows", ",.0f"),
        "unsupported_share": ("decisions seldom logged", ".1%"),
        "largest_weight_share": ("weight in the top row", ".2%"),
        "weight_in_top_1_percent": ("in the top 1%", ".0%"),
        "weight_in_top_10_percent": ("in the top 10%", ".0%"),
        "weight_mass": ("total weight", ".2f"),
    }
    rows = [
        [result.policy]
        + [
            format(result.diagnostics[name], form) if name in result.diagnostics else ""
            for name, (_, form) in shown.items()
        ]
        for result in evaluation.results
    ]
    note = (
        "Effective rows are how many rows of equal weight would tell as much. The total weight "
        "should be near 1."
    )
    return Grid("Weights in figures", ["policy", *(h for h, _ in shown.values())], rows, note)


def history(rows: Sequence[Mapping[str, Any]], zone: tzinfo | None = None) -> Grid:
    """`rows` are those of `ope.estimate_history`, each with the kinds of its alerts."""
    cells = []
    for row in rows:
        estimate, lower, upper = (
            figure(row[key], row["std_error"]) for key in ("estimate", "lower", "upper")
        )
        moment = f"{row['as_of'].astimezone(zone or UTC):%Y-%m-%d %H:%M %Z}"
        figures = estimate, f"{lower} to {upper}", f"{row['transitions']:,}"
        cells.append(
            [row["job"], row["policy"], moment, *figures, row["verdict"], ", ".join(row["alerts"])]
        )
    headings = [
        "job",
        "policy",
        "as of",
        "estimate",
        "interval",
        "transitions",
        "verdict",
        "alerts",
    ]
    return Grid("History", headings, cells)


def notices(evaluation: Evaluation) -> list[Notice]:
    """Each distinct warning once, with whom it is about, worst first."""
    about: dict[tuple[str, str, str], list[str]] = {}
    for who, finding in _every_finding(evaluation):
        about.setdefault((finding.severity, finding.message, finding.code), []).append(who)
    everyone = [result.policy for result in evaluation.results]
    return [
        Notice(word, "all policies" if who == everyone and who[1:] else ", ".join(who), *said)
        for wanted, word in SEVERITIES.items()
        for (severity, *said), who in about.items()
        if severity == wanted
    ]


def _every_finding(evaluation: Evaluation) -> Iterator[tuple[str, Finding]]:
    for result in evaluation.results:
        yield from ((result.policy, finding) for finding in result.findings)
        for part in result.segments:
            yield from ((f"{result.policy} for {part.segment}", one) for one in part.findings)
    for name, found in evaluation.outcomes.items():
        for result, main in zip(found.results, evaluation.results, strict=True):
            of_parts = [f for part in result.segments for f in part.findings]
            own = (f for f in (*result.findings, *of_parts) if f not in main.findings)
            yield from ((f"{result.policy} in {name}", finding) for finding in own)


def tone_of(lift: Comparison) -> str:
    """A decision is shown in its own colour only if it can be trusted."""
    return "caution" if lift.verdict == "caution" else lift.decision


def decision_of(lift: Comparison) -> str:
    doubt = {"caution": ", with caution", "unreliable": ", unreliable"}
    return lift.decision.replace("_", " ") + doubt.get(lift.verdict, "")


def settings(evaluation: Evaluation) -> str:
    return json.dumps(dict(evaluation.results[0].settings), indent=2, ensure_ascii=False)


def _headings(evaluation: Evaluation) -> list[str]:
    return ["estimate", f"{100 * evaluation.results[0].level:g}% interval"]


def figures(value: Interval, error: float, signed: bool = False) -> list[str]:
    ends = [figure(e, error, signed=signed) for e in (value.lower, value.upper) if e is not None]
    return [figure(value.estimate, error, signed=signed), " to ".join(ends)]


def _span(value: Interval, tone: str) -> Span:
    lower, upper = (value.estimate if end is None else end for end in (value.lower, value.upper))
    return Span(value.estimate, lower, upper, tone)


def _relative(one: Comparison) -> str:
    if one.relative is None or one.relative_lower is None or one.relative_upper is None:
        return ""
    return (
        f"{percent(one.relative)} ({percent(one.relative_lower)} to {percent(one.relative_upper)})"
    )
