"""Column names as people write them: letter case, spaces and hyphens make no difference."""

from __future__ import annotations

import re
from collections.abc import Sequence
from fnmatch import fnmatchcase

from d2ope.errors import InputError
from d2ope.util.text import plain as plain  # noqa: PLC0414
from d2ope.util.validation import listed

NEXT = "next_"

# What other systems call each role. These only ever prompt a question or a proposal.
SYNONYMS = {
    "episode": "episode episodeid eps_id ep_id ep episode_index trajectory trajectory_id traj_id "
    "session session_id stay_id icustay_id icustayid journey_id",
    "step": "t timestep time_step step_id step_index step_number sequence_number time timestamp "
    "ts datetime date day week month period",
    "action": "actions act a arm arm_id treatment decision choice item_id item offer variant dose",
    "reward": "rewards rew r click clicked conversion converted revenue profit outcome payoff",
    "terminated": "terminal terminals is_terminal is_terminated terminate terminateds "
    "termination terminations",
    "truncated": "is_truncated truncateds truncation truncations timeout timeouts",
    "propensity": "propensity_score propensities pscore action_prob action_probability "
    "logging_prob behavior_prob behaviour_prob prob probability",
    "unit": "unit_id user user_id patient patient_id customer customer_id subject_id account_id",
}
DONE = ("done", "dones", "is_done", "is_last")


def find(name: str, columns: Sequence[str]) -> str | None:
    """The column that `name` means, if there is one."""
    if name in columns:
        return name
    found = alike(name, columns)
    if len(found) > 1:
        raise InputError(f"{name!r} could be any of the columns {listed(found)}. Spell it exactly.")
    return found[0] if found else None


def alike(name: str, columns: Sequence[str]) -> list[str]:
    return [column for column in columns if plain(column) == plain(name)]


def matching(glob: str, columns: Sequence[str]) -> list[str]:
    # A hyphen inside brackets is a range, so only the rest of the glob is made plain.
    pieces = re.split(r"(\[[^\]]+\])", glob)
    pattern = "".join(p.casefold() if p.startswith("[") else plain(p) for p in pieces)
    return [column for column in columns if fnmatchcase(plain(column), pattern)]


def labelled(glob: str, columns: Sequence[str]) -> dict[str, str]:
    """The columns that match a glob with one *, such as pi_*, and what stands there in each."""
    before, _, after = glob.partition("*")
    return {
        name: name.strip()[len(before) :][: -len(after) or None]
        for name in columns
        if plain(name.strip()[: len(before)] + "x") == plain(before + "x")
        and plain(name).endswith(plain(after))
        and len(name.strip()) > len(before) + len(after)
        and (plain(before).startswith(NEXT) or not is_next(name, columns))
    }


def is_next(name: str, columns: Sequence[str]) -> bool:
    return is_rllib_next(name) or (plain(name).startswith(NEXT) and name[len(NEXT) :] in columns)


def is_rllib_next(name: str) -> bool:
    """RLlib's name for the next observation, or for one field of it."""
    return re.fullmatch(r"new_obs(_.*)?", plain(name)) is not None


def is_rllib(columns: Sequence[str]) -> bool:
    observed = any(re.fullmatch(r"obs(_.*)?", name) for name in columns)
    return observed and {"eps_id", "actions", "rewards"} <= set(columns)


def like_role(role: str, columns: Sequence[str]) -> list[str]:
    """The columns with a name that others use for `role`, the likeliest first."""
    return [c for synonym in SYNONYMS[role].split() for c in columns if plain(c) == synonym]


def is_unnamed(name: str) -> bool:
    """Whether this is what pandas, R or a spreadsheet leaves of a row index."""
    return re.fullmatch(r"|unnamed:_\d+|__index_level_\d+__|\.\.\.\d+", plain(name)) is not None


def quoted(name: str) -> str:
    """The name as SQL spells a column or a table."""
    return '"' + name.replace('"', '""') + '"'


def no_pattern(name: str) -> str:
    """polars takes * and ^…$ for patterns. A space is enough, and makes no difference to `find`."""
    return f"{name} " if name == "*" or (name.startswith("^") and name.endswith("$")) else name


def natural(name: str) -> tuple[list[tuple[str, int]], str]:
    """A sort key that puts x2 before x10."""
    pieces = re.findall(r"(\D*)(\d{0,18})", plain(name))
    return [(text, int(digits or -1)) for text, digits in pieces], name
