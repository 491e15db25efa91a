"""One rule for the type of a column whose parts disagree, whether they are read whole or not.

Numbers join as the widest of them, and instants as instants. Beside text, a value becomes the text
that spells it. Anything else is refused, unless no run uses the column.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import TypeVar

import polars as pl

from d2ope.errors import InputError

File = TypeVar("File")
EXACT_IN_A_FLOAT = 2**53
_TEXT = (pl.String, pl.Categorical, pl.Enum)


@dataclass(frozen=True)
class Joining:
    """Attributes:
    types: Of the columns whose parts disagree.
    spelt: For each used one that joins numbers to text, the error if the two may not match.
    """

    types: Mapping[str, pl.DataType]
    spelt: Mapping[str, str]

    @classmethod
    def of(cls, parts: Mapping[File, pl.DataFrame], used: Collection[str]) -> Joining:
        """How to join the parts, by each column's type, largest value and whether it is blank."""
        columns: dict[str, dict[File, pl.Series]] = {}
        for file, part in parts.items():
            for column in part:
                columns.setdefault(column.name, {})[file] = column
        types, spelt = {}, {}
        for name, pieces in columns.items():
            if len({piece.dtype for piece in pieces.values()}) == 1:
                continue
            filled = {file: piece for file, piece in pieces.items() if piece.count()} or pieces
            joined = _joined_type(list(pieces.values()), list(filled.values()))
            if joined is None and name in used:
                raise InputError(_disagreement(name, filled))
            types[name] = pl.Null() if joined is None else joined
            if name in used and {"number", "text"} <= {
                _family(one.dtype) for one in filled.values()
            }:
                spelt[name] = _disagreement(name, filled)
        return cls(types, spelt)

    def __call__(self, part: pl.DataFrame) -> pl.DataFrame:
        if not self.types:
            return part
        return pl.DataFrame([self._cast(one) if one.name in self.types else one for one in part])

    def _cast(self, column: pl.Series) -> pl.Series:
        name, dtype = column.name, self.types[column.name]
        if dtype == pl.Null or not column.count():
            return pl.Series(name, dtype=dtype).clear(len(column))
        if name in self.spelt:
            text = _as_spelt(column)
            # A number has lost its leading zeros, so 007 may or may not be its 7.
            if text.str.contains(r"^0\d+$").any():
                raise InputError(self.spelt[name])
            return text
        return (
            _relaxed(pl.Series(name, dtype=dtype), column)
            if dtype.is_nested()
            else column.cast(dtype)
        )


def _joined_type(pieces: list[pl.Series], filled: list[pl.Series]) -> pl.DataType | None:
    families, is_long = {_family(one.dtype) for one in filled}, any(map(_is_long, filled))
    # A blank part that was saved as floats must not round another's ids, or spoil its times.
    if not is_long and all(
        one.dtype.is_numeric() or one.dtype in (pl.String, pl.Boolean) for one in pieces
    ):
        filled = pieces
    if "text" in families:
        return pl.String() if families <= {"text", "number", "local time", "instant"} else None
    if len(families) > 1 or (is_long and any(one.dtype.is_float() for one in filled)):
        return None
    if families == {"instant"} and len({getattr(one.dtype, "time_zone", 0) for one in filled}) > 1:
        return pl.Datetime("us", "UTC")
    try:
        return _relaxed(*(one.clear() for one in filled)).dtype
    except pl.exceptions.PolarsError:
        return None


def _family(dtype: pl.DataType) -> str:
    if dtype.is_numeric() or dtype == pl.Boolean:
        return "number"
    if isinstance(dtype, pl.Date | pl.Datetime):
        return "instant" if getattr(dtype, "time_zone", None) else "local time"
    if isinstance(dtype, pl.List | pl.Array):
        return "list"
    return "text" if isinstance(dtype, _TEXT) else str(dtype.base_type())


def _is_long(column: pl.Series) -> bool:
    is_whole = column.dtype.is_integer() or column.dtype.is_decimal()
    return is_whole and (column.cast(pl.Float64).abs() >= EXACT_IN_A_FLOAT).any()


def _relaxed(*columns: pl.Series) -> pl.Series:
    frames = [column.alias("one").to_frame() for column in columns]
    return pl.concat(frames, how="vertical_relaxed").to_series().alias(columns[0].name)


def _as_spelt(column: pl.Series) -> pl.Series:
    """A whole number has no point, however its part stored it."""
    text = column.cast(pl.String)
    if column.dtype.is_float():
        is_whole = (column % 1 == 0) & (column.abs() < EXACT_IN_A_FLOAT)
        text = column.cast(pl.Int64, strict=False).cast(pl.String).zip_with(is_whole, text)
    return text.str.replace(r"^(-?\d+)\.0+$", "$1")


def _disagreement(name: str, pieces: Mapping[File, pl.Series]) -> str:
    (first, own), *others = pieces.items()
    second, other = max(
        others,
        key=lambda one: (_family(one[1].dtype) != _family(own.dtype), one[1].dtype != own.dtype),
    )
    return (
        f"Column {name!r} holds {own.dtype} in {first}, and {other.dtype} in {second}. Their "
        "values cannot safely be matched. Save it with one type in every file."
    )
