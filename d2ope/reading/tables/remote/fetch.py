"""A remote table becomes files in the scratch folder, which are then read as any others are.

Nothing is read until all of it has come, so a connection that breaks leaves no partial log.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from d2ope.errors import InputError
from d2ope.reading.tables.formats import columnar
from d2ope.reading.tables.remote import postgres, s3
from d2ope.reading.tables.source import Reading, Source
from d2ope.util.urls import Url

_OBJECTS = "objects"


@contextmanager
def fetched(source: Source, reading: Reading) -> Iterator[Source]:
    """The same rows on this machine. One reading fetches them only once."""
    if not isinstance(url := source.path, Url):
        yield source
        return
    if source not in reading.fetched:
        with reading.scratch.writing():
            reading.fetched[source] = _fetch(url, source, reading)
    findings, before = reading.notes.findings, len(reading.notes.findings)
    with naming_objects(reading.scratch.folder):
        yield reading.fetched[source]
    findings[before:] = [
        replace(one, message=_as_objects(one.message, reading.scratch.folder))
        for one in findings[before:]
    ]


def _fetch(url: Url, source: Source, reading: Reading) -> Source:
    if url.scheme == "s3":
        copy = s3.download(s3.list_objects(url), reading.scratch.new_file(_OBJECTS))
        return source.model_copy(update={"path": copy})
    if url.scheme in ("postgresql", "postgres"):
        rows = postgres.batches(url, source.table, source.query, reading)
        return Source(path=columnar.written(rows, reading.scratch, str(url)))
    raise InputError(
        f"{url} cannot be read: the only addresses are s3:// and postgresql://. Export its rows, "
        "or in Python pass them as an Arrow stream."
    )


@contextmanager
def naming_objects(scratch: Path) -> Iterator[None]:
    """A message is about the user's object, and not about its copy."""
    try:
        yield
    except InputError as error:
        error.args = (_as_objects(str(error), scratch),)
        raise


def _as_objects(message: str, scratch: Path) -> str:
    return re.sub(rf"{re.escape(str(scratch))}[/\\]{_OBJECTS}-\w+[/\\]", "s3://", message)
