"""Stata and R files, and what to do about the formats that are not read."""

from __future__ import annotations

import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from d2ope.core.notes import Notes
from d2ope.errors import InputError
from d2ope.reading.tables import extras, frames, names
from d2ope.reading.tables.formats import text
from d2ope.reading.tables.formats.streaming import Sizes
from d2ope.util.validation import listed, suggestion

STATA = (".dta",)
R = (".rds", ".rda", ".rdata")

# Their bare values are what they stand for, or they only describe a table.
_PLAIN_CLASSES = {
    "AsIs",
    "col_spec",
    "collector",
    "numeric",
    "integer",
    "double",
    "character",
    "list",
}
_OWN_PROGRAM = "Load it with the program that wrote it, and save it as Parquet or CSV"
# Its name, its endings, its first bytes, and how to convert it.
_NOT_READ = [
    ("a SAS file", ".sas7bdat .xpt", b"HEADER RECORD*", "Load it with pandas.read_sas"),
    ("an SPSS file", ".sav .zsav .por", b"$FL2@", "Load it with pandas.read_spss"),
    ("an ORC file", ".orc", b"ORC\n", "Load it with pandas.read_orc"),
    ("an Avro file", ".avro", b"Obj\x01", "Load it with polars.read_avro"),
    ("a MATLAB file", ".mat", b"MATLAB ", "Load it with scipy.io.loadmat"),
    (
        "a pickle, which can run code",
        ".pkl .pickle .joblib .pt",
        b"\x80\x04\x95",
        "Load it yourself",
    ),
    ("a NumPy file", ".npy .npz", b"\x93NUMPY", "Load it with numpy.load"),
    ("an Access database", ".mdb .accdb", b"\0\1\0\0Standard", _OWN_PROGRAM),
    ("a TensorFlow record", ".tfrecord .tfrecords", None, _OWN_PROGRAM),
    ("an R file of the packages fst or qs", ".fst .qs", None, "Save it with saveRDS"),
    ("an archive", ".7z .rar .tar .tgz", b"7z\xbc\xaf", "Unpack it"),
    ("a PDF", ".pdf", b"%PDF-", _OWN_PROGRAM),
]
_VOWPAL_WABBIT = re.compile(rb"(shared|\d+:[-+.\de]+:[.\de-]+)( [^|,\n]*)? ?\|")


def refuse_other_formats(path: Path) -> None:
    with text.open_bytes(path) as file:
        start = file.read(200)
    for kind, endings, magic, remedy in _NOT_READ:
        if text.suffix(path) in endings.split() or (magic and start.startswith(magic)):
            raise InputError(
                f"{path} is {kind}, and is not in a format that is read here. {remedy}. Then pass "
                "the frame, or save it as Parquet or CSV."
            )
    if _VOWPAL_WABBIT.match(start):
        raise InputError(
            f"{path} is in Vowpal Wabbit's text format, which is not read here. Convert it to a "
            "table with a column for the action, the cost, the probability and each feature, and "
            "add the cost to `minimize`. Its JSON logs are read as they are."
        )


def read_stata(path: Path) -> pl.DataFrame:
    """Values with labels are read as those labels."""
    import pandas as pd

    with warnings.catch_warnings(action="ignore"):
        try:
            table = pd.read_stata(path, order_categoricals=False)
        except ValueError:
            # Two values with one label.
            table = pd.read_stata(path, convert_categoricals=False)
    return frames.from_pandas(table, str(path))


def _integer64(doubles: Any, _: object) -> Any:
    """The package bit64 keeps an integer's bits in a double, and the lowest one for NA."""
    import pandas as pd

    bits = np.ascontiguousarray(np.ma.getdata(doubles), dtype=np.float64).view(np.int64)
    return pd.arrays.IntegerArray(bits, bits == np.iinfo(np.int64).min)


def read_r(path: Path, name: str | None, notes: Notes) -> pl.DataFrame:
    """The data frame of that name, or the only one."""
    import pandas as pd

    rdata = extras.require("rdata", "r", f"Reading {path.name}")
    sizes = Sizes()
    for chunk, stored in text.measured_chunks(path):
        sizes.add_bytes(len(chunk), stored, path)
    classes = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "Date": lambda days, _: pd.to_datetime(days, unit="D"),
        "POSIXct": lambda seconds, _: pd.to_datetime(seconds, unit="s", utc=True).round("us"),
        "integer64": _integer64,
    }
    try:
        with warnings.catch_warnings(record=True, action="always") as heard:
            found = rdata.conversion.convert(rdata.parser.parse_file(path), classes)
    except Exception as error:  # noqa: BLE001 (it fails in many ways on a file that is damaged)
        raise InputError(f"{path} cannot be read as an R file: {error}") from None
    unknown = (re.search(r'class "(.*?)"\. The underlying', str(one.message)) for one in heard)
    if kinds := sorted({one[1] for one in unknown if one} - _PLAIN_CLASSES):
        notes.warn(
            "unknown_r_class",
            f"{path.name} holds the R classes {listed(kinds)}, which were read as the bare values "
            "that they store. If a used column has one, convert it in R, as with as.numeric.",
        )
    held: Mapping[str, Any] = found if isinstance(found, Mapping) else {name or "": found}
    tables = {str(key): one for key, one in held.items() if isinstance(one, pd.DataFrame)}
    if name is None and len(tables) != 1:
        remedy = "Name one with `table`" if tables else "Save the log as a data frame"
        raise InputError(f"{path} holds {listed(tables) or 'no'} data frames. {remedy}.")
    chosen = next(iter(tables)) if name is None else names.find(name, list(tables))
    if chosen is None:
        hint = suggestion(name or "", tables, "data frames")
        raise InputError(f"There is no data frame {name!r} in {path}. {hint}")
    return frames.from_pandas(tables[chosen], str(path))
