"""A table that is too large to read at once, as batches that all have the same types."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import polars as pl

from d2ope.core.notes import Notes
from d2ope.reading.partitions import sizes
from d2ope.reading.partitions.delimited import TypedText
from d2ope.reading.tables import cells, folders, frames, names, parts
from d2ope.reading.tables.copies import ROWS_COMPARED, warn_of_copies
from d2ope.reading.tables.formats import columnar, delimited, delta, streaming, text, trajectories
from d2ope.reading.tables.formats import database as duck
from d2ope.reading.tables.joining import Joining
from d2ope.reading.tables.read import is_database, is_sqlite, local_path, reading_errors
from d2ope.reading.tables.remote import s3
from d2ope.reading.tables.remote.fetch import fetched, naming_objects
from d2ope.reading.tables.source import Reading, Source
from d2ope.util.urls import Url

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
    """A table read in batches. Only Parquet has several stretches, exact counts and `files`."""

    stretches: Sequence[Stretch]
    files: Sequence[columnar.File] = ()

    @property
    def rows(self) -> int:
        return sum(map(len, self.stretches))

    def batches(self) -> Generator[pl.DataFrame]:
        for stretch in self.stretches:
            yield from stretch.batches()


def open_stream(source: Source, database: Path | None, reading: Reading) -> Stream | None:
    """The table as a stream. None if it is small, or its format can only be read whole."""
    with reading_errors(source.path):
        found = _in_object_store(source, reading)
    if found is None:
        with fetched(source, reading) as local:
            if (path := local_path(local, database)) is None:
                return None
            with reading_errors(path):
                found = _open(path, local, reading)
    if found is None:
        return None
    where = str(source.path or database), reading.scratch.folder
    tidied = [
        replace(one, batches=partial(_tidied, one.batches, *where)) for one in found.stretches
    ]
    return replace(found, stretches=tidied)


def _tidied(batches: Batches, where: str, scratch: Path) -> Generator[pl.DataFrame]:
    with naming_objects(scratch), reading_errors(where):
        yield from (frames.tidy(batch, where) for batch in batches() if batch.height)


def _in_object_store(source: Source, reading: Reading) -> Stream | None:
    """A large folder of nothing but Parquet is read where it is, so that workers can share that."""
    url = source.path
    if not isinstance(url, Url) or url.scheme != "s3" or source.table or source.query:
        return None
    listing = s3.list_objects(url)
    inside = {one: one.path.relative_to(listing.root) for one in listing.objects}
    files = folders.in_order([one for one in inside if not folders.is_bookkeeping(inside[one])])
    is_plain = (
        not listing.records
        and "**" not in listing.key
        and all(
            one.path.suffix.lower() in columnar.PARQUET and not folders.is_hidden(inside[one])
            for one in files
        )
    )
    if not is_plain or sum(one.size for one in files) <= sizes.FETCHED_BYTES:
        return None
    with ThreadPoolExecutor(s3.AT_ONCE) as pool:
        list(pool.map(columnar.footer, files))
    found = _parquet({one: folders.partitions(inside[one]) for one in files}, reading)
    # A worker that can read one of them can read the rest.
    return found and replace(found, files=files[:1])


def _open(path: Path, source: Source, reading: Reading) -> Stream | None:
    if source.path is None or is_database(path, source):
        asked = path, source.table, source.query, reading
        rows = duck.count(*asked) if path.is_file() else 0
        if rows <= sizes.IN_MEMORY_ROWS:
            return None
        config = {
            "memory_limit": sizes.DUCKDB_MEMORY,
            "temp_directory": str(reading.scratch.new_file("spill")),
        }
        return Stream([Stretch(0, rows, partial(duck.batches, *asked, _batch_rows, config))])
    files, root = _files(path)
    kinds, keyed = {parts.kind_of(file) for file in files}, folders.with_keys(files, root)
    if kinds == {"columnar"} and not any(text.suffix(file) in columnar.ARROW for file in files):
        found = _parquet({file.absolute(): keys for file, keys in keyed.items()}, reading)
    elif kinds == {"delimited"} and sum(map(_unpacked_size, files)) > sizes.IN_MEMORY_BYTES:
        found = _delimited(keyed, reading)
    else:
        return None
    if found and (path.is_dir() or folders.is_pattern(path)):
        folders.files_at(path, reading.notes)
    return found


def _batch_rows(first_rows: pl.DataFrame) -> int:
    return sizes.batch_rows(sizes.width_of(first_rows))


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


def _parquet(files: Mapping[columnar.File, folders.Keys], reading: Reading) -> Stream | None:
    counted = streaming.Sizes(is_streamed=True)
    for file in files:
        columnar.check(file, counted)
    if counted.rows <= sizes.IN_MEMORY_ROWS:
        return None
    heads = {file: columnar.head(file) for file in files}
    parts.refuse_other_columns(heads)
    columns = next(iter(heads.values())).columns
    # RLlib's files can repeat each other, which shows only when they are all at hand.
    if len(files) > 1 and names.is_rllib(columns):
        return None
    differing = [name for name in columns if len({head[name].dtype for head in heads.values()}) > 1]
    extremes = {file: _extremes(file, differing) for file in files if differing}
    joining, keys = Joining.of(extremes, reading.used(columns)), _folder_keys(files)
    lengths = {file: columnar.footer(file).num_rows for file in files}

    def first_rows(file: columnar.File) -> pl.DataFrame:
        return _keyed(joining(columnar.first_rows(file, ROWS_COMPARED)), keys[file])

    warn_of_copies(lengths, first_rows, reading.notes)
    width = sizes.width_of(first_rows(max(lengths, key=lengths.__getitem__)))
    typed = partial(_typed, joining, columns, sizes.batch_rows(width))
    stretches: list[Stretch] = []
    waiting, first, rows = [], 0, 0
    for file in files:
        for groups, count in columnar.row_groups(file, sizes.piece_rows(width)):
            waiting.append(_Portion(partial(typed, file, groups), keys[file]))
            rows += count
            if rows >= sizes.piece_rows(width) or first + rows == counted.rows:
                stretches.append(Stretch(first, rows, partial(_with_keys, waiting)))
                waiting, first, rows = [], first + rows, 0
    return Stream(stretches, list(files))


def _typed(
    joining: Joining, columns: list[str], rows: int, file: columnar.File, groups: Sequence[int]
) -> Iterator[pl.DataFrame]:
    return (joining(batch)[columns] for batch in columnar.batches(file, rows, groups=groups))


def _extremes(file: columnar.File, columns: Sequence[str]) -> pl.DataFrame:
    """Enough of those columns to show how the parts' types are to be joined."""

    def extreme(column: pl.Series) -> pl.Series:
        filled = column.drop_nulls()
        if len(filled) and filled.dtype.is_numeric():
            filled = filled[[filled.cast(pl.Float64).abs().arg_max() or 0]]
        return filled.extend_constant(None, 1).head(1)

    batches = columnar.batches(file, sizes.PIECE_ROWS, columns)
    ends = [pl.DataFrame([extreme(batch[name]) for name in columns]) for batch in batches]
    return pl.concat(ends) if ends else columnar.head(file)[columns]


def _delimited(files: Mapping[Path, folders.Keys], reading: Reading) -> Stream | None:
    counted, lengths = streaming.Sizes(is_streamed=True), {}
    for file in files:
        before = counted.rows
        streaming.check_text(file, delimited.width(file), counted, is_json=False)
        lengths[file] = counted.rows - before
    if counted.rows <= sizes.IN_MEMORY_ROWS:
        return None
    typed, keys = TypedText(list(files), reading), _folder_keys(files)
    if len(files) > 1 and names.is_rllib(typed.columns):
        return None
    warn_of_copies(lengths, lambda file: _keyed(typed.first_cells(file), keys[file]), reading.notes)
    portions = [_Portion(partial(typed.batches, file), keys[file]) for file in files]
    return Stream([Stretch(0, counted.rows, partial(_with_keys, portions))])


def _folder_keys(files: Mapping[Any, folders.Keys]) -> dict[Any, list[pl.Series]]:
    """A folder such as day=3 gives its files a column."""
    found = list(files.values())
    titles = dict.fromkeys(name for keys in found for name in keys)
    columns = [cells.typed(pl.Series(n, [own.get(n) for own in found], pl.String)) for n in titles]
    return {file: [column[[place]] for column in columns] for place, file in enumerate(files)}


def _with_keys(portions: Sequence[_Portion]) -> Generator[pl.DataFrame]:
    for batches, keys in portions:
        yield from (_keyed(batch, keys) for batch in batches())


def _keyed(batch: pl.DataFrame, keys: list[pl.Series]) -> pl.DataFrame:
    added = [one for one in keys if one.name not in batch]
    return batch.with_columns(one.new_from_index(0, batch.height) for one in added)
