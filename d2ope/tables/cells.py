"""Text as the numbers, booleans, times and lists that it spells. Nothing ambiguous is guessed."""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal

import polars as pl

Mark = Literal[".", ","]

MISSING = ["", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "nat", "null", "\\n"]
# These are fair labels, so they mean "missing" only among numbers, booleans or times.
_MISSING_AMONG_VALUES = [*MISSING, "None", "-", "–", "—", ".", "?"]
TRUE_WORDS = ["true", "yes", "y", "t", "1", "1.0"]
FALSE_WORDS = ["false", "no", "n", "f", "0", "0.0"]

_CURRENCY = "[$€£¥]"
_NUMBER = {
    mark: rf"(?i)^[-+]?(inf|infinity|((\d+|[1-9]\d{{0,2}}([{group} ']\d{{3}})+)([{mark}]\d*)?"
    rf"|[{mark}]\d+)(e[-+]?\d+)?)$"
    for mark, group in (".,", ",.")
}
_TIMES_OF_DAY = ["", " %H:%M:%S%.f", " %H:%M", " %I:%M:%S %p", " %I:%M %p"]
_DAYS = ["%Y-%m-%d", "%d-%m-%Y", "%m-%d-%Y", "%d-%b-%Y", "%d %b %Y", "%b %d, %Y"]
_PREVIEW = 200


def typed(text: pl.Series, mark: Mark | None = None) -> pl.Series:
    """`text` in the type that all of its cells share, or else as trimmed text.

    `mark` is the decimal mark for a column that reads both ways, such as 1,234. With None, 1.234 is
    read as it would be in code, and 1,234 stays text.
    """
    text = text.str.strip_chars().replace("", None)
    if len(text) > 10 * _PREVIEW and _is_plainly_words(text.head(_PREVIEW)):
        return text
    values = without(text, _MISSING_AMONG_VALUES)
    if values.null_count() == len(values):
        return text if without(text, MISSING).count() else values.cast(pl.Float64)
    parsers: list[Callable[[pl.Series], pl.Series | None]] = [
        _integers,
        lambda cells: _decimals(cells, mark),
        _booleans,
        _lists,
        _times,
    ]
    for parse in parsers:
        if (parsed := parse(values)) is not None:
            return parsed
    return text


def _is_plainly_words(first_cells: pl.Series) -> bool:
    """Spares a long column of words from being tried as every other type."""
    words = without(first_cells, [*_MISSING_AMONG_VALUES, *TRUE_WORDS, *FALSE_WORDS])
    return typed(words).dtype == pl.String and words.str.contains(r"\p{L}").any()


def without(text: pl.Series, words: list[str]) -> pl.Series:
    """`text` with null in place of those words. One in lower case matches in any case."""
    is_word = pl.first().str.to_lowercase().is_in(words) | pl.first().is_in(words)
    return text.to_frame().select(pl.when(~is_word).then(pl.first())).to_series()


def has_units(text: pl.Series) -> bool:
    """Whether any cell is written as 10% or $5 is."""
    return text.str.contains(f"%|{_CURRENCY}").any()


def shown_mark(text: pl.Series) -> Mark | None:
    """The decimal mark that a column's first cells prove, as 0,5 does and 1,234 does not."""
    cells = without(text.head(10 * _PREVIEW).str.strip_chars(), _MISSING_AMONG_VALUES)
    with_point, with_comma = (_whole(numbers(cells, mark), cells) for mark in (".", ","))
    if (with_point is None) == (with_comma is None):
        return None
    return "." if with_comma is None else ","


def numbers(text: pl.Series, mark: Mark) -> pl.Series:
    """Each cell as a float, or null. Takes thousands separators, currency signs and percents."""
    tidy = (
        text.str.replace_many(["−", "\u00a0", "\u202f", "’"], ["-", " ", " ", "'"])
        .str.replace_all(rf"\s*{_CURRENCY}\s*", "")
        .str.replace(r"^\((.*)\)$", "-$1")
        .str.replace(r"\s*%$", "e-2")
    )
    digits = pl.first().str.replace_all("[,' ]" if mark == "." else "[.' ]", "")
    value = digits.str.replace(",", ".").cast(pl.Float64, strict=False)
    is_number = pl.first().str.contains(_NUMBER[mark])
    return tidy.to_frame().select(pl.when(is_number).then(value)).to_series()


def truth(text: pl.Series) -> pl.Series:
    """Each cell as a boolean, or null."""
    meaning = dict.fromkeys(TRUE_WORDS, True) | dict.fromkeys(FALSE_WORDS, False)
    lower = text.str.strip_chars().str.to_lowercase()
    return lower.replace_strict(meaning, default=None, return_dtype=pl.Boolean)


def why_not_typed(text: pl.Series) -> tuple[pl.Series, str] | None:
    """For text that is mostly numbers or dates: the cells at fault, and the remedy."""
    cells = without(text.str.strip_chars(), _MISSING_AMONG_VALUES)
    point, comma = numbers(cells, "."), numbers(cells, ",")
    is_number = point.is_not_null() | comma.is_not_null()
    if is_number.sum() > cells.count() / 2:
        stray = cells.is_not_null() & ~is_number
        if stray.any():
            return stray, "The other cells are numbers. Correct it, or leave the cell empty."
        return cells.str.contains("[.,]"), (
            "It is ambiguous whether the comma or the point is the decimal mark. Save the numbers "
            "with a decimal point and no thousands separators."
        )
    is_date = cells.str.contains(r"^\d{1,4}[-/.]\d{1,2}[-/.]\d{2,4}([ T].*)?$")
    if is_date.sum() > cells.count() / 2:
        stray = cells.is_not_null() & ~is_date
        return stray if stray.any() else is_date, (
            "The dates are ambiguous (day or month first?) or not all written alike. "
            "Write them as 2025-01-31 or 2025-01-31 23:59:00."
        )
    return None


def _whole(parsed: pl.Series, cells: pl.Series) -> pl.Series | None:
    return parsed if parsed.null_count() == cells.null_count() else None


def _integers(cells: pl.Series) -> pl.Series | None:
    parsed = _whole(cells.cast(pl.Int64, strict=False), cells)
    return None if parsed is None or _merges_ids(parsed, cells) else parsed


def _decimals(cells: pl.Series, mark: Mark | None) -> pl.Series | None:
    plain = _whole(cells.cast(pl.Float64, strict=False), cells)
    if plain is not None and mark != ",":
        return None if _merges_ids(plain, cells) else plain
    if plain is None and not cells.drop_nulls().head(1).str.contains(r"(?i)\d|inf").item():
        return None
    point = _whole(numbers(cells, "."), cells) if plain is None else plain
    comma = _whole(numbers(cells, ","), cells)
    if point is None or comma is None:
        return comma if point is None else point
    if point.equals(comma):
        return None if _merges_ids(point, cells) else point
    if mark is None:
        return None if cells.str.contains(",").any() else point
    return point if mark == "." else comma


def _merges_ids(parsed: pl.Series, cells: pl.Series) -> bool:
    """Whether 007 and 7, or two ids too long for a float, would become one value."""
    return (
        cells.str.contains(r"^(0\d+|\d{17,})$").any()
        and cells.str.contains(r"^\d+$").all()
        and parsed.n_unique() < cells.n_unique()
    )


def _booleans(cells: pl.Series) -> pl.Series | None:
    # A column of yes and no stays text, so that a policy can compare it with the words it shows.
    parsed = _whole(truth(cells), cells)
    return parsed if cells.str.contains("(?i)^(true|false)$").any() else None


def _times(cells: pl.Series) -> pl.Series | None:
    if not cells.drop_nulls().head(_PREVIEW).str.contains(r"\b\d{4}\b").all():
        return None
    tidy = (
        cells.str.replace(r"^(\d+)[/.](\d+)[/.](\d+)", "$1-$2-$3")
        .str.replace(r"(\d)T(\d)", "$1 $2")
        .str.replace(r"(Z| UTC)$", "+00:00")
        .str.replace(r"^(\d{4}-\d\d)$", "$1-01")
    )
    readings = [times for day in _DAYS if (times := _times_with(tidy, day)) is not None]
    is_clear = readings and all(readings[0].equals(other) for other in readings[1:])
    return readings[0] if is_clear else None


def _times_with(cells: pl.Series, day: str) -> pl.Series | None:
    year_first = cells.drop_nulls().head(1).str.contains(r"^\d{4}").item()
    if year_first != day.startswith("%Y"):
        return None
    for layouts in (_TIMES_OF_DAY, [" %H:%M:%S%.f%#z", " %H:%M:%S%.f %#z", " %H:%M%#z"]):
        times = pl.coalesce(
            pl.first().str.to_datetime(day + layout, time_unit="us", strict=False)
            for layout in layouts
        )
        if cells.drop_nulls().head(1).to_frame().select(times).item() is not None:
            return _whole(cells.to_frame().select(times).to_series(), cells)
    return None


def _lists(cells: pl.Series) -> pl.Series | None:
    """Lists of numbers as JSON or NumPy prints them."""
    if not cells.str.contains(r"(?s)^\[.*\]$").all():
        return None
    items = cells.str.extract_all(r"[^\[\],\s]+")
    item = pl.element().str.replace("(?i)^(null|none)$", "nan").cast(pl.Float64, strict=False)
    parsed = items.list.eval(item)
    return parsed if parsed.list.drop_nulls().list.len().equals(items.list.len()) else None
