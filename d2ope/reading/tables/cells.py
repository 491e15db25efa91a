"""Text as the numbers, booleans, times and lists that it spells. Nothing ambiguous is guessed."""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal

import polars as pl

from d2ope.reading.tables import forms

Mark = Literal[".", ","]

MISSING = ["", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "nat", "null", "\\n"]
# These are fair labels, so they mean "missing" only among numbers, booleans or times.
_MISSING_AMONG_VALUES = [*MISSING, "None", "-", "–", "—", ".", "?"]
# As spreadsheets write them in English, German, French, Spanish, Portuguese, Italian and Dutch.
_TRUE = ["true", "wahr", "vrai", "verdadero", "verdadeiro", "vero", "waar"]
_FALSE = ["false", "falsch", "faux", "falso", "onwaar"]
TRUE_WORDS = [*_TRUE, "yes", "y", "t", "1", "1.0"]
FALSE_WORDS = [*_FALSE, "no", "n", "f", "0", "0.0"]

_CURRENCY = "[$€£¥]"
_NUMBER = {
    mark: rf"(?i)^[-+]?(inf|infinity|((\d+|[1-9]\d{{0,2}}([{group} ']\d{{3}})+)([{mark}]\d*)?"
    rf"|[{mark}]\d+)(e[-+]?\d+)?)$"
    for mark, group in (".,", ",.")
}
_PREVIEW = 200


def typed(text: pl.Series, mark: Mark | None = None, *, is_used: bool = True) -> pl.Series:
    """`text` in the type that all of its cells share, or else as trimmed text.

    `mark` is the decimal mark for a column that reads both ways, such as 1,234. With None, 1.234 is
    read as it would be in code, and 1,234 stays text. A column that is not used is spared the
    closer look at amounts.
    """
    text = text.str.strip_chars().replace("", None)
    if len(text) > 10 * _PREVIEW and _is_plainly_words(text.head(_PREVIEW)):
        return text
    values = without(text, _MISSING_AMONG_VALUES)
    if values.null_count() == len(values):
        return text if without(text, MISSING).count() else values.cast(pl.Float64)
    parsers: list[Callable[[pl.Series], pl.Series | None]] = [
        _integers,
        lambda cells: _amounts(cells, mark) if is_used else _decimals(cells, mark),
        _booleans,
        forms.lists,
        forms.times,
    ]
    for parse in parsers:
        if (parsed := parse(values)) is not None:
            return parsed
    return text


def fully_typed(text: pl.Series) -> pl.Series:
    """The text as `typed` reads it, and in the rarer forms of lists, times and durations too."""
    found = typed(text)
    if found.dtype != pl.String:
        return found
    distinct = without(found.unique(maintain_order=True), _MISSING_AMONG_VALUES).drop_nulls()
    if distinct.head(_PREVIEW).str.contains(r"\d").all():
        for parse in (forms.other_lists, forms.durations, forms.other_times):
            if len(distinct) and (parsed := parse(distinct)) is not None:
                places = found.replace_strict(distinct, range(len(distinct)), default=None)
                return parsed.gather(places).alias(text.name)
    return found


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
    """The decimal mark that a column proves, as 0,5 does and 1,234 does not."""
    if not text.head(_PREVIEW).str.contains(r"\d").any() and _is_plainly_words(text.head(_PREVIEW)):
        return None
    cells = without(text.unique().str.strip_chars(), _MISSING_AMONG_VALUES)
    with_point, with_comma = (forms.whole(numbers(cells, mark), cells) for mark in (".", ","))
    if (with_point is None) == (with_comma is None):
        return None
    return "." if with_comma is None else ","


def reads_both_ways(text: pl.Series) -> bool:
    """Whether every cell with a point or a comma is like 1,234, so that the mark matters."""
    marked = text.filter(text.str.contains(r"\d[.,]\d")).head(10 * _PREVIEW)
    return len(marked) > 0 and marked.str.contains(r"(^|\D)[1-9]\d{0,2}[.,]\d{3}(\D|$)").all()


def spelt_apart(texts: pl.Series) -> set[str]:
    """The distinct texts that spell the same fraction as another, such as 1,5 and 1,50."""
    texts = texts.filter(texts.str.contains(r"^[-+]?\d*[.,]\d+$"))
    values = texts.str.replace(",", ".").cast(pl.Float64)
    return set(texts.filter(values.is_duplicated() & (values % 1 != 0)))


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
    point, comma = (numbers(_with_zeros(cells), mark) for mark in (".", ","))
    is_number = point.is_not_null() | comma.is_not_null()
    if is_number.sum() > cells.count() / 2:
        stray = cells.is_not_null() & ~is_number
        if stray.any():
            return stray, "The other cells are numbers. Correct it, or leave the cell empty."
        differs = (point != comma).fill_null(False)
        readings = (
            f"It could be {point.filter(differs)[0]:.12g} or {comma.filter(differs)[0]:.12g}. "
            if differs.any()
            else ""
        )
        return differs if differs.any() else cells.str.contains("[.,]"), (
            f"{readings}It is ambiguous whether the comma or the point is the decimal mark. Save "
            "the numbers with a decimal point and no thousands separators."
        )
    is_date = cells.str.contains(r"^\d{1,4}[-/.]\d{1,2}[-/.]\d{2,4}([ T].*)?$")
    if is_date.sum() > cells.count() / 2:
        stray = cells.is_not_null() & ~is_date
        return stray if stray.any() else is_date, (
            "The dates are ambiguous (day or month first?) or not all written alike. "
            "Write them as 2025-01-31 or 2025-01-31 23:59:00."
        )
    return None


def _integers(cells: pl.Series) -> pl.Series | None:
    parsed = forms.whole(cells.cast(pl.Int64, strict=False), cells)
    return None if parsed is None or _merges_ids(parsed, cells) else parsed


def _amounts(cells: pl.Series, mark: Mark | None) -> pl.Series | None:
    """The cells as numbers, by what the column as a whole shows of its thousands.

    2.134 beside 910, and never 2.13 or 1200, is how thousands are grouped. With a currency sign
    that settles it, since prices do not have three decimals in some rows and none in others.
    """
    cells = _with_zeros(cells)
    if not reads_both_ways(cells):
        return _decimals(cells, mark)
    point, comma = (forms.whole(numbers(cells, one), cells) for one in (".", ","))
    if point is None or comma is None:
        return _decimals(cells, mark)
    whole, is_marked = point.filter(point == comma).abs(), point != comma
    is_grouped = (whole >= 100).any() and not (whole >= 1000).any()
    if is_grouped and cells.str.contains(_CURRENCY).any():
        return comma if cells.str.contains(".", literal=True).any() else point
    is_in_doubt = mark is None and is_grouped and point.filter(is_marked).n_unique() >= 3
    return None if is_in_doubt else _decimals(cells, mark)


def _with_zeros(cells: pl.Series) -> pl.Series:
    """Accountants write 0 as a dash beside the currency sign."""
    return cells.str.replace(rf"^({_CURRENCY}\s*[-–—]|[-–—]\s*{_CURRENCY})$", "0")


def _decimals(cells: pl.Series, mark: Mark | None) -> pl.Series | None:
    plain = forms.whole(cells.cast(pl.Float64, strict=False), cells)
    if plain is not None and mark != ",":
        return None if _merges_ids(plain, cells) else plain
    if plain is None and not cells.drop_nulls().head(1).str.contains(r"(?i)\d|inf").item():
        return None
    point = forms.whole(numbers(cells, "."), cells) if plain is None else plain
    comma = forms.whole(numbers(cells, ","), cells)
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
    parsed = forms.whole(truth(cells), cells)
    return parsed if cells.str.to_lowercase().is_in([*_TRUE, *_FALSE]).any() else None
