"""Spreadsheets. Their cells go the same way as those of a CSV file."""

from __future__ import annotations

import re
import zipfile
from contextlib import suppress
from functools import reduce
from pathlib import Path
from typing import Any

import polars as pl

from d2ope.errors import InputError
from d2ope.reading.tables import extras, limits, names
from d2ope.reading.tables.formats import grid
from d2ope.reading.tables.source import Reading
from d2ope.util.validation import listed, suggestion

SUFFIXES = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_CORNER = re.compile(rb'dimension ref="\w+:([A-Z]+)(\d+)"')


def read(path: Path, sheet: str | None, reading: Reading) -> pl.DataFrame:
    """The sheet's cells, as text."""
    calamine = extras.require("python_calamine", "xlsx", f"Reading {path.name}")
    _check_used_ranges(path)
    try:
        with calamine.CalamineWorkbook.from_path(str(path)) as book:
            chosen = _choose(book, path, sheet)
            limits.COLUMNS.check(chosen.width, str(path))
            rows = [[_as_text(cell) for cell in row] for row in chosen.to_python()]
    except calamine.CalamineError as error:
        raise InputError(f"{path} cannot be read as a workbook: {error}") from None
    if not any(map(grid.filled, rows)):
        raise limits.empty_file(path)
    rows = [row for row in rows if grid.filled(row)]
    place = grid.header_row(rows[: grid.HEAD_ROWS])
    schema = dict.fromkeys(
        grid.column_names(
            rows[place], rows[place + 1 : place + grid.HEAD_ROWS], str(path), reading
        ),
        pl.String,
    )
    data = [[cell or None for cell in row] for row in rows[place + 1 :]]
    return pl.DataFrame(data, schema=schema, orient="row")


def _check_used_ranges(path: Path) -> None:
    """A sheet loads as a full grid, so one far cell in a tiny file could take all the memory."""
    with (
        suppress(zipfile.BadZipFile, NotImplementedError, RuntimeError),
        zipfile.ZipFile(path) as book,
    ):
        unpacked = sum(member.file_size for member in book.infolist())
        limits.check_expansion(unpacked, path.stat().st_size, str(path))
        for name in book.namelist():
            if name.startswith("xl/worksheets/"):
                with book.open(name) as sheet:
                    corner = _CORNER.search(sheet.read(4096))
                if corner:
                    width = reduce(lambda total, letter: 26 * total + letter - 64, corner[1], 0)
                    limits.SHEET_CELLS.check(width * int(corner[2]), str(path))


def _choose(book: Any, path: Path, sheet: str | None) -> Any:
    if sheet is not None:
        found = names.find(sheet, book.sheet_names)
        if found is None:
            hint = suggestion(sheet, book.sheet_names, "sheets")
            raise InputError(f"There is no sheet {sheet!r} in {path}. {hint}")
        return book.get_sheet_by_name(found)
    sheets = [book.get_sheet_by_name(name) for name in book.sheet_names]
    in_use = [one for one in sheets if one.height > 1]
    if len(in_use) > 1:
        raise InputError(
            f"{path} has several sheets: {listed(one.name for one in in_use)}. "
            "Name one with `table`."
        )
    return (in_use or sheets)[0]


def _as_text(cell: object) -> str:
    # A sheet stores every number as a float, ids and action labels too.
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() and abs(cell) < 2**53 else f"{cell:.17e}"
    return str(cell)
