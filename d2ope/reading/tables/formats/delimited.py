"""CSV and TSV as people save them."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from collections.abc import Generator, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import polars as pl
import pyarrow as pa
from pyarrow import csv as arrow_csv

from d2ope.errors import InputError
from d2ope.reading.tables import limits
from d2ope.reading.tables.formats import grid, text
from d2ope.reading.tables.source import Reading

_DELIMITERS = ",;\t|"
_HEAD_CHARACTERS = 1 << 20
_QUOTED = re.compile(r'"[^"]*("|$)')
# Where quotes are doubled, a lone one ends its value, so no other character can follow it.
_ESCAPED_QUOTE = re.compile(rb'(?:^|[,;\t|\n])"[^"\n]*\\"[^,;\t|\r\n" ]')
# psql's rule under the header, and its count of the rows.
_OF_PSQL = re.compile(r"\(\d+ rows?\)|-+(\+-+)+")
BLOCK_BYTES = 1 << 24


@dataclass(frozen=True)
class Dialect:
    """How a file is laid out. `floats` are the columns whose first cells are plain decimals."""

    encoding: str
    delimiter: str
    lines_above_data: int
    columns: list[str]
    floats: list[str]
    escape: str | None


def read_parts(
    paths: Sequence[Path], reading: Reading, *, as_text: bool = False
) -> dict[Path, pl.DataFrame]:
    """Each file's cells, as text but for plain decimals. A file that is empty has no entry."""
    found = dialects(paths, reading)
    # Parsing decimals at once saves most of the memory that they would take as text.
    floats = next((dialect.floats for dialect in found.values()), [])
    with suppress(pa.ArrowInvalid):
        if floats and not as_text:
            return {path: _read(path, dialect, floats) for path, dialect in found.items()}
    return {path: _read(path, dialect, []) for path, dialect in found.items()}


def dialects(paths: Sequence[Path], reading: Reading) -> dict[Path, Dialect]:
    found = {path: dialect for path in paths if (dialect := _sniffed(path, reading))}
    for path, dialect in [one for one in found.items() if one[1].encoding == "cp1252"][:1]:
        text.note_assumed_encoding(path, dialect.encoding, reading.notes)
    return found


def batches(path: Path, dialect: Dialect, floats: list[str]) -> Generator[pl.DataFrame]:
    """Raises `ArrowInvalid` where one of `floats` holds something else."""
    above = 0
    with _parsing(path, dialect, floats) as arguments:
        for batch in arrow_csv.open_csv(*arguments):
            _refuse_swallowed_rows(path, frame := pl.DataFrame(batch), dialect, above)
            above += frame.height
            yield frame


def _sniffed(path: Path, reading: Reading) -> Dialect | None:
    try:
        return _sniff(path, text.encoding_of(path), reading)
    except UnicodeError:
        raise text.undecodable(path) from None
    except csv.Error as error:
        raise InputError(
            f"{path} cannot be read as CSV: {error}. Look for an open quote."
        ) from None


def _read(path: Path, dialect: Dialect, floats: list[str]) -> pl.DataFrame:
    frame = pl.DataFrame(pa.schema(_types(dialect, floats)).empty_table())
    with _parsing(path, dialect, floats) as arguments:
        frame = pl.DataFrame(arrow_csv.read_csv(*arguments))
    _refuse_swallowed_rows(path, frame, dialect)
    return frame


def width(path: Path) -> int:
    """About how many columns there are, from the first lines alone."""
    with text.open_bytes(path) as file:
        lines = file.read(_HEAD_CHARACTERS).splitlines()[: grid.HEAD_ROWS]
    widths = [max(line.count(mark) for mark in _DELIMITERS.encode()) + 1 for line in lines]
    # The narrowest line that is split at all: quoted lists and decimal commas only add marks.
    return min((found for found in widths if found > 1), default=1)


def _sniff(path: Path, encoding: str, reading: Reading) -> Dialect | None:
    with text.open_text(path, encoding) as file:
        head = file.read(_HEAD_CHARACTERS)
    if "\0" in head:
        raise text.undecodable(path)
    if len(head) == _HEAD_CHARACTERS:
        longest = _QUOTED.sub("", max(head.splitlines(), key=len))
        limits.COLUMNS.check(max(map(longest.count, _DELIMITERS)), str(path), exact=False)
    escape = _escape_in(path)
    delimiter = max(_DELIMITERS, key=lambda mark: _fit(_records(head, mark, escape)))
    if re.match(r'("[^"\n]*" )+"[^"\n]*"\r?\n', head):
        delimiter = " "
    records = _records(head, delimiter, escape)
    if not records:
        return None
    lines, rows = list(records), list(records.values())
    place = grid.header_row(rows)
    header, data = rows[place], rows[place + 1 :]
    if data and all(len(row) == len(header) + 1 and not row[-1].strip() for row in data):
        header = [*header, ""]
    elif data and all(len(row) == len(header) + 1 for row in data) and _are_names(data):
        header = ["", *header]
    columns = grid.column_names(header, data, str(path), reading)
    by_column = zip(columns, *(row for row in data if len(row) == len(columns)), strict=True)
    labels = reading.labels(columns)
    floats = [
        name for name, *cells in by_column if name not in labels and grid.are_plain_floats(cells)
    ]
    return Dialect(encoding, delimiter, lines[place], columns, floats, escape)


def _escape_in(path: Path) -> str | None:
    """Spark writes a quote inside a value as \\", where others double it."""
    found = (b'\\"' in chunk and _ESCAPED_QUOTE.search(chunk) for chunk in text.chunks(path))
    return "\\" if any(found) else None


def _are_names(data: list[list[str]]) -> bool:
    """R writes a name before each row, with no title above it. No two rows have the same."""
    firsts = [row[0] for row in data]
    return len(set(firsts)) == len(firsts) > 2 and not any("." in name for name in firsts)


def _is_comment(line: str, delimiter: str) -> bool:
    """A row can begin with # too, as an order number does."""
    return bool(
        re.match(r"#(\s|#|$)", line)
        or _OF_PSQL.fullmatch(line.strip())
        or (re.match(r"#\D*$|#[A-Za-z]+\b", line) and delimiter not in line)
    )


def _records(head: str, delimiter: str, escape: str | None) -> dict[int, list[str]]:
    """The first rows that hold anything, by the line on which each ends."""
    lines = io.StringIO(head, newline="")
    reader = csv.reader(lines, delimiter=delimiter, escapechar=escape, skipinitialspace=True)
    records: dict[int, list[str]] = {}
    try:
        for row in reader:
            is_comment = len(row) > 0 and row[0].startswith("# ") and row[0].strip() != "#"
            is_comment |= len(row) == 1 and bool(_OF_PSQL.fullmatch(row[0].strip()))
            if any(map(str.strip, row)) and not is_comment:
                records[reader.line_num] = row
            if len(records) == grid.HEAD_ROWS:
                break
    except csv.Error:
        if not records and delimiter == _DELIMITERS[0]:
            raise
    return records


def _fit(records: dict[int, list[str]]) -> tuple[int, int]:
    """The right delimiter gives the most rows of one width, as it splits the header too."""
    widths = Counter(len(row) for row in records.values() if len(row) > 1)
    return max(((count, width) for width, count in widths.items()), default=(0, 0))


def _types(dialect: Dialect, floats: list[str]) -> dict[str, pa.DataType]:
    return {name: pa.float64() if name in floats else pa.string() for name in dialect.columns}


@contextmanager
def _parsing(path: Path, dialect: Dialect, floats: list[str]) -> Iterator[tuple[Any, ...]]:
    """The arguments for Arrow's reader. A file with no rows ends the block quietly."""
    ragged: list[Any] = []

    def on_ragged(row: Any) -> str:
        if not row.text.strip(f'{dialect.delimiter}" \t\x1a') or _is_comment(
            row.text, dialect.delimiter
        ):
            return "skip"
        ragged.append(row)
        return "error"

    try:
        with text.open_bytes(path) as file:
            yield (
                file,
                arrow_csv.ReadOptions(
                    # One thread, so that a ragged row knows its number.
                    use_threads=False,
                    block_size=BLOCK_BYTES,
                    skip_rows=dialect.lines_above_data,
                    column_names=dialect.columns,
                    encoding=dialect.encoding,
                ),
                arrow_csv.ParseOptions(
                    delimiter=dialect.delimiter,
                    escape_char=dialect.escape or False,
                    newlines_in_values=True,
                    invalid_row_handler=on_ragged,
                ),
                arrow_csv.ConvertOptions(column_types=_types(dialect, floats)),
            )
    except pa.ArrowInvalid as error:
        if ragged:
            raise _ragged(path, ragged[0], dialect) from None
        if not re.search("Empty CSV|Could not skip", str(error)):
            raise
    except UnicodeError:
        raise text.undecodable(path) from None


def _ragged(path: Path, row: Any, dialect: Dialect) -> InputError:
    return InputError(
        f"Line {row.number} of {path} has {row.actual_columns} fields, and the header has "
        f"{row.expected_columns}: {row.text[:80]!r}. Look for a footer, a line that was cut off, "
        f"an open quote, or a {dialect.delimiter!r} inside a value that is not in quotes."
    )


def _refuse_swallowed_rows(
    path: Path, frame: pl.DataFrame, dialect: Dialect, above: int = 0
) -> None:
    """A stray quote can take the rows that follow it into one cell, and still parse."""
    for place, column in enumerate(frame):
        if column.dtype != pl.String or not (has_lines := column.str.contains("[\r\n]")).any():
            continue
        marks = column.str.count_matches(dialect.delimiter, literal=True)
        for row in (has_lines & (marks >= frame.width - 1)).arg_true():
            lines = [line.count(dialect.delimiter) for line in column[row].splitlines() if line]
            first, *between, last = [*lines, 0] if len(lines) < 2 else lines
            # The rest of this row, any whole rows, and the start of another.
            is_rows = first >= frame.width - 1 - place and last >= place
            if is_rows and set(between) <= {frame.width - 1} and not column[row].startswith("["):
                raise InputError(
                    f"In row {above + row + 1} of {path}, a quote in column {column.name!r} is "
                    "left open and takes in the rows below. Remove it."
                )
