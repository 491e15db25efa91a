"""Objects in S3, or in any store that speaks its protocol.

Each process logs in by its own environment, so no key travels to a worker.
"""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import lru_cache
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from pyarrow import fs

from d2ope.errors import InputError
from d2ope.util.urls import HIDDEN, Url

ATTEMPTS = 4
CONNECT_SECONDS, STALLED_SECONDS = 10, 60
AT_ONCE = 8
_CHUNK = 1 << 23
_REFUSED = re.compile(r"(?i)ACCESS_?DENIED|SIGNATURE|ACCESS_?KEY|TOKEN|HTTP status 40[13]")
_TABLE_RECORDS = ("_delta_log", ".hoodie", "metadata")


@dataclass(frozen=True)
class StoredObject:
    """`key` begins with the bucket. `changed` tells apart two objects that had one key."""

    key: str
    size: int
    changed: int | None

    def __str__(self) -> str:
        return f"s3://{self.key}"

    @property
    def path(self) -> PurePosixPath:
        return PurePosixPath(self.key)

    @contextmanager
    def opened(self) -> Iterator[Any]:
        with _faults(Url(str(self))), _store(self.key).open_input_file(self.key) as file:
            if file.size() != self.size:
                raise InputError(f"{self} changed while it was being read. Run again.")
            yield file

    def size_from_here(self) -> int | None:
        with suppress(OSError, InputError), self.opened():
            return self.size
        return None


class Listing(NamedTuple):
    """Attributes:
    key: As it was asked for, and `root` the folder above any wildcard in it.
    records: What table formats keep in that folder, or just above it.
    """

    key: str
    root: str
    objects: list[StoredObject]
    records: list[str]


def list_objects(url: Url) -> Listing:
    key = _key_of(url)
    parts = key.split("/")
    fixed = next(
        (at for at, one in enumerate(parts) if at and re.search(r"[*?[]", one)), len(parts)
    )
    with _faults(url):
        store, root = _store(key), "/".join(parts[:fixed])
        if len(parts) > 1 and (own := store.get_file_info(key)).is_file:
            return Listing(key, str(PurePosixPath(key).parent), [_described(own)], [])
        inside = store.get_file_info(fs.FileSelector(root, allow_not_found=True, recursive=True))
        found = [one for one in inside if one.is_file and (root == key or _matches(one.path, key))]
        if not found:
            has_bucket = store.get_file_info(parts[0]).type != fs.FileType.NotFound
            lacking = (
                f"Nothing is stored at {url}" if has_bucket else f"There is no bucket {parts[0]!r}"
            )
            raise InputError(f"{lacking}. Check its spelling, and AWS_ENDPOINT_URL.")
    return Listing(key, root, list(map(_described, found)), _table_records(store, root))


def download(listing: Listing, folder: Path) -> Path:
    """Copy the objects under `folder`, and give the path or glob that stands for them there."""

    def copy(one: StoredObject) -> None:
        (file := _under(folder, one.key)).parent.mkdir(parents=True, exist_ok=True)
        with file.open("wb") as local:
            for chunk in _chunks(one):
                local.write(chunk)

    with ThreadPoolExecutor(AT_ONCE) as pool:
        list(pool.map(copy, listing.objects))
    # Their names alone let the readers warn of a table that is read as it lies.
    for record in (_under(folder, one) for one in listing.records):
        record.parent.mkdir(parents=True, exist_ok=True)
        if record.suffix == ".json":
            record.touch()
        else:
            record.mkdir(exist_ok=True)
    return _under(folder, listing.key)


def _chunks(one: StoredObject) -> Iterator[bytes]:
    """Apart from the writing, so that a full disk is not taken for a fault of the store."""
    if one.size:
        with one.opened() as file:
            yield from iter(lambda: file.read(_CHUNK), b"")


def _under(folder: Path, key: str) -> Path:
    if ".." in key.replace("\\", "/").split("/"):
        raise InputError(f"The key s3://{key} has '..' for a folder. Rename the object.")
    return folder / key


def _key_of(url: Url) -> str:
    if HIDDEN in str(url) and str(url) != url.stripped:
        raise InputError(
            "An s3:// address takes no keys. Put them in AWS_ACCESS_KEY_ID and "
            "AWS_SECRET_ACCESS_KEY, and write only s3://bucket/path."
        )
    if not (key := str(url).partition("://")[2].strip("/")):
        raise InputError(f"{url} names no bucket. Write it as s3://bucket/path.")
    return key


def _matches(key: str, pattern: str) -> bool:
    """Whether a key may match. It can pass too many, since the glob is tried again later."""
    is_as_deep = "**" in pattern or key.count("/") == pattern.count("/")
    return is_as_deep and fnmatchcase(key, pattern.replace("**/", "*"))


def _described(info: Any) -> StoredObject:
    return StoredObject(info.path, info.size, info.mtime_ns)


def _table_records(store: Any, root: str) -> list[str]:
    found: list[str] = []
    folders = [str(one) for one in (PurePosixPath(root), *PurePosixPath(root).parents[:-1][:2])]
    # A login may be confined to the log's own folder.
    with suppress(OSError):
        for key in (f"{folder}/{name}" for folder in folders for name in _TABLE_RECORDS):
            inside = store.get_file_info(fs.FileSelector(key, allow_not_found=True))
            of_iceberg = [one.path for one in inside if one.path.endswith(".metadata.json")]
            found += of_iceberg[:1] if key.endswith("/metadata") else [key] * bool(inside)
    return found


def _store(key: str) -> Any:
    settings = tuple(sorted(one for one in os.environ.items() if one[0].startswith("AWS_")))
    return _connected(key.partition("/")[0], settings, os.getpid())


@lru_cache(maxsize=8)
def _connected(bucket: str, settings: Sequence[tuple[str, str]], process: int) -> Any:
    given = dict(settings)
    endpoint = given.get("AWS_ENDPOINT_URL_S3") or given.get("AWS_ENDPOINT_URL")
    region = given.get("AWS_REGION") or given.get("AWS_DEFAULT_REGION")
    return fs.S3FileSystem(
        endpoint_override=endpoint or None,
        region=region or ("us-east-1" if endpoint else fs.resolve_s3_region(bucket)),
        retry_strategy=fs.AwsStandardS3RetryStrategy(max_attempts=ATTEMPTS),
        connect_timeout=CONNECT_SECONDS,
        request_timeout=STALLED_SECONDS,
    )


@contextmanager
def _faults(url: Url) -> Iterator[None]:
    try:
        yield
    except ConnectionError:
        raise
    except OSError as error:
        words = " ".join(str(error).split())
        said = url.scrubbed(words)
        if _REFUSED.search(words.rpartition("AWS Error")[2]):
            raise InputError(
                f"The store refused to let this login read {url}. Check AWS_ACCESS_KEY_ID and "
                f"AWS_SECRET_ACCESS_KEY, and that they may list and read it. It said: {said}"
            ) from None
        if re.search(r"(?i)NO_?SUCH_?(BUCKET|KEY)|not exist|not found", words):
            raise InputError(
                f"{url} is not in the store. Check its spelling. It said: {said}"
            ) from None
        if "AWS Error" not in words and "curl" not in words:
            raise
        raise ConnectionError(
            f"The store that holds {url} did not answer, in {ATTEMPTS} tries. Check that it is up, "
            f"and AWS_ENDPOINT_URL, and run again. It said: {said}"
        ) from None
