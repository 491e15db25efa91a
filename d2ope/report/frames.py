"""The parts of an evaluation as Arrow tables, from which pandas and polars frames are made."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Literal, TypeAlias, get_args

import pyarrow as pa

from d2ope.errors import InputError
from d2ope.validation import suggestion

if TYPE_CHECKING:
    from d2ope.results import Evaluation

Part: TypeAlias = Literal[
    "results",
    "comparisons",
    "segments",
    "segment_comparisons",
    "q_values",
    "estimates",
    "warnings",
    "diagnostics",
]
HEADLINE = ("policy", "estimate", "std_error", "lower", "upper", "level", "order", "verdict")


def records(evaluation: Evaluation, part: Part) -> list[dict[str, Any]]:
    if part not in get_args(Part):
        raise InputError(f"There is no part {part!r}. {suggestion(part, get_args(Part), 'parts')}")
    plain = evaluation.to_dict()
    results = plain["results"]
    if part == "results":
        return [{key: result[key] for key in (*HEADLINE, "warnings")} for result in results]
    if part in plain:
        return list(plain[part])
    if part == "diagnostics":
        return [
            {"policy": result["policy"], "name": name, "value": value}
            for result in results
            for name, value in result[part].items()
        ]
    field = "findings" if part == "warnings" else part
    return [{"policy": result["policy"], **row} for result in results for row in result[field]]


def table(evaluation: Evaluation, part: Part) -> pa.Table:
    rows = records(evaluation, part)
    labels = {type(row["action"]) for row in rows if row.get("action") is not None}
    if len(labels) > 1 and labels != {int, float}:
        # A column has one type, and a log's labels may mix numbers with words.
        rows = [
            row | {"action": str(row["action"])} if row["action"] is not None else row
            for row in rows
        ]
    return pa.Table.from_pylist(rows)
