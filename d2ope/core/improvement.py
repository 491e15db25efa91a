"""What `improve` gives back."""

from __future__ import annotations

import os
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

from d2ope.core.labels import Label
from d2ope.core.results import Evaluation, Frame

if TYPE_CHECKING:
    import pandas as pd

LEARNED, CURRENT = "learned", "current"


@dataclass(frozen=True)
class Line:
    """One line of a rule, and the share of the searched decisions for which its SQL holds."""

    condition: str
    action: Label
    share: float


@dataclass(frozen=True, repr=False)
class Improvement:
    """A rule that was learned on half of a log, and valued on the other half.

    Attributes:
        sql: A DuckDB expression that gives the action, or NULL where things stay as logged.
        policy: The same, ready for `compare`.
        evaluation: Compares "learned" with "current", on episodes that the search never saw.
        lines: The rule, largest line first. It has none if the search found nothing better.
        searched: How many decisions the search was given, and `held_out` how many it was not.
        notes: What the rule could not use.
    """

    sql: str
    policy: Any
    evaluation: Evaluation
    lines: tuple[Line, ...]
    searched: int
    held_out: int
    notes: tuple[str, ...] = ()

    @property
    def message(self) -> str:
        """What was found and what to do, in words."""
        from d2ope.report.improvement import answer

        return answer(self).text

    def to_dict(self) -> dict[str, Any]:
        """Plain data, ready for JSON. `policy` is as a job file would have it."""
        return {
            "message": self.message,
            "sql": self.sql,
            "policy": {"spec": self.policy.policy, "only_where": self.policy.condition},
            "lines": [asdict(line) for line in self.lines],
            "searched": self.searched,
            "held_out": self.held_out,
            "notes": list(self.notes),
            "evaluation": self.evaluation.to_dict(),
        }

    def to_pandas(self, part: Frame | None = None) -> pd.DataFrame:
        """The rule's lines, or else that part of the evaluation, such as "comparisons"."""
        import pandas as pd

        if part is not None:
            return self.evaluation.to_pandas(part)
        return pd.DataFrame(map(asdict, self.lines), columns=["condition", "action", "share"])

    def to_html(self, path: str | os.PathLike[str] | None = None) -> str:
        """The report, as one page that needs no network. It is also written to `path`, if given."""
        from d2ope.report.improvement import page

        return page(self, path)

    def _repr_html_(self) -> str:
        from d2ope.report.improvement import summary

        return summary(self)

    def __repr__(self) -> str:
        from d2ope.report.improvement import as_text

        return as_text(self)
