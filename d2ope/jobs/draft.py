"""A proposal as a commented job file, with a mark on every line that needs a person."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator

from d2ope.jobs.proposal import Proposal
from d2ope.util.text import toml_string
from d2ope.util.validation import listed

MARK = "DECIDE"

_MEANINGS = {
    "episode": "the id of a customer or the like, if they have several rows, even with gamma 0",
    "step": "the number or time that orders an episode's rows",
    "action": "the action that was taken",
    "reward": "what followed the action",
    "terminated": "true where the episode really ended, and no reward can follow",
    "truncated": "true where only the logging stopped, as at a time limit",
    "propensity": "the logging policy's probability of the logged action",
    "unit": "whose episodes these are, such as a patient or a user",
}
# These have a line only where the table suggests them.
_FURTHER = {
    "time": "when each decision was made, for the check of drift",
    "weight": "one over the chance that the row was kept",
    "count": "the number of decisions that the row stands for, as after a GROUP BY",
    "available": "a flag for each action that says whether it was on offer",
}
_NEEDED = ("episode", "step", "action", "reward")


def draft_job(
    name: str, warehouse: str, source: dict[str, str], proposal: Proposal, columns: list[str]
) -> str:
    lines = [
        "# Settle each marked line, then run `d2ope check` on this file.",
        "# A line that starts with # is switched off. Paths are relative to this file.",
        "",
        f"name = {toml_string(name)}",
        f"warehouse = {toml_string(warehouse)}  # a DuckDB file: results go to its schema `ope`",
        _gamma_line(proposal),
        "",
        "[log]",
        *(f"{key} = {toml_string(value)}" for key, value in source.items()),
        *_role_lines(proposal),
        "",
        *_state_lines(proposal, columns),
        "",
        "[policies]",
        '# Each is a spec, such as "columns:pi_*", "column:NAME", "sql:EXPRESSION",',
        '# "constant:LABEL" or "python:module:function".',
        *_policy_lines(proposal),
        '# current = "logged"  # compares them with the policy that made the log',
    ]
    return "\n".join(lines) + "\n"


def _marked(line: str, question: str) -> str:
    return f"{line}  # {MARK}: {question}"


def _gamma_line(proposal: Proposal) -> str:
    if proposal.is_single_decisions:
        return _marked("gamma = 0", "no episodes were found, so each row is a decision on its own")
    meaning = "the discount for each decision, up to 1; 0 if each row is a decision on its own"
    return _marked("# gamma = 0.95", meaning)


def _role_lines(proposal: Proposal) -> Iterator[str]:
    for role, meaning in (_MEANINGS | _FURTHER).items():
        if role in proposal.certain:
            yield f"{role} = {toml_string(proposal.certain[role])}  # {meaning}"
        elif role in proposal.guessed:
            line = f"{role} = {toml_string(proposal.guessed[role])}"
            evidence = "values" if role in proposal.by_values else "name"
            yield _marked(line, f"guessed from its {evidence} to be {meaning}")
        elif role in proposal.doubtful:
            line = f"# {role} = {toml_string(proposal.doubtful[role])}"
            yield _marked(line, f"switch on if this is {meaning}")
        elif role in _NEEDED and not (role == "step" and proposal.is_single_decisions):
            yield _marked(f'# {role} = ""', f"not found: {meaning}")
        elif role in _MEANINGS:
            yield f'# {role} = ""  # optional, and not found: {meaning}'
    if "time" in proposal.roles | proposal.doubtful:
        yield '# lag = "30d"  # optional: how long a reward takes to be complete'
    if proposal.has_amounts:
        meaning = "the action is a number, so it is valued with this much noise, in its own unit"
        yield _marked('bandwidth = "auto"', meaning)
    if proposal.outcomes:
        outcomes = ", ".join(map(toml_string, proposal.outcomes))
        yield f"# outcomes = [{outcomes}]  # to value these too"


def _state_lines(proposal: Proposal, columns: list[str]) -> Iterator[str]:
    remarks = [f"Left out: {name!r} ({why})." for name, why in proposal.left_out.items()]
    if not proposal.state:
        remarks.append(f"The columns are {listed(columns, 40)}.")
    for remark in remarks:
        yield from textwrap.wrap(remark, 100, initial_indent="# ", subsequent_indent="#   ")
    yield _marked(
        f"state = [{', '.join(map(toml_string, proposal.state))}]",
        "keep all that the logging policy acted on, and nothing known only after the action",
    )


def _policy_lines(proposal: Proposal) -> Iterator[str]:
    for name, spec in proposal.policies.items():
        yield _marked(
            f"{toml_string(name)} = {toml_string(spec)}", "these columns look like a policy"
        )
    if not proposal.policies:
        yield _marked('# candidate = "uniform"', "the policy to value")
