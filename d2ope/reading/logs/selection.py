"""Which columns and rows of a table a run can need, so that DuckDB hands over no others.

It errs towards too many. The readers still check and cut what arrives, and where a name has no
match every column is kept, so that the error can suggest the right one.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from d2ope.core.schedules import Window
from d2ope.reading.logs.columns.derived import is_derived, is_sql
from d2ope.reading.logs.roles import RLLIB_COLUMNS, default_columns
from d2ope.reading.logs.spec import DEFAULT_COLUMNS, LogSpec
from d2ope.reading.tables import expressions, names

# The readers look at columns with these names, if only to warn about them.
_TELLING = {
    *DEFAULT_COLUMNS.values(),
    *RLLIB_COLUMNS.values(),
    *" ".join(names.SYNONYMS.values()).split(),
    *names.DONE,
    *("obs", "new_obs"),
}


@dataclass(frozen=True)
class Selection:
    """Attributes:
    of_policies: Given the table's columns, those of each policy that is given as columns.
    needs_past: Whether an episode under way needs its rows from before the window.
    """

    spec: LogSpec
    of_policies: Callable[[Sequence[str]], list[list[str]]]
    window: Window | None = None
    needs_past: bool = True

    def columns(self, present: Sequence[str]) -> set[str]:
        read_by_sql = {
            name
            for source in filter(is_sql, self.spec.sources)
            for name in expressions.columns_named(source.partition(":")[2], present)
        }
        return self.answer_rests_on(present) | read_by_sql

    def answer_rests_on(self, present: Sequence[str]) -> set[str]:
        """All but the columns that only a role's SQL reads, since its result stands for them."""
        spec = self.spec
        named = [*spec.sources, *([self.window.time] if self.window else [])]
        named = [name for name in named if name in present or not is_derived(name, spec)]
        offers = [] if spec.available is None else [spec.available]
        found = [
            *(names.alike(name, present) for name in named),
            *(names.alike(glob, present) + names.matching(glob, present) for glob in offers),
            *(
                names.alike(glob, present) + names.matching(glob, present)
                for glob in self.spec.state
            ),
            *self.of_policies(present),
            *(self.role(role, present) for role in ("action", "reward") if not getattr(spec, role)),
        ]
        if not all(found):
            return set(present)
        wanted = {names.plain(column) for columns in found for column in columns} | _TELLING
        return {
            column
            for column in present
            if {names.plain(column), names.plain(column).removeprefix(names.NEXT)} & wanted
            or names.is_rllib_next(column)
        }

    def has_step(self, present: Sequence[str]) -> bool:
        return self.spec.step is not None or bool(self.role("step", present))

    def labels(self, present: Sequence[str]) -> set[str]:
        parts = self.spec.action if isinstance(self.spec.action, tuple) else ()
        found = [self.role(role, present) for role in ("action", "episode", "unit")]
        found += [names.alike(part, present) for part in parts]
        found += [columns for columns in self.of_policies(present) if len(columns) == 1]
        return {column for columns in found for column in columns}

    def role(self, role: str, present: Sequence[str]) -> list[str]:
        """The columns that could have this role."""
        name = getattr(self.spec, role) or default_columns(list(present))[role]
        return names.alike(str(name), present)
