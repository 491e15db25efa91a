"""How a log was understood, as plain data and as text."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from d2ope.core.labels import Label
from d2ope.core.problem import Problem
from d2ope.core.transitions import Sample
from d2ope.estimator.row_sums import effective_count

_LEFT_OUT = {
    "rows_outside_window": "before the window or within its lag (only past and next states)",
    "rows_within_lag": "within `lag` of the log's last time",
    "rows_of_no_weight": "with a weight or a count of 0",
    "rows_without_next_state": "with no next state (the last of a cut episode, or before a gap)",
    "endings_dropped": "terminated, to match the loss of continuing rows",
    "rows_near_the_end": "within the longest wait of the log's end",
    "rows_past_horizon": "past the horizon",
    "rows_without_history": "with no history, after a gap",
}
_MOST_SHOWN = 40


def summarise(problem: Problem) -> dict[str, Any]:
    log = problem.log
    taken = problem.whole.totals.actions
    return {
        "counts": problem.counts,
        "columns": problem.columns,
        "outcomes": list(problem.outcomes),
        "minimize": list(problem.minimized),
        "state": [{"name": name, "type": kind} for name, kind in problem.state_types.items()],
        "actions": [
            {"label": label, "transitions": count}
            for label, count in zip(log.actions, taken.tolist(), strict=True)
        ],
        "action_range": log.action_range and [log.action_range.low, log.action_range.high],
        "segments": [
            {"name": segment.name, "starts": problem.summary(segment.name).starts}
            for segment in problem.segments
        ],
        "findings": [asdict(finding) for finding in problem.findings],
    }


def summarise_overlap(
    sample: Sample, unsupported: Mapping[Label, float], transitions: int
) -> dict[str, Any]:
    """Overlap at the log's own states. A policy that leads elsewhere can have less."""
    effective_rows = None
    if sample.propensity is not None:
        weights = sample.row_weights * sample.target_likelihood / sample.propensity
        effective_rows = effective_count(weights.sum(), np.sum(weights**2 / sample.counts))
        effective_rows *= transitions / sample.counts.sum()
    return {
        "agreement": float(np.average(sample.target_probability, weights=sample.weight)),
        "effective_rows": effective_rows,
        "is_continuous": sample.action_range is not None,
        "unsupported": float(sum(unsupported.values())),
    }


def describe_overlap(policy: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    yield "Policy", policy["policy"]
    matched = (
        "an action in the logged one's bin" if policy["is_continuous"] else "the logged action"
    )
    yield "Overlap", f"takes {matched} {policy['agreement']:.1%} of the time"
    yield "", f"{policy['unsupported']:.1%} of its decisions are seldom logged in similar states"
    if policy["effective_rows"] is not None:
        yield "", f"{policy['effective_rows']:,.0f} effective rows, by the propensities of one step"


def describe(summary: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """Headings and their text. A heading is empty where the one above goes on."""
    counts = summary["counts"]
    yield "Rows", f"{counts['rows']:,}"
    yield "Transitions", f"{counts['transitions']:,}"
    if "decisions" in counts:
        yield "", f"which stand for {counts['decisions']:,} decisions"
    lost = [f"{counts[key]:,} {why}" for key, why in _LEFT_OUT.items() if counts.get(key)]
    yield from _under("Left out", lost or ["no rows"])
    yield "Episodes", _episodes(counts)
    roles = summary["columns"]
    yield "Columns", ", ".join(f"{role} = {name}" for role, name in roles.items() if name)
    if absent := [role for role, name in roles.items() if not name]:
        yield "", f"no column for {', '.join(absent)}"
    if summary["outcomes"]:
        yield "Outcomes", _some(summary["outcomes"])
    if summary["minimize"]:
        yield "Minimize", _some(summary["minimize"])
    by_type: dict[str, list[str]] = {}
    for column in summary["state"]:
        by_type.setdefault(column["type"], []).append(column["name"])
    yield from _under("State", [f"{kind}: {_some(names)}" for kind, names in by_type.items()])
    actions = [f"{one['label']} ({one['transitions']:,})" for one in summary["actions"]]
    kind = str(len(actions))
    if ends := summary["action_range"]:
        kind = "a number from {:.4g} to {:.4g}. Its bins".format(*ends)
    yield "Actions", f"{kind}, with their transitions: {_some(actions)}"
    if segments := [f"{one['name']} ({one['starts']:,})" for one in summary["segments"]]:
        yield "Segments", f"{len(segments)}, with their starts: {_some(segments)}"


def _episodes(counts: Mapping[str, int]) -> str:
    text = f"{counts['episodes']:,}"
    if counts["units"] != counts["episodes"]:
        text += f" of {counts['units']:,} units"
    if "terminated" not in counts:
        return f"{text}; gamma is 0, so each row is valued on its own"
    return f"{text}: {counts['terminated']:,} terminated and {counts['cut_short']:,} cut short"


def _under(heading: str, lines: list[str]) -> Iterator[tuple[str, str]]:
    for place, line in enumerate(lines):
        yield ("" if place else heading), line


def _some(items: list[str]) -> str:
    more = f" and {len(items) - _MOST_SHOWN:,} more" if len(items) > _MOST_SHOWN else ""
    return ", ".join(items[:_MOST_SHOWN]) + more
