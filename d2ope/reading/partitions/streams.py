"""A table that is too large to read at once, as batches that all have the same types."""

from __future__ import annotations

import os
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple, TypeAlias

import polars as pl

from d2ope.core.notes import Notes
from d2ope.reading.partitions import sizes
from d2ope.reading.partitions.delimited import TypedText
from d2ope.reading.tables import cells, folders, frames, parts
from d2ope.reading.tables.formats import columnar, delimited, delta, streaming, text, trajectories
from d2ope.reading.tables.formats import database as duck
from d2ope.reading.tables.read import is_database, is_sqlite, reading_errors
from d2ope.reading.tables.source import Reading, Source
from d2ope.util.scratch import Scratch

Batches: TypeAlias = Callable[[], Generator[pl.DataFrame]]


@dataclass(frozen=True)
class Stretch:
    """Consecutive rows that can be read apart from the others. `first` counts from 0."""

    first: int
    rows: int
    batches: Batches

    def __len__(self) -> int:
        return self.rows


@dataclass(frozen=True)
class Stream:
    """Only Parquet has more than one stretch, exact counts of rows, and `files` for workers."""

    stretches: Sequence[Stretch]
    files: Sequence[Path] = ()

    @property
    def rows(self) -> int:
        return sum(map(len, self.stretches))

    def batches(self) -> Generator[pl.DataFrame]:
        for stretch in self.stretches:
            yield from stretch.batches()


def open_stream(
    source: Source, database: Path | None, reading: Reading, scratch: Scratch
) -> Stream | None:
    """None for a table that is small, or in a format that can only be read whole."""
    place = source.path or database
    if place is None:
        return None
    path = Path(os.path.expanduser(place))  # noqa: PTH111 (Path's own raises on an unknown user)
    with reading_errors(path):
        found = _open(path, source, reading, scratch)
    if found is None:
        return None
    tidied = [replace(one, batches=partial(_tidied, one.batches, path)) for one in found.stretches]
    return replace(found, stretches=tidied)


def _tidied(batches: Batches, path: Path) -> Generator[pl.DataFrame]:
    with reading_errors(path):
        yield from (frames.tidy(batch, str(path)) for batch in batches() if batch.height)


def _open(path: Path, source: Source, reading: Reading, scratch: Scratch) -> Stream | None:
    if source.path is None or is_database(path, source):
        asked = path, source.table, source.query, reading
        rows = duck.count(*asked) if path.is_file() else 0
        if rows <= sizes.IN_MEMORY_ROWS:
            return None
        config = {
            "memory_limit": sizes.DUCKDB_MEMORY,
            "temp_directory": str(scratch.new_file("spill")),
        }
        return Stream([Stretch(0, rows, partial(duck.batches, *asked, sizes.batch_rows, config))])
    files, root = _files(path)
    kinds = {parts.kind_of(file) for file in files}
    if kinds == {"columnar"} and not any(text.suffix(file) in columnar.ARROW for file in files):
        found = _parquet(files, root)
    elif kinds == {"delimited"} and sum(map(_unpacked_size, files)) > sizes.IN_MEMORY_BYTES:
        found = _delimited(files, root, reading)
    else:
        return None
    if found and (path.is_dir() or folders.is_pattern(path)):
        folders.files_at(path, reading.notes)
    return found


def _files(path: Path) -> tuple[list[Path], Path]:
    if path.is_file():
        return ([path] if not is_sqlite(path) else []), path.parent
    if not (path.is_dir() or folders.is_pattern(path)) or (path.is_dir() and _is_special(path)):
        return [], path
    return folders.files_at(path, Notes()), folders.root_of(path)


def _is_special(folder: Path) -> bool:
    return delta.is_table(folder) or trajectories.minari_folder(folder) is not None


def _unpacked_size(file: Path) -> int:
    return file.stat().st_size * (1 if text.suffix(file) == file.suffix.lower() else 4)


class _Portion(NamedTuple):
    """Some or all of one file, and one row of the columns that its folders give it."""

    batches: Callable[[], Iterator[pl.DataFrame]]
    keys: list[pl.Series]


def _parquet(files: Sequence[Path], root: Path) -> Stream | None:
    counted = streaming.Sizes(is_streamed=True)
    for file in files:
        columnar.check(file, counted)
    if counted.rows <= sizes.IN_MEMORY_ROWS:
        return None
    heads = {file: columnar.head(file) for file in files}
    parts.refuse_other_columns(heads)
    schema = next(iter(heads.values())).schema
    differing = [name for name in schema if len({head[name].dtype for head in heads.values()}) > 1]
    if differing:
        schema.update(parts.joined([_extremes(file, differing) for file in files]).schema)
    stretches: list[Stretch] = []
    waiting, first, rows = [], 0, 0
    for file, keys in zip(files, _folder_keys(files, root), strict=True):
        for groups, count in columnar.row_groups(file, sizes.piece_rows(len(schema))):
            waiting.append(_Portion(partial(_typed, file.absolute(), groups, schema), keys))
            rows += count
            if rows >= sizes.piece_rows(len(schema)) or first + rows == counted.rows:
                stretches.append(Stretch(first, rows, partial(_with_keys, waiting)))
                waiting, first, rows = [], first + rows, 0
    return Stream(stretches, [file.absolute() for file in files])


def _typed(file: Path, groups: Sequence[int], schema: pl.Schema) -> Iterator[pl.DataFrame]:
    for batch in columnar.batches(file, sizes.batch_rows(len(schema)), groups=groups):
        yield pl.DataFrame(batch[name].cast(dtype) for name, dtype in schema.items())


def _extremes(file: Path, names: Sequence[str]) -> pl.DataFrame:
    """Enough of those columns to show how the parts' types are to be joined."""
    ends = [
        batch.select(
            batch[name].drop_nulls().top_k(1).extend_constant(None, 1).head(1) for name in names
        )
        for batch in columnar.batches(file, sizes.PIECE_ROWS, names)
    ]
    return pl.concat(ends) if ends else columnar.head(file)[names]


def _delimited(files: Sequence[Path], root: Path, reading: Reading) -> Stream | None:
    counted = streaming.Sizes(is_streamed=True)
    for file in files:
        streaming.check_text(file, delimited.width(file), counted, is_json=False)
    if counted.rows <= sizes.IN_MEMORY_ROWS:
        return None
    typed, keys = TypedText(files, reading), _folder_keys(files, root)
    portions = [
        _Portion(partial(typed.batches, file), own) for file, own in zip(files, keys, strict=True)
    ]
    return Stream([Stretch(0, counted.rows, partial(_with_keys, portions))])


def _folder_keys(files: Sequence[Path], root: Path) -> list[list[pl.Series]]:
    """A folder such as day=3 gives its files a column."""
    found = [parts.folder_keys(file, root) for file in files]
    names = dict.fromkeys(name for keys in found for name in keys)
    columns = [cells.typed(pl.Series(n, [keys.get(n) for keys in found], pl.String)) for n in names]
    return [[column[[place]] for column in columns] for place in range(len(files))]


def _with_keys(portions: Sequence[_Portion]) -> Generator[pl.DataFrame]:
    for batches, keys in portions:
        for batch in batches():
            added = [one for one in keys if one.name not in batch]
            yield batch.with_columns(one.new_from_index(0, batch.height) for one in added)
