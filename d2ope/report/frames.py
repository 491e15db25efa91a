"""The parts of an evaluation as Arrow tables, from which pandas and polars frames are made."""

from __future__ import annotations

from dataclasses import fields
from typing import Any, get_args

import pyarrow as pa

from d2ope.core.follow_up import FollowUp
from d2ope.core.results import (
    Change,
    Comparison,
    Evaluation,
    Finding,
    Frame,
    PairedLift,
    Part,
    QValue,
    SegmentValue,
)
from d2ope.decisions.choosing import ranked, with_choice
from d2ope.errors import InputError
from d2ope.util.validation import suggestion

HEADLINE = ("policy", "estimate", "std_error", "lower", "upper", "level", "order", "verdict")
# The class of the rows of each part that can be empty.
ROWS: dict[str, type] = {
    "comparisons": Comparison,
    "segment_comparisons": Comparison,
    "segments": SegmentValue,
    "q_values": QValue,
    "warnings": Finding,
    "changes": Change,
    "parts": Part,
    "pairs": PairedLift,
    "follow_up": FollowUp,
}


def records(evaluation: Evaluation, part: Frame) -> list[dict[str, Any]]:
    if part not in get_args(Frame):
        raise InputError(f"There is no part {part!r}. {suggestion(part, get_args(Frame), 'parts')}")
    if part == "ranking":
        return _ranking(with_choice(evaluation))
    plain = evaluation.to_dict()
    results = plain["results"]
    if part == "results":
        return [{key: result[key] for key in (*HEADLINE, "warnings")} for result in results]
    if part == "follow_up":
        return [plain[part]] if part in plain else []
    if part in plain:
        return list(plain[part])
    if part == "diagnostics":
        return [
            {"policy": result["policy"], "name": name, "value": value}
            for result in results
            for name, value in result[part].items()
        ]
    if part == "warnings":
        return [
            {"policy": result["policy"], "segment": owner.get("segment"), **finding}
            for result in results
            for owner in (result, *result["segments"])
            for finding in owner["findings"]
        ]
    return [{"policy": result["policy"], **row} for result in results for row in result[part]]


def _ranking(evaluation: Evaluation) -> list[dict[str, Any]]:
    """The baseline's lift is 0."""
    lifts = {one.policy: one for one in evaluation.comparisons}
    return [
        {
            "policy": result.policy,
            "value": result.estimate,
            **{
                name: getattr(lifts.get(result.policy), figure, 0.0)
                for name, figure in (("lift", "estimate"), ("lower", "lower"), ("upper", "upper"))
            },
            "verdict": lifts.get(result.policy, result).verdict,
            "recommended": result.policy == evaluation.recommended,
            "contender": result.policy in evaluation.contenders,
        }
        for result in ranked(evaluation)
    ]


def table(evaluation: Evaluation, part: Frame) -> pa.Table:
    rows = records(evaluation, part)
    if not rows:
        return _empty(part, ROWS[part])
    columns = [name for name in rows[0] if name.endswith("action")]
    kinds = {type(row[name]) for row in rows for name in columns if row[name] is not None}
    if len(kinds) > 1 and kinds != {int, float}:
        # A column has one type, and a log's labels may mix numbers with words.
        rows = [row | {n: str(row[n]) for n in columns if row[n] is not None} for row in rows]
    return pa.Table.from_pylist(rows)


def _empty(part: Frame, kind: type) -> pa.Table:
    """A table with no rows that still has its columns, so that code can filter on them."""
    owners = ["policy", "segment"] if part == "warnings" else ["policy"]
    types = {field.name: str(field.type) for field in fields(kind)}
    return pa.schema(
        (name, pa.float64() if types.get(name, "").startswith(("float", "int")) else pa.string())
        for name in dict.fromkeys([*owners, *types])
    ).empty_table()
