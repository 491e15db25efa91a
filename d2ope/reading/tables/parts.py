"""Files as one table. Several give just what the same rows would give in one."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal

import polars as pl

from d2ope.errors import InputError
from d2ope.reading.tables import cells, folders, limits, names
from d2ope.reading.tables.copies import warn_of_copies
from d2ope.reading.tables.formats import (
    columnar,
    delimited,
    grid,
    json_lines,
    rllib,
    sheets,
    statistical,
    streaming,
    text,
    trajectories,
)
from d2ope.reading.tables.formats.totals import refuse_totals
from d2ope.reading.tables.joining import Joining
from d2ope.reading.tables.source import Reading
from d2ope.util.validation import listed

Kind = Literal["columnar", "delimited", "json", "sheet", "stata", "r", "hdf5"]
Parts = dict[Path, pl.DataFrame]
_BY_ENDING: dict[Kind, tuple[str, ...]] = {
    "sheet": sheets.SUFFIXES,
    "stata": statistical.STATA,
    "r": statistical.R,
    "hdf5": trajectories.SUFFIXES,
}


def read_files(
    files: Mapping[Path, folders.Keys],
    root: Path,
    reading: Reading,
    table: str | None = None,
    *,
    may_differ: bool = False,
) -> pl.DataFrame:
    """`table` names a sheet or an R data frame. With `may_differ`, a part may lack columns."""
    kinds = {file: kind_of(file) for file in files}
    _check_limits(kinds)

    def of(kind: Kind) -> list[Path]:
        return [file for file in files if kinds[file] == kind]

    grids = {file: sheets.read(file, table, reading) for file in of("sheet")}
    grids |= delimited.read_parts(of("delimited"), reading, as_text=bool(grids))
    typed = {
        file: _read_typed(file, kinds[file], table, reading)
        for file in files
        if kinds[file] in ("columnar", "stata", "r", "hdf5")
    }
    records = json_lines.read_parts(of("json"), reading)
    parts = _typed_together(grids, reading, True) | _typed_together(records, reading, False) | typed
    parts = {file: _with_keys(parts[file], files[file]) for file in files if file in parts}
    if not parts:
        raise limits.empty_file(next(iter(files)) if len(files) == 1 else root)
    if len(parts) > 1 and all(names.is_rllib(part.columns) for part in parts.values()):
        parts = rllib.without_repeats(parts, reading.notes)
        rllib.note_lost_starts(parts, reading.notes)
    if not may_differ:
        refuse_other_columns(parts)
    columns = list(dict.fromkeys(name for part in parts.values() for name in part.columns))
    joining = Joining.of(parts, reading.used(columns))
    parts = {file: joining(part) for file, part in parts.items()}
    warn_of_copies(
        {file: len(part) for file, part in parts.items()}, parts.__getitem__, reading.notes
    )
    frame = pl.concat(parts.values(), how="diagonal")
    keys = [key for key in next(iter(files.values())) if frame[key].dtype == pl.String]
    return frame.with_columns(cells.typed(frame[key]) for key in keys)


def kind_of(file: Path) -> Kind:
    suffix = text.suffix(file)
    for kind, endings in _BY_ENDING.items():
        if suffix in endings:
            return kind
    if columnar.is_columnar(file):
        return "columnar"
    statistical.refuse_other_formats(file)
    with text.open_bytes(file) as opened:
        is_json = suffix in folders.JSON or opened.read(100).lstrip().startswith((b'{"', b'[{"'))
    return "json" if is_json else "delimited"


def _check_limits(kinds: dict[Path, Kind]) -> None:
    """Refuse too large a table before any part is loaded. Other formats check their own size."""
    sizes = streaming.Sizes()
    for file, kind in kinds.items():
        if kind == "columnar":
            columnar.check(file, sizes)
        elif kind in ("json", "delimited"):
            width = 1 if kind == "json" else delimited.width(file)
            streaming.check_text(file, width, sizes, is_json=kind == "json")


def _read_typed(file: Path, kind: Kind, table: str | None, reading: Reading) -> pl.DataFrame:
    if kind == "stata":
        return statistical.read_stata(file)
    if kind == "r":
        return statistical.read_r(file, table, reading.notes)
    return trajectories.read_hdf5(file) if kind == "hdf5" else columnar.read(file)


def _typed_together(parts: Parts, reading: Reading, may_have_totals: bool) -> Parts:
    parts = {file: part for file, part in parts.items() if part.width}
    if not parts:
        return {}
    # A blank column with no name is only a trailing delimiter, which some parts may lack.
    parts = {
        file: part.drop(
            c.name
            for c in part
            if len(parts) > 1
            and names.is_unnamed(c.name)
            and c.name == part.columns[-1]
            and _is_blank(c)
        )
        for file, part in parts.items()
    }
    refuse_other_columns(parts)
    first = next(iter(parts.values())).columns
    aligned = [part[first] for part in parts.values()]
    typed = grid.typed_parts(aligned, reading.used(first), reading.labels(first))
    if reading.typed_by_part is not None and len(parts) > 1:
        with suppress(pl.exceptions.PolarsError):
            alone = pl.concat(
                [grid.typed_parts([part], (), ())[0] for part in aligned], how="diagonal_relaxed"
            )
            kinds = typed[0].schema
            reading.typed_by_part.update({c.name: c for c in alone if c.dtype != kinds.get(c.name)})
    for file, part in zip(parts, typed, strict=True) if may_have_totals else ():
        refuse_totals(part, str(file), is_whole=len(parts) == 1)
    return dict(zip(parts, typed, strict=True))


def _is_blank(column: pl.Series) -> bool:
    filled = column.drop_nulls()
    if (
        filled.dtype != pl.String
        or cells.without(filled.head(1).str.strip_chars(), cells.MISSING).count()
    ):
        return filled.is_empty()
    return not cells.without(filled.str.strip_chars(), cells.MISSING).count()


def refuse_other_columns(parts: Mapping[Any, pl.DataFrame]) -> None:
    (first_file, first), *others = parts.items()
    for file, part in others:
        if differing := sorted({*part.columns} ^ {*first.columns}):
            raise InputError(
                f"{file} and {first_file} do not have the same columns: only one has "
                f"{listed(differing)}. Use a glob that matches only the log's files."
            )


def _with_keys(frame: pl.DataFrame, keys: folders.Keys) -> pl.DataFrame:
    return frame.with_columns(
        pl.repeat(value, frame.height, dtype=pl.String, eager=True).alias(key)
        for key, value in keys.items()
        if key not in frame.columns
    )
