"""The files that a folder or a glob stands for. None is passed over without a word."""

from __future__ import annotations

import glob
import re
from pathlib import Path, PurePath
from typing import TypeAlias, TypeVar
from urllib.parse import unquote

from d2ope.core.notes import Notes
from d2ope.errors import InputError
from d2ope.reading.tables import names
from d2ope.reading.tables.formats import columnar, sheets, statistical, text
from d2ope.util.validation import listed

File = TypeVar("File")
# The columns that a file's place gives it, as text.
Keys: TypeAlias = dict[str, str | None]
JSON_LINES = (".jsonl", ".ndjson")
JSON = (*JSON_LINES, ".json", ".dsjson")
_FIRST_CHOICE = (*columnar.PARQUET, ".csv", ".tsv", *JSON_LINES)
# These are read where a folder has nothing else. Beside the above they may be copies or summaries.
_SECOND_CHOICE = (*JSON, *columnar.ARROW, *sheets.SUFFIXES, *statistical.STATA, *statistical.R)
_NO_TABLES = (
    ".md",
    ".pdf",
    ".png",
    ".jpg",
    ".yaml",
    ".yml",
    ".toml",
    ".py",
    ".sql",
    ".log",
    ".html",
)
# What Spark and others keep beside the data, and the records of table formats.
_BOOKKEEPING = re.compile(
    r"_SUCCESS|.*\.crc|_(common_)?metadata|_(committed|started)_.*|\.DS_Store|\.git.*|~\$.*"
    r"|_delta_log|\.hoodie.*"
)


def is_pattern(path: Path) -> bool:
    return not path.exists() and any(mark in str(path) for mark in "*?[")


def root_of(path: Path) -> Path:
    """The folder under which partitions are named."""
    return next(p for p in (path, *path.parents) if p.exists() or p == p.parent)


def files_at(path: Path, notes: Notes) -> list[Path]:
    root = root_of(path)
    if path.is_dir():
        found = [file for file in path.rglob("*") if file.is_symlink() or not file.is_dir()]
    else:
        matched = glob.glob(str(path.relative_to(root)), root_dir=root, recursive=True)  # noqa: PTH207
        found = [root / name for name in matched if not (root / name).is_dir()]
    found = [file for file in found if not is_bookkeeping(file.relative_to(root))]
    shown = [file for file in found if file.is_file() and not is_hidden(file.relative_to(root))]
    files = _chosen(shown) if path.is_dir() else shown
    if not files:
        others = f" It has {listed(file.name for file in found)}." if found else ""
        raise InputError(f"No Parquet, CSV or JSON Lines files were found at {path}.{others}")
    _warn_of_table_formats(root, notes)
    _name_the_rest(sorted({*found} - {*files}), root, notes)
    return in_order(files)


def is_bookkeeping(relative: PurePath) -> bool:
    return any(map(_BOOKKEEPING.fullmatch, relative.parts))


def is_hidden(relative: PurePath) -> bool:
    """A folder such as _day=3 is a partition."""
    *above, name = relative.parts
    return any(part.startswith(("_", ".")) for part in (*(p for p in above if "=" not in p), name))


def in_order(files: list[File]) -> list[File]:
    return sorted(files, key=lambda file: names.natural(str(file)))


def _chosen(files: list[Path]) -> list[Path]:
    """Athena gives its Parquet files no ending."""
    first = [
        file
        for file in files
        if text.suffix(file) in _FIRST_CHOICE or (not file.suffix and columnar.is_columnar(file))
    ]
    return first or [file for file in files if text.suffix(file) in _SECOND_CHOICE]


def _name_the_rest(rest: list[Path], root: Path, notes: Notes) -> None:
    def may_hold_rows(file: Path) -> bool:
        is_about_rows = re.search(
            "(?i)readme|licen[sc]e|manifest|metadata|schema", str(file.relative_to(root))
        )
        return (
            not is_about_rows
            and (text.suffix(file) not in _NO_TABLES or _holds_records(file))
            and (not file.is_file() or file.stat().st_size > 0)
        )

    if rest:
        rest.sort(key=may_hold_rows, reverse=True)
        notes.warn(
            "files_left_out",
            f"These files in {root} were not read: "
            f"{listed(file.relative_to(root).as_posix() for file in rest)}. If they hold part of "
            "the log, name all of its files with a glob, or save them in one format.",
            "caution" if may_hold_rows(rest[0]) else "ok",
        )


def _holds_records(file: Path) -> bool:
    """A .log file may be a program's diary, or part of the table."""
    if text.suffix(file) != ".log" or not file.is_file():
        return False
    with text.open_bytes(file) as opened:
        lines = opened.read(1 << 16).splitlines()[:3]
    widths = [{line.count(mark) for line in lines} for mark in b",;\t|"]
    is_grid = len(lines) > 1 and any(len(own) == 1 and min(own) > 1 for own in widths)
    return is_grid or (bool(lines) and lines[0].lstrip(b"\xef\xbb\xbf ").startswith(b'{"'))


def _warn_of_table_formats(root: Path, notes: Notes) -> None:
    """Warn of a versioned table, whose folder keeps rows that were changed or deleted."""
    for folder in (root.absolute(), *root.absolute().parents[:2]):
        marks = {
            "a Delta": (folder / "_delta_log").is_dir(),
            "a Hudi": (folder / ".hoodie").is_dir(),
            "an Iceberg": any((folder / "metadata").glob("*.metadata.json")),
        }
        for kind in (kind for kind, is_there in marks.items() if is_there):
            remedy = "Give the table's own folder" if "Delta" in kind else "Export its current rows"
            notes.warn(
                "table_format_ignored",
                f"{folder} is {kind} table, and its files were read as they lie. They can hold "
                f"rows that were since changed or deleted. {remedy} instead.",
            )
            return


def with_keys(files: list[Path], root: Path) -> dict[Path, Keys]:
    return {file: partitions(file.relative_to(root)) for file in files}


def partitions(file: PurePath) -> Keys:
    """What the folders named key=value say of a file."""
    pairs = [unquote(folder).partition("=") for folder in file.parts[:-1] if "=" in folder]
    return {key: None if v == "__HIVE_DEFAULT_PARTITION__" else v for key, _, v in pairs}
