"""What a table's values say about the roles of its columns, whatever they are called."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl
from scipy.stats import chi2

from d2ope.reading.loading.end_flags import find_end_flag
from d2ope.reading.loading.unused import dense_codes, plain_values
from d2ope.reading.logs.columns import actions
from d2ope.reading.logs.columns.derived import is_sql, with_derived
from d2ope.reading.logs.columns.propensities import from_chance_of
from d2ope.reading.logs.spec import LogSpec
from d2ope.reading.tables import cells, names, spare
from d2ope.util.arrays import Floats, Ints
from d2ope.util.contingency import bands, pearson_statistic

MOST_ACTIONS = 50
MOST_BANDS = 12
LEAST_UNRELATED = 3
# A draft only asks, so it takes less evidence than a warning does.
END_BY_CHANCE = 0.01
RELATED = 1e-4
_ID_WORD = re.compile(r"(^|[_.])(id|uuid|guid|index|key|no|nr|number|seqn)$")


@dataclass(frozen=True)
class Evidence:
    """The plain columns of a table, at its first rows."""

    columns: dict[str, pl.Series]

    @classmethod
    def of(cls, frame: pl.DataFrame) -> Evidence:
        found = {}
        for column in frame.head(4 * spare.SAMPLE_ROWS)[:, : spare.MOST_COLUMNS]:
            if (plain := plain_values(column)) is not None and plain.count():
                # Decimals go by way of text, so that a long id keeps its digits.
                is_text = plain.dtype in (pl.String, pl.Decimal)
                found[column.name] = cells.typed(plain.cast(pl.String)) if is_text else plain
        return cls(found)

    @cached_property
    def codes(self) -> dict[str, Ints]:
        """Each column's values numbered from 0, with blanks as a value of their own."""
        dense = {name: dense_codes(column) for name, column in self.columns.items()}
        return {name: np.where(own < 0, own.max() + 1, own) for name, own in dense.items()}

    def count(self, name: str) -> int:
        return int(self.codes[name].max()) + 1

    def is_whole(self, name: str) -> bool:
        """Whether it holds text or whole numbers, as an id or a label does."""
        column = self.columns[name]
        return (
            bool((column % 1 == 0).all())
            if column.dtype.is_float()
            else not column.dtype.is_temporal()
        )

    def numbers_rows(self, name: str) -> bool:
        """Whether every row has a whole number of its own, and they are too close for a measure."""
        column = self.columns.get(name)
        if column is None or not column.dtype.is_numeric() or not self.is_whole(name):
            return False
        is_dense = float(np.ptp(column.drop_nulls().to_numpy())) < len(column) ** 2 / 20
        return self.count(name) == len(column) and (is_dense or is_named_like_an_id(name))

    def episode_and_step(
        self, free: Collection[str], episode: str | None, step: str | None
    ) -> tuple[str, str] | None:
        """An id and a clock that no two rows share, with the clock rising evenly under each id."""
        ids = [episode] if episode else [name for name in free if self._could_group(name)]
        clocks = [step] if step else [name for name in free if self._could_order(name)]
        scored = [
            (self._evenness(one, clock) + 0.3 * self._likeness_to_an_id(one), one, clock)
            for one in ids[:12]
            for clock in clocks[:12]
            if one != clock and {one, clock} <= self.columns.keys()
        ]
        best = max(scored, key=lambda found: found[0], default=None)
        return best[1:] if best and best[0] >= 0.7 else None

    def repeated_id(self, free: Collection[str]) -> str | None:
        found = [name for name in free if self._could_group(name) and self.count(name) >= 30]
        best = max(found, key=self._likeness_to_an_id, default=None)
        return best if best and self._likeness_to_an_id(best) >= 1 else None

    def end_flag(
        self, free: Collection[str], episode: str, step: str | None
    ) -> tuple[str, str] | None:
        """The column that marks endings, and what to give `terminated`."""
        if episode not in self.columns:
            return None
        clock = self.codes.get(step or "", np.arange(len(self.codes[episode])))
        order = np.lexsort((clock, self.codes[episode]))
        owner = self.codes[episode][order]
        position = np.arange(len(order)) - np.searchsorted(owner, owner)
        columns = [self.columns[name].gather(order) for name in free if name in self.columns]
        is_last = np.append(np.diff(owner) != 0, True)
        flag = find_end_flag(
            columns, np.ones(len(order), dtype=bool), is_last, position, END_BY_CHANCE
        )
        return flag and (flag.column, flag.option)

    def action_and_propensity(
        self, free: Collection[str], action: str | None, propensity: str | None
    ) -> tuple[str, str, str] | None:
        """A column of actions, a column of probabilities that fits it, and the option for that."""
        labelled = [action] if action else [name for name in free if self._could_act(name)]
        chances = [propensity] if propensity else free
        found = [
            (misfit, -self.count(one), one, chance, option)
            for one in labelled
            for chance in chances
            if one != chance and {one, chance} <= self.columns.keys()
            for misfit, option in self._as_propensities(one, chance)
        ]
        best = min(found, default=None)
        return best[2:] if best and best[0] < 4 else None

    def propensities(self, option: str) -> Floats | None:
        """The propensities that an option gives, if they are all there and all possible."""
        column = self.columns.get(option)
        if column is None and is_sql(option):
            column = with_derived(
                pl.DataFrame(self.columns), LogSpec(state=("*",), propensity=option)
            )[option]
        if column is None or not column.dtype.is_numeric() or column.has_nulls():
            return None
        chances = column.cast(pl.Float64)
        return chances.to_numpy() if chances.is_between(1e-9, 1).all() else None

    def randomised(self, free: Collection[str]) -> str | None:
        """A column that was drawn by lot: its values are equally common, and none before tells."""
        found = []
        for name in filter(self._could_act, free):
            counts = np.bincount(self.codes[name])
            is_even = (
                chi2.sf(np.sum((counts - counts.mean()) ** 2) / counts.mean(), len(counts) - 1)
                > 0.001
            )
            others = [other for other in free if other != name and other in self.columns]
            if is_even and self.follows_from(name, others):
                found.append(name)
        return found[0] if len(found) == 1 else None

    def follows_from(
        self, action: str, others: Collection[str], propensity: Floats | None = None
    ) -> list[str]:
        """The columns that a randomised action bears on, which therefore came after it.

        Without propensities, it counts as randomised if several columns lie to its left and none
        of them predicts it. Doubt leaves a column in the state: it may be a confounder.
        """
        if action not in self.columns or self.count(action) > MOST_ACTIONS:
            return []
        others = [name for name in others if name in self.columns]
        related = [
            name for name in others if self._chance_related(action, name, propensity) < RELATED
        ]
        order = list(self.columns)
        before = {name for name in others if order.index(name) < order.index(action)}
        if before & {*related}:
            return []
        if propensity is not None:
            # An action that is impossible in some states makes those states look related to it.
            inverse = np.eye(self.count(action))[self.codes[action]] / propensity[:, None]
            return related if _errors_from_zero(inverse - 1) < 3 else []
        unrelated = len(before) or len(others) - 2 * len(related)
        return related if unrelated >= LEAST_UNRELATED else []

    def _could_group(self, name: str) -> bool:
        if name not in self.columns or not self.is_whole(name) or self.columns[name].has_nulls():
            return False
        least = 2 if is_named_like_an_id(name) else 5
        return least <= self.count(name) <= len(self.codes[name]) / 1.2

    def _could_order(self, name: str) -> bool:
        column = self.columns.get(name)
        if column is None or column.has_nulls() or self.count(name) < 2:
            return False
        return column.dtype.is_temporal() or (column.dtype.is_numeric() and self.is_whole(name))

    def _could_act(self, name: str) -> bool:
        return (
            name in self.columns and self.is_whole(name) and 2 <= self.count(name) <= MOST_ACTIONS
        )

    def _evenness(self, owner: str, clock: str) -> float:
        """The share of steps that are of the usual length, or 0 if any two rows share both."""
        order = np.lexsort((self.codes[clock], self.codes[owner]))
        goes_on = np.diff(self.codes[owner][order]) == 0
        steps = np.diff(self.columns[clock].to_physical().cast(pl.Float64).to_numpy()[order])[
            goes_on
        ]
        if not len(steps) or (steps == 0).any() or self.numbers_rows(clock):
            return 0.0
        even = float(np.mean(np.abs(steps / np.median(steps) - 1) < 0.11))
        # Uneven times are still a clock, if the id is plainly one.
        return max(even + 0.1, 0.45) if self.columns[clock].dtype.is_temporal() else even

    def _likeness_to_an_id(self, name: str) -> float:
        """A score for the name, for rows that lie together, and for columns constant under it."""
        own, count = self.codes[name], self.count(name)
        first = np.unique(own, return_index=True)[1]
        is_together = np.count_nonzero(np.diff(own)) == count - 1
        is_fixing = any(
            self.count(other) > 2 and (codes[first][own] == codes).all()
            for other, codes in self.codes.items()
            if other != name
        )
        return float(is_named_like_an_id(name) + 0.5 * is_together + 0.5 * is_fixing)

    def _as_propensities(self, action: str, chance: str) -> Iterator[tuple[float, str]]:
        """For each way to read the column, how many standard errors it is from fitting."""
        column, codes = self.columns[chance], self.codes[action]
        if not column.dtype.is_float() or column.has_nulls() or not column.is_between(0, 1).all():
            return
        p, count = column.to_numpy(), self.count(action)
        if p.min() > 0:
            inverse = np.column_stack([(codes == at) / p - 1 for at in range(count)])
            if np.abs(inverse.mean(axis=0)).max() < 0.3:
                # Any column of equally common labels fits too, but the values do not follow it.
                is_idle = np.ptp(p) > 0 and self._chance_related(action, chance, None) > RELATED
                yield _errors_from_zero(inverse) + 3 * is_idle, chance
        labels = (
            actions.distinct(actions.as_labels(self.columns[action]), action)[0]
            if count == 2
            else []
        )
        for at, label in enumerate(labels):
            misses = (codes == at) - p
            # A constant or idle column could fit by chance, so this one has to predict the action.
            gain = ((codes == at) - np.mean(codes == at)) * (p - p.mean())
            if np.ptp(p) == 0 or gain.mean() > 3 * gain.std() / np.sqrt(len(p)):
                misfit = _errors_from_zero(np.column_stack([misses, misses * (p - p.mean())]))
                yield misfit + 0.5 * (np.ptp(p) == 0), from_chance_of(label, action, chance)

    def _chance_related(self, action: str, name: str, propensity: Floats | None) -> float:
        """The p-value of the actions differing across the column's bands."""
        band = codes = self.codes[name]
        if self.count(name) > MOST_BANDS:
            by_frequency = np.argsort(np.argsort(-np.bincount(codes)))[codes].clip(max=MOST_BANDS)
            is_text = self.columns[name].dtype == pl.String
            band = by_frequency if is_text else bands(codes.astype(float))
        inverse = np.ones(len(band)) if propensity is None else 1 / propensity
        return float(chi2.sf(*pearson_statistic(band, self.codes[action], inverse)))


def is_named_like_an_id(name: str) -> bool:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name)
    is_synonym = names.like_role("episode", [name]) or names.like_role("unit", [name])
    return bool(_ID_WORD.search(names.plain(spaced)) or is_synonym)


def _errors_from_zero(columns: Floats) -> float:
    errors = columns.std(axis=0) / np.sqrt(len(columns))
    return float(np.max(np.abs(columns.mean(axis=0)) / errors.clip(1e-12)))
