"""Ask a policy once, and check its answer."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from d2ope.core.labels import Label, in_order
from d2ope.core.partition import PolicyTable
from d2ope.core.transitions import Transitions
from d2ope.errors import InputError
from d2ope.policies.answers import Answer
from d2ope.policies.question import Question
from d2ope.policies.specs import Policy, naming
from d2ope.reading.logs.columns import actions
from d2ope.reading.tables import limits
from d2ope.util.arrays import Flags, Floats
from d2ope.util.validation import listed

_NOISE = 1e-9


def ask(
    name: str, policy: Policy, question: Question, log: Transitions, *, may_add_actions: bool
) -> PolicyTable:
    with naming(name):
        answer = policy(question)
        acts = np.ones(len(question), dtype=bool) if answer.acts is None else answer.acts
        if answer.acts is not None:
            answer = replace(answer, probabilities=np.where(acts[:, None], answer.probabilities, 0))
        if log.action_range is None:
            table, extra = _over_the_logs_actions(answer, acts, question, log, may_add_actions)
        else:
            table, extra = log.action_range.position(answer.probabilities), ()
    table[~acts] = np.nan
    return PolicyTable(table[question.layout.order], extra)


def _over_the_logs_actions(
    answer: Answer, acts: Flags, question: Question, log: Transitions, may_add_actions: bool
) -> PolicyTable:
    """The answer as a table over the log's actions, in the question's order of states."""
    _refuse_impossible(answer, question)
    labels = actions.match(answer.labels, log.actions)
    is_used = [bool(most > _NOISE) for most in answer.probabilities.max(axis=0)]
    extra = _extra_actions(labels, is_used, log.actions, may_add_actions)
    limits.ACTIONS.check(len(log.actions + extra), "It")
    limits.PROBABILITIES.check(len(question) * len(log.actions + extra), "It")
    places = {action: place for place, action in enumerate(log.actions + extra)}
    table = np.zeros((len(question), len(places)))
    for label, column in zip(labels, answer.probabilities.T, strict=True):
        if label in places:
            table[:, places[label]] += np.maximum(column, 0)
    _refuse_unavailable(table, log.actions + extra, question)
    table /= _checked_totals(table, acts, question)[:, None]
    return PolicyTable(table, extra)


def _refuse_impossible(answer: Answer, question: Question) -> None:
    table = answer.probabilities
    bad = ~np.isfinite(table) | (table < -_NOISE)
    if bad.any():
        row, column = divmod(int(bad.argmax()), table.shape[1])
        value = table[row, column]
        remedy = (
            "If these are log-probabilities or scores, apply a softmax, or give the best action."
            if value < 0
            else "It must give a probability for every action in every state."
        )
        raise InputError(
            f"The probability of action {answer.labels[column]!r} is "
            f"{'missing' if np.isnan(value) else f'{value:.4g}'} in "
            f"{question.layout.place(row)}. {remedy}"
        )


def _refuse_unavailable(table: Floats, labels: tuple[Label, ...], question: Question) -> None:
    if question.offers is None:
        return
    is_refused = (table > _NOISE) & ~np.pad(
        question.offers, ((0, 0), (0, len(labels) - len(question.actions)))
    )
    if is_refused.any():
        row, action = divmod(int(is_refused.argmax()), len(labels))
        raise InputError(
            f"It takes the action {labels[action]!r} in {question.layout.place(row)}, where that "
            f"is not available. It does so in {is_refused.any(axis=1).sum():,} states. Have it "
            "choose among the actions on offer: it is shown the columns of `available`."
        )


def _extra_actions(
    labels: list[Label], is_used: list[bool], known: tuple[Label, ...], allowed: bool
) -> tuple[Label, ...]:
    """The labels that the policy takes and the log lacks."""
    used = {label for label, flag in zip(labels, is_used, strict=True) if flag}
    extra = in_order(used - {*known})
    if extra and not allowed:
        raise InputError(
            f"It takes the action {listed(extra)}, which is not among `actions` "
            f"({listed(known)}). Correct the label, or add it to `actions`."
        )
    if extra and len(extra) == len(used):
        raise InputError(
            f"It takes only actions that the log never has: {listed(extra)}. The log's actions "
            f"are {listed(known)}. Use those labels, or list every action in `actions`."
        )
    return extra


def _checked_totals(table: Floats, acts: Flags, question: Question) -> Floats:
    totals: Floats = np.where(acts, table.sum(axis=1), 1.0)
    # What rounding each probability to two decimals can do, within reason.
    tolerance = min(0.005 * table.shape[1], 0.05) + 0.001
    is_off = np.abs(totals - 1) > tolerance
    if is_off.any():
        row = int(is_off.argmax())
        remedy = (
            "They look like percentages: divide them by 100."
            if abs(totals[row] / 100 - 1) <= tolerance
            else "Look for a missing action, or for scores given in place of probabilities."
        )
        raise InputError(
            f"Its probabilities sum to {totals[row]:.4g} in {question.layout.place(row)}, and "
            f"they must sum to 1. {remedy}"
        )
    return totals
