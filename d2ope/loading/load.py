"""Read and check a log, and ask its policies."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any

from d2ope.core.problem import Problem
from d2ope.core.transitions import Sample
from d2ope.errors import InputError
from d2ope.loading.forked import load_elsewhere
from d2ope.loading.q_points import find_q_points
from d2ope.loading.segments import find_segments
from d2ope.logs.notes import Notes
from d2ope.logs.roles import find_roles
from d2ope.logs.selection import Selection
from d2ope.logs.spec import DEFAULT_COLUMNS, LogSpec
from d2ope.logs.transitions import build_transitions
from d2ope.policies.ask import ask
from d2ope.policies.question import Question
from d2ope.policies.specs import PolicyLike, columns_read, parse
from d2ope.tables import frames, limits
from d2ope.tables.read import as_frame
from d2ope.tables.rows import Rows
from d2ope.tables.source import Source
from d2ope.util import forks
from d2ope.util.arrays import Flags


def load_problem(
    log: Any,
    spec: LogSpec,
    policies: Mapping[str, PolicyLike],
    gamma: float,
    reference: Any = None,
    seed: int = 0,
    base: Path | None = None,
    q_at: Any = None,
    decided: Flags | None = None,
) -> Problem:
    """Check the log and ask each policy once.

    `log`, `reference` and `q_at` are each a frame, a path or a `Source`. Relative paths and modules
    in policy specs start from `base`, or else from the working folder. `decided` marks the rows of
    a window, and the others serve only as their past and next states.
    """
    if forks.inherited_polars():
        return load_elsewhere(load_problem, **locals())
    gamma = _checked_gamma(gamma, spec)
    parsed = {name: parse(name, policy, base or Path.cwd()) for name, policy in policies.items()}
    frame = as_frame(log, "log", selection_for(spec, policies))
    rows = Rows(frame, "the log" if decided is None else "the window")
    limits.check_enough_rows(len(rows), "The log")
    starts = None if reference is None else Rows(as_frame(reference, "reference"), "the reference")
    points = None if q_at is None else Rows(as_frame(q_at, "q_at"), "`q_at`")

    notes = Notes()
    notes.count(rows=len(rows))
    roles = find_roles(rows, spec, notes)
    rows = replace(rows, landmarks=tuple(c for c in (roles.episode, roles.step) if c is not None))
    checked, layout = build_transitions(
        rows, starts, roles, spec, gamma, seed, notes, decided, points
    )

    question = Question(layout, roles.state, checked.actions, frames.pandas_types(log))
    segments = find_segments(spec.segments, question, checked)
    q_points = None if points is None else find_q_points(points, roles.action, layout, checked)
    samples = {
        name: Sample.logged(checked)
        if policy is None
        else ask(name, policy, question, checked, may_add_actions=spec.actions is None)
        for name, policy in parsed.items()
    }
    asked = {
        "gamma": gamma,
        "log": _origin(log) | spec.model_dump(mode="json", exclude_defaults=True),
        "policies": {n: p if isinstance(p, str) else "a function" for n, p in policies.items()},
        **({} if reference is None else {"reference": _origin(reference)}),
    }
    return Problem(
        log=checked,
        samples=samples,
        findings=tuple(notes.findings),
        counts=notes.counts,
        segments=segments,
        q_points=q_points,
        asked=asked,
        columns={role: getattr(roles, role) for role in DEFAULT_COLUMNS},
        state_types={name: frames.kind(rows.frame[name]) for name in roles.state},
    )


def selection_for(spec: LogSpec, policies: Mapping[str, PolicyLike]) -> Selection:
    return Selection(spec, partial(columns_read, policies.values()))


def _origin(table: Any) -> dict[str, Any]:
    if isinstance(table, Source):
        return table.model_dump(mode="json", exclude_none=True)
    return {"path": str(table)} if isinstance(table, str | os.PathLike) else {"table": "a frame"}


def _checked_gamma(gamma: object, spec: LogSpec) -> float:
    if isinstance(gamma, bool) or not isinstance(gamma, Real) or not 0 <= float(gamma) <= 1:
        raise InputError(
            f"`gamma` is {gamma!r}: it should be a number from 0 (only the reward that follows "
            "each decision counts) to 1 (no discount)."
        )
    if float(gamma) == 0 and spec.horizon is not None:
        raise InputError(
            "`horizon` has no meaning when `gamma` is 0. For the plain sum of the first "
            f"{spec.horizon} rewards, set `gamma` to 1."
        )
    return float(gamma)
