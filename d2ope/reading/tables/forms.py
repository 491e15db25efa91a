"""Times, durations and lists as text. Each parser gives the whole column, or else None."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from zoneinfo import available_timezones

import polars as pl

_TIMES_OF_DAY = ["", " %H:%M:%S%.f", " %H:%M", " %I:%M:%S %p", " %I:%M %p"]
_DAYS = ["%Y-%m-%d", "%d-%m-%Y", "%m-%d-%Y", "%d-%b-%Y", "%d %b %Y", "%b %d, %Y"]
_DAYS_IN_WORDS = [*_DAYS, "%b %d %Y"]
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".replace(" ", "|")
# Hours from UTC. Those that mean several zones, such as CST and IST, are left out.
_ZONES = {
    "UTC": 0,
    "GMT": 0,
    "WET": 0,
    "WEST": 1,
    "CET": 1,
    "CEST": 2,
    "EET": 2,
    "EEST": 3,
    "JST": 9,
    "EST": -5,
    "EDT": -4,
    "MST": -7,
    "MDT": -6,
    "PST": -8,
    "PDT": -7,
}
_DURATION = (
    r"^(?:(?<days>-?\d{1,6}) days?,? ?)?"
    r"(?:(?<sign>[-+]?)(?<hours>\d{1,6}):(?<minutes>[0-5]\d)(?::(?<seconds>[0-5]\d(?:\.\d+)?))?)?$"
)
_SHORT_YEAR = rf"(?i)^(\d\d?)[-/.](\d\d?|{_MONTHS})[-/.](\d\d)($| \d.*$)"
_PREVIEW = 200


def whole(parsed: pl.Series, cells: pl.Series) -> pl.Series | None:
    return parsed if parsed.null_count() == cells.null_count() else None


def times(cells: pl.Series, days: Sequence[str] = _DAYS) -> pl.Series | None:
    return _only_reading(_readings(cells, days))


def _only_reading(readings: list[pl.Series]) -> pl.Series | None:
    is_clear = readings and all(readings[0].equals(other) for other in readings[1:])
    return readings[0] if is_clear else None


def _readings(cells: pl.Series, days: Sequence[str]) -> list[pl.Series]:
    """Each way in which the whole column can be read."""
    if not cells.drop_nulls().head(_PREVIEW).str.contains(r"\b\d{4}\b").all():
        return []
    tidy = (
        cells.str.replace(r"^(\d+)[/.](\d+)[/.](\d+)", "$1-$2-$3")
        .str.replace(r"(\d)T(\d)", "$1 $2")
        .str.replace(r"(Z| UTC)$", "+00:00")
        .str.replace(r"^(\d{4}-\d\d)$", "$1-01")
    )
    return [found for day in days if (found := _times_with(tidy, day)) is not None]


def _times_with(cells: pl.Series, day: str) -> pl.Series | None:
    year_first = cells.drop_nulls().head(1).str.contains(r"^\d{4}").item()
    if year_first != day.startswith("%Y"):
        return None
    for layouts in (_TIMES_OF_DAY, [" %H:%M:%S%.f%#z", " %H:%M:%S%.f %#z", " %H:%M%#z"]):
        parsed = pl.coalesce(
            pl.first().str.to_datetime(day + layout, time_unit="us", strict=False)
            for layout in layouts
        )
        if cells.drop_nulls().head(1).to_frame().select(parsed).item() is not None:
            return whole(cells.to_frame().select(parsed).to_series(), cells)
    return None


def other_times(cells: pl.Series) -> pl.Series | None:
    """Read times with the month in words, with no day, or with a named zone."""
    # Java names the zone after the offset, which says all that is needed.
    cells = cells.str.replace(r"([-+]\d\d:\d\d|Z)\[[\w/+-]+\]$", "$1")
    if cells.str.contains(_SHORT_YEAR).all():
        return _with_short_years(cells)
    zone = cells.str.extract(r" \[?([A-Z]{3,4}|[A-Za-z]+/[\w/+-]+)\]?$")
    is_zoned = zone.is_in([*_ZONES, *_named_zones()]).fill_null(False).all()
    tidy = (
        (cells.str.replace(r" \S+$", "") if is_zoned else cells)
        .str.replace(rf"(?i)^(\d\d?)({_MONTHS})(\d{{4}})(:|\b)", "$1-$2-$3 ")
        .str.replace(r"  ", " ")
        .str.strip_chars()
        .str.replace(r"(?i)^(mon|tue|wed|thu|fri|sat|sun)[a-z]*,? ", "")
        .str.replace(rf"(?i)\b({_MONTHS})[a-z]*\.?", "$1")
        .str.replace(r"(\d)(st|nd|rd|th)\b", "$1")
        .str.replace(r"(\d{4})(,| at) ", "$1 ")
        .str.replace(r"^(\d\d?)[-/](\d{4})$", "$2-$1-01")
        .str.replace(r"^(\d{4})/(\d\d?)$", "$1-$2-01")
        .str.replace(r"^([A-Za-z]{3})[- ](\d{4})$", "1 $1 $2")
    )
    found = times(tidy, _DAYS_IN_WORDS)
    if found is None or not is_zoned:
        return found
    if getattr(found.dtype, "time_zone", None):
        return found
    in_utc = pl.coalesce(
        pl.when(pl.lit(zone) == name).then(_in_utc(name)) for name in zone.unique()
    )
    return whole(found.to_frame().select(in_utc).to_series(), cells)


def _with_short_years(cells: pl.Series) -> pl.Series | None:
    """Such as 1/20/25 or 20-Jan-25. As in POSIX, the years run from 1969 to 2068."""
    first, second, third, rest = cells.str.extract_groups(_SHORT_YEAR).struct.unnest()

    def in_full(year: pl.Series) -> pl.Series:
        return ((year.cast(pl.Int32) + 31) % 100 + 1969).cast(pl.String)

    readings = _readings(first + "-" + second + "-" + in_full(third) + rest, _DAYS)
    # No one puts the year first with a month in words, or drops its leading zero.
    if first.str.contains(r"^\d\d$").all() and second.str.contains(r"^\d\d$").all():
        readings += _readings(in_full(first) + "-" + second + "-" + third + rest, _DAYS)
    return _only_reading(readings)


def _in_utc(zone: str) -> pl.Expr:
    if zone in _ZONES:
        return (pl.first() - pl.duration(hours=_ZONES[zone])).dt.replace_time_zone("UTC")
    local = pl.first().dt.replace_time_zone(zone, ambiguous="earliest", non_existent="null")
    return local.dt.convert_time_zone("UTC")


@cache
def _named_zones() -> list[str]:
    return [name for name in available_timezones() if "/" in name]


def durations(cells: pl.Series) -> pl.Series | None:
    """Such as 00:55:09, or 2 days 03:00:00."""
    if not cells.str.contains(_DURATION).all():
        return None
    parts = cells.str.extract_groups(_DURATION).struct.unnest()

    def seconds(part: str, size: int) -> pl.Expr:
        return pl.col(part).cast(pl.Float64).fill_null(0) * size

    of_day = seconds("hours", 3600) + seconds("minutes", 60) + seconds("seconds", 1)
    total = seconds("days", 86_400) + pl.when(pl.col("sign") == "-").then(-of_day).otherwise(of_day)
    return parts.select((total * 1e6).round().cast(pl.Int64).cast(pl.Duration("us"))).to_series()


def lists(cells: pl.Series) -> pl.Series | None:
    """Lists of numbers as JSON or NumPy prints them."""
    if not cells.str.contains(r"(?s)^\[.*\]$").all():
        return None
    items = cells.str.extract_all(r"[^\[\],\s]+")
    item = pl.element().str.replace("(?i)^(null|none)$", "nan").cast(pl.Float64, strict=False)
    parsed = items.list.eval(item)
    return parsed if parsed.list.drop_nulls().list.len().equals(items.list.len()) else None


def other_lists(cells: pl.Series) -> pl.Series | None:
    """Lists of numbers as Postgres, R or a Python tuple prints them."""
    if not cells.str.contains(r"(?s)^(\{.*\}|c?\(.*\))$").all():
        return None
    return lists(cells.str.replace(r"^c\(", "(").str.replace_many([*"{(})"], [*"[[]]"]))
