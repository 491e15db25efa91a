"""The one reader behind Python, the commands and the flow."""

from __future__ import annotations

import glob
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import polars as pl
import pyarrow as pa

from d2ope.errors import InputError
from d2ope.tables import cells, frames, limits, names
from d2ope.tables.formats import database as duck
from d2ope.tables.formats import delimited, json_lines, sheets, text, trajectories
from d2ope.tables.source import Source, Wanted
from d2ope.util.validation import listed, nearest

_DATABASES = (".duckdb", ".ddb", ".db")
_PARQUET = (".parquet", ".pq", ".parq")
_ARROW = (".arrow", ".feather", ".ipc")
_JSON = (".jsonl", ".ndjson", ".json")
_IN_FOLDERS = (*_PARQUET, ".csv", ".tsv", ".jsonl", ".ndjson")
_PICKLES = (".pkl", ".pickle", ".joblib", ".pt", ".npy", ".npz")


def read(
    source: Source, database: Path | None = None, selection: Wanted | None = None
) -> pl.DataFrame:
    """The rows of `source`. With no path of its own, its table or query is in `database`."""
    path = source.path or database
    if path is None:
        raise InputError("A `table` or `query` needs the path of a DuckDB database.")
    path = Path(os.path.expanduser(path))  # noqa: PTH111 (Path's own raises on an unknown user)
    with _reading(path):
        if source.path is None or is_database(path, source):
            frame = duck.read(_existing(path), source.table, source.query, selection)
        elif source.table is not None:
            frame = sheets.read(_existing(path), source.table)
        elif (data := trajectories.minari_folder(path)) is not None:
            frame = trajectories.read_minari(data)
        else:
            frame = _read_files(path)
        return frames.tidy(frame, str(path))


def as_frame(table: Any, what: str, selection: Wanted | None = None) -> pl.DataFrame:
    """A frame, a path or a `Source`, as a polars frame."""
    where = f"The {what}"
    if isinstance(table, str | os.PathLike):
        table = Source(path=Path(table))
    if isinstance(table, Source):
        return read(table, selection=selection)
    if isinstance(table, pl.LazyFrame):
        frames.check_shape(
            table.select(pl.len()).collect().item(), [*table.collect_schema()], where
        )
        table = table.collect()
    elif frames.is_pandas(table):
        table = frames.from_pandas(table, where)
    elif isinstance(table, pa.Table):
        frames.check_shape(table.num_rows, table.column_names, where)
        table = pl.DataFrame(table)
    if not isinstance(table, pl.DataFrame):
        raise InputError(
            f"`{what}` is of type {type(table).__name__}: give a pandas or polars frame, or a path."
        )
    return frames.tidy(table, where)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """Turn whatever a damaged or unreadable file raises into one message."""
    try:
        yield
    except InputError:
        raise
    except (
        *text.DAMAGE,
        OSError,
        ValueError,
        pa.ArrowException,
        pl.exceptions.PolarsError,
        pl.exceptions.PanicException,
    ) as error:
        reason = (str(error).strip() or type(error).__name__).splitlines()[0]
        raise InputError(f"{path} cannot be read: {reason}") from error


def is_database(path: Path, source: Source) -> bool:
    # Decided without opening it: that would drop this process's own lock on the database.
    suffix = text.suffix(path)
    if suffix in _DATABASES:
        return True
    if source.query is None and (source.table is None or suffix in sheets.SUFFIXES):
        return False
    if suffix in (*_IN_FOLDERS, *_JSON, *_ARROW, *sheets.SUFFIXES, *trajectories.SUFFIXES):
        raise InputError(f"{path} is not a DuckDB database, so leave out `table` and `query`.")
    return True


def _existing(path: Path) -> Path:
    if not path.exists():
        beside = [p.name for p in path.parent.iterdir()] if path.parent.is_dir() else []
        close = nearest(path.name, beside)
        raise InputError(
            f"There is no file {path}." + (f" Did you mean {close!r}?" if close else "")
        )
    return path


def _files(path: Path) -> tuple[Path, list[Path]]:
    """The files that a path or glob means, and the folder under which partitions are named."""
    root = next(p for p in (path, *path.parents) if p.exists() or p == p.parent)
    if path.is_dir():
        found = [file for file in path.rglob("*") if text.suffix(file) in _IN_FOLDERS]
    elif not path.exists() and any(mark in str(path) for mark in "*?["):
        pattern = str(path.relative_to(root))
        found = [root / name for name in glob.glob(pattern, root_dir=root, recursive=True)]  # noqa: PTH207
    else:
        return path.parent, [_existing(path)]
    # Spark and others keep their own records beside the data, under names such as _SUCCESS.
    files = [
        file
        for file in found
        if file.is_file()
        and not any(p.startswith(("_", ".")) for p in file.relative_to(root).parts)
    ]
    if not files:
        raise InputError(f"No Parquet, CSV or JSON Lines files were found at {path}.")
    return root, sorted(files, key=lambda file: names.natural(str(file)))


def _read_files(path: Path) -> pl.DataFrame:
    root, files = _files(path)
    rows = 0
    for file in files:
        count, width = _measure(file)
        rows += count
        limits.check_size(rows, width, str(path), exact=False)
    if files == [path]:
        return _read_file(path)
    parts = {file: _with_partitions(_read_file(file), file.relative_to(root)) for file in files}
    first = parts[files[0]].columns
    for file, part in parts.items():
        if differing := sorted({*part.columns} ^ {*first}):
            raise InputError(
                f"{file} and {files[0]} do not have the same columns: only one has "
                f"{listed(differing)}. Use a glob that matches only the log's files."
            )
    frame = pl.concat([part.select(first) for part in parts.values()], how="vertical_relaxed")
    keys = [key for key in _partitions(files[0].relative_to(root)) if frame[key].dtype == pl.String]
    return frame.with_columns(cells.typed(frame[key]) for key in keys)


def _partitions(file: Path) -> dict[str, str | None]:
    pairs = [unquote(folder).partition("=") for folder in file.parts[:-1] if "=" in folder]
    return {key: None if v == "__HIVE_DEFAULT_PARTITION__" else v for key, _, v in pairs}


def _with_partitions(frame: pl.DataFrame, file: Path) -> pl.DataFrame:
    return frame.with_columns(
        pl.lit(value, pl.String).alias(key)
        for key, value in _partitions(file).items()
        if key not in frame.columns
    )


def _scan(file: Path) -> pl.LazyFrame | None:
    if text.suffix(file) in _ARROW:
        return pl.scan_ipc(file, glob=False, hive_partitioning=False)
    if text.suffix(file) in _PARQUET or text.first_bytes(file, 4) == b"PAR1":
        return pl.scan_parquet(file, glob=False, hive_partitioning=False)
    return None


def _measure(file: Path) -> tuple[int, int]:
    """Rows and columns, counted without loading them. Some formats check their own size."""
    if text.suffix(file) in (*sheets.SUFFIXES, *trajectories.SUFFIXES, *_PICKLES, *_DATABASES):
        return 0, 0
    scan = _scan(file)
    if scan is None:
        width = 1 if text.suffix(file) in _JSON else delimited.width(file)
        return max(text.count_lines(file, limits.most_rows(width) + 1) - 1, 0), width
    return int(scan.select(pl.len()).collect().item()), len(scan.collect_schema())


def _read_file(file: Path) -> pl.DataFrame:
    suffix = text.suffix(file)
    if suffix in (*_PICKLES, *_DATABASES):
        raise InputError(
            f"{file} is not in a format that is read here. Load it yourself and pass the frame, "
            "or save it as Parquet or CSV."
        )
    if suffix in sheets.SUFFIXES:
        return sheets.read(file, None)
    if suffix in trajectories.SUFFIXES:
        return trajectories.read_hdf5(file)
    if (scan := _scan(file)) is not None:
        return scan.collect()
    return json_lines.read(file) if suffix in _JSON else delimited.read(file)
