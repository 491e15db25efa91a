"""What `d2ope.plan` gives back."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

from d2ope.core.results import Finding

if TYPE_CHECKING:
    import pandas as pd
    import polars as pl

WayName: TypeAlias = Literal["coin", "as_now", "ab_test", "coin_first"]


@dataclass(frozen=True)
class Way:
    """One way to come by a log that decides.

    Attributes:
        way: "coin" is the plan, "as_now" logs on with no change, and "ab_test" splits by episode.
            "coin_first" flips the coin before the usual action is known.
        std_error: The lift's, from as many transitions as the present log has.
        transitions: For "as_now", those to add to the present log.
        episodes: How many those transitions make.
        cost: None for "as_now", which changes nothing.
    """

    way: WayName
    std_error: float
    transitions: int
    episodes: int
    days: float | None
    cost: float | None


@dataclass(frozen=True)
class Coin:
    """Where the coin is flipped, and how it is recorded.

    Attributes:
        where: A condition on one state column that marks most of those decisions, if one does.
        is_action: Whether the next log's action is the coin itself.
        follows_draws: Whether either policy draws its action at random.
        columns: The next log's column for "propensity", and with `is_action` for "coin" and
            "differ".
    """

    where: str
    is_action: bool
    follows_draws: bool
    columns: Mapping[str, str]


@dataclass(frozen=True, repr=False)
class Plan:
    """How to log, so that the next log can decide between `policy` and `baseline`.

    Attributes:
        lift: The size of the true lift that is to be found, four times in five.
        chance: That of following the candidate where the two differ.
        changed: The share of the present log's decisions in which they differ.
        std_error: The lift's, from a next log as large as the present one.
        transitions: How many the next log needs.
        days: Until it can be read, with the waits for episodes and rewards. None without dates.
        ab_test_transitions: How many a plain A/B test by episode would need.
        cost: The reward that is lost meanwhile, in all, if the candidate is worse by `lift`.
        best: The way that needs the fewest new transitions: "coin", "as_now" or "ab_test".
        ways: The figures of each. "as_now" is absent where more of the same would not decide.
        rough: Why the figures are only rough, if they are.
        findings: The present log's warnings that a coin will not mend.
        waiting_days: The part of `days` that follows the last new episode's start.
        units: With `unit`, how many the next log should be spread over.
        next_compare: The keywords of the `compare` that reads the next log. It holds `policies`
            only if they are not the present ones.
        settings: What it takes to repeat the run.
    """

    policy: str
    baseline: str
    lift: float
    chance: float
    changed: float
    std_error: float
    transitions: int
    days: float | None
    ab_test_transitions: int
    cost: float
    best: WayName
    ways: tuple[Way, ...]
    coin: Coin
    rough: str | None
    findings: tuple[Finding, ...]
    waiting_days: float | None
    units: int | None
    next_compare: Mapping[str, Any]
    reward: str
    minimize: bool
    settings: Mapping[str, Any] = field(compare=False)

    def to_dict(self) -> dict[str, Any]:
        """Plain data, ready for JSON. `message` and `steps` are the plan in words."""
        from d2ope.report.plan import in_words

        own, words = asdict(self), in_words(self)
        del own["settings"]
        return {**own, "message": words.answer, "steps": words.steps, "commands": words.commands}

    def to_pandas(self) -> pd.DataFrame:
        """A row for each of `ways`."""
        import pandas as pd

        return pd.DataFrame(self._rows())

    def to_polars(self) -> pl.DataFrame:
        """A row for each of `ways`, as a polars frame."""
        import polars as pl

        return pl.DataFrame(self._rows())

    def to_html(self, path: str | os.PathLike[str] | None = None) -> str:
        """The plan, as one page that needs no network. It is also written to `path`, if given."""
        from d2ope.report import html, plan

        page = plan.page(self)
        if path is not None:
            html.write(page, path)
        return page

    def _rows(self) -> list[dict[str, Any]]:
        shared = ("policy", "baseline", "lift", "chance", "changed")
        return [
            {**asdict(one), "best": one.way == self.best, **{n: getattr(self, n) for n in shared}}
            for one in self.ways
        ]

    def _repr_html_(self) -> str:
        from d2ope.report.plan import summary

        return summary(self)

    def __repr__(self) -> str:
        from d2ope.report.plan import as_text

        return as_text(self)
