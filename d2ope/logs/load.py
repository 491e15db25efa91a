"""A log and its policies in, a `Problem` out."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from pathlib import Path
from typing import Any

from d2ope import forks
from d2ope.data import Flags, Problem
from d2ope.errors import InputError
from d2ope.logs import frames, limits
from d2ope.logs.forked import load_elsewhere
from d2ope.logs.notes import Notes
from d2ope.logs.roles import Roles, find_roles
from d2ope.logs.rows import Rows
from d2ope.logs.sources import as_frame
from d2ope.logs.spec import LogSpec
from d2ope.logs.transitions import build_transitions
from d2ope.policies.ask import ask
from d2ope.policies.question import Question
from d2ope.policies.specs import PolicyLike, parse


@dataclass(frozen=True)
class Reading:
    """A problem, with what `d2ope check` says about the table that it came from."""

    problem: Problem
    roles: Roles
    state_types: dict[str, str]


def load_problem(
    log: Any,
    spec: LogSpec,
    policies: Mapping[str, PolicyLike],
    gamma: float,
    reference: Any = None,
    seed: int = 0,
    base: Path | None = None,
) -> Problem:
    """Check the log and ask each policy once.

    `log` and `reference` are each a frame, a path or a `Source`. Relative paths and modules in
    policy specs start from `base`, or else from the working folder.
    """
    if forks.inherited_polars():
        return load_elsewhere(
            policies, log=log, spec=spec, gamma=gamma, reference=reference, seed=seed, base=base
        )
    return understand(log, spec, policies, gamma, reference, seed, base).problem


def understand(
    log: Any,
    spec: LogSpec,
    policies: Mapping[str, PolicyLike],
    gamma: float,
    reference: Any = None,
    seed: int = 0,
    base: Path | None = None,
    decided: Flags | None = None,
) -> Reading:
    """`decided` marks the rows of a window. The others serve only as their past and next states."""
    gamma = _checked_gamma(gamma, spec)
    parsed = {name: parse(name, policy, base or Path.cwd()) for name, policy in policies.items()}
    rows = Rows(as_frame(log, "log"), "the log" if decided is None else "the window")
    limits.check_enough_rows(len(rows), "The log")
    starts = None if reference is None else Rows(as_frame(reference, "reference"), "the reference")

    notes = Notes()
    notes.count(rows=len(rows))
    roles = find_roles(rows, spec, notes)
    rows = replace(rows, landmarks=tuple(c for c in (roles.episode, roles.step) if c is not None))
    transitions, layout = build_transitions(rows, starts, roles, spec, gamma, seed, notes, decided)

    question = Question(layout, roles.state, transitions.actions, frames.pandas_types(log))
    samples = {
        name: ask(name, policy, question, transitions, may_add_actions=spec.actions is None)
        for name, policy in parsed.items()
    }
    problem = Problem(transitions, samples, tuple(notes.findings), notes.counts)
    return Reading(problem, roles, {name: frames.kind(rows.frame[name]) for name in roles.state})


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
