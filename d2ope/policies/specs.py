"""Policy specs, such as `columns:pi_*`, as functions from a question to an answer."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import polars as pl

from d2ope.core.labels import LOGGED
from d2ope.errors import InputError
from d2ope.policies import imported, saved
from d2ope.policies.answers import Answer, from_labels, from_numbers, interpret
from d2ope.policies.composed import Candidate, OnlyWhere, condition_of, unconditioned
from d2ope.policies.question import Question
from d2ope.reading.logs.columns import actions
from d2ope.reading.tables import expressions, names, values
from d2ope.util.validation import listed, nearest, suggestion

Policy: TypeAlias = Callable[[Question], Answer]

FORMS = {
    "columns": "columns:pi_*",
    "column": "column:NAME",
    "sql": "sql:EXPRESSION",
    "python": "python:module:function",
    "lightgbm": "lightgbm:FILE:OUTPUT",
    "onnx": "onnx:FILE:OUTPUT",
    "constant": "constant:LABEL",
    "uniform": "uniform",
    LOGGED: LOGGED,
}


@contextmanager
def naming(name: str) -> Iterator[None]:
    """Put the policy's name before any complaint about it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"Policy {name!r}: {error}") from error.__cause__


def parse(name: str, policy: object, base: Path, *, is_continuous: bool = False) -> Policy | None:
    """The policy that a spec names. None for `logged`, which is not asked anything."""
    if isinstance(policy, OnlyWhere):
        inner = parse(name, policy.policy, base, is_continuous=is_continuous)
        return inner and partial(_only_where, policy.condition, inner)
    with naming(name):
        if callable(policy):
            return partial(_call, policy)
        if isinstance(policy, str):
            return _parse_spec(
                _for_numbers(policy.strip()) if is_continuous else policy.strip(), base
            )
        raise InputError(
            f"It is of type {type(policy).__name__}. Give a callable or a spec. To use a fitted "
            "model, wrap it with d2ope.policies.from_sklearn, from_torch or from_d3rlpy."
        )


def columns_read(policies: Iterable[Candidate], present: Sequence[str]) -> list[list[str]]:
    """For each policy that is given as columns of the log, those columns."""
    specs = [
        _kind_and_argument(one) for one in map(unconditioned, policies) if isinstance(one, str)
    ]
    return [
        [*(names.labelled if kind == "columns" else names.alike)(argument, present)]
        for kind, argument in specs
        if kind in ("columns", "column")
    ]


def is_row_by_row(policy: Candidate) -> bool:
    """Whether its answer for a row is known to depend on that row alone."""
    if needs_users_code(policy) or not expressions.is_row_by_row(condition_of(policy) or ""):
        return False
    kind, argument = _kind_and_argument(str(unconditioned(policy)))
    return kind != "sql" or expressions.is_row_by_row(argument)


def needs_users_code(policy: Candidate) -> bool:
    """An ONNX model counts, since it is a program that only this process has loaded."""
    inner = unconditioned(policy)
    return not isinstance(inner, str) or _kind_and_argument(inner)[0] in ("python", "onnx")


def _kind_and_argument(spec: str) -> tuple[str, str]:
    kind, _, argument = spec.partition(":")
    return kind.strip().lower(), argument.strip()


def _for_numbers(spec: str) -> str:
    """A regression model has one kind of output, so it need not be named."""
    kind, argument = _kind_and_argument(spec)
    file, _, output = (piece.strip() for piece in argument.rpartition(":"))
    is_saved = kind in saved.LOADERS and bool(argument)
    if kind in ("columns", "uniform") or (is_saved and output in ("probabilities", "logits")):
        raise InputError(
            f"{spec!r} gives probabilities, and with `bandwidth` a policy answers with a number. "
            "Use column:NAME, sql:EXPRESSION, constant:NUMBER, a function or a regression model."
        )
    if is_saved:
        return f"{kind}:{file if output in ('labels', 'scores') else argument}:labels"
    return spec


def _parse_spec(spec: str, base: Path) -> Policy | None:
    kind, argument = _kind_and_argument(spec)
    if kind not in FORMS:
        close = nearest(kind, FORMS)
        hint = f"Did you mean {FORMS[close]}?" if close else f"Use {', '.join(FORMS.values())}."
        raise InputError(f"{spec!r} is not a policy spec. {hint}")
    if bool(argument) == (FORMS[kind] == kind):
        raise InputError(f"{spec!r} should have the form {FORMS[kind]}.")
    if kind == "python":
        return partial(_call, imported.load(argument, base))
    if kind in saved.LOADERS:
        return partial(_call, saved.load(kind, argument, base))
    if not argument:
        return _uniform if kind == "uniform" else None
    by_kind = {"columns": _columns, "column": _column, "sql": _sql, "constant": _constant}
    return partial(by_kind[kind], argument)


def _only_where(condition: str, policy: Policy, question: Question) -> Answer:
    remedy = (
        f"It must be one expression over the state columns {listed(question.state)} that is true "
        f"or false. {expressions.QUOTING}"
    )
    try:
        holds = expressions.evaluate(condition, question.states, question.zone)
    except InputError as error:
        raise InputError(f"Its condition failed: {error} {remedy}") from None
    is_flag = holds.dtype == pl.Boolean or holds.null_count() == len(holds)
    if not (
        is_flag or (holds.dtype.is_numeric() and holds.cast(pl.Float64).is_in([0.0, 1.0]).all())
    ):
        raise InputError(f"Its condition gives {listed(holds.drop_nulls().head(3))}. {remedy}")
    acts = holds.cast(pl.Boolean).fill_null(False).to_numpy()
    if not acts.any():
        return Answer([], np.zeros((len(question), int(question.is_continuous))), acts)
    return replace(policy(replace(question, wanted=acts)), acts=acts)


def _call(function: Callable[[Any], Any], question: Question) -> Answer:
    states = question.to_pandas()
    try:
        returned = function(states)
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        raise InputError(
            f"It raised {type(error).__name__}: {error}. It was given a pandas frame with the "
            f"state columns {listed(question.state)}."
        ) from error
    return interpret(returned, question)


def _uniform(question: Question) -> Answer:
    if question.offers is not None:
        return Answer(
            list(question.actions), question.offers / question.offers.sum(axis=1)[:, None]
        )
    shape = len(question), len(question.actions)
    return Answer(list(question.actions), np.broadcast_to(1 / shape[1], shape))


def _constant(label: str, question: Question) -> Answer:
    if len(label) > 1 and label[0] == label[-1] and label[0] in "'\"":
        label = label[1:-1]
    if question.is_continuous:
        return from_numbers(label, question)
    return Answer([actions.label(label, question.actions)], np.ones((len(question), 1)))


def _column(name: str, question: Question) -> Answer:
    if question.is_continuous:
        parts = question.layout.parts
        numbers = [values.as_floats(part, part.column(name, "its action")) for part in parts]
        return from_numbers(pl.concat(numbers), question)
    pieces = [
        actions.as_labels(part.column(name, "its action"), question.actions)
        for part in question.layout.parts
    ]
    if len({piece.dtype for piece in pieces}) > 1:
        pieces = [values.as_text(piece) for piece in pieces]
    return from_labels(pl.concat(pieces), question)


def _columns(glob: str, question: Question) -> Answer:
    if glob.count("*") != 1:
        raise InputError(f"{glob!r} needs one * where the action's label stands, as in pi_*.")
    present = question.log.frame.columns
    columns = names.labelled(glob, present)
    if not columns:
        hint = suggestion(glob, present, "columns")
        raise InputError(f"No column of the log matches {glob!r}. {hint}")
    table = np.empty((len(question), len(columns)))
    for place, name in enumerate(columns):
        table[:, place] = np.concatenate(
            [
                values.as_floats(part, part.column(name, "its probabilities")).to_numpy()
                for part in question.layout.parts
            ]
        )
    labels = [actions.label(text, question.actions) for text in columns.values()]
    return Answer(labels, table)


def _sql(expression: str, question: Question) -> Answer:
    try:
        chosen = expressions.evaluate(expression, question.states, question.zone)
    except InputError as error:
        raise InputError(
            f"Its SQL failed: {error} It must be one expression over the state columns "
            f"{listed(question.state)} that gives the action. {expressions.QUOTING}"
        ) from None
    return from_labels(chosen, question)
