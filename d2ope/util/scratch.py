"""A private folder for one run's partitions. It goes when the run does, or else at the next."""

from __future__ import annotations

import errno
import pickle
import shutil
import tempfile
import uuid
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import cloudpickle
from filelock import BaseFileLock, FileLock, Timeout

from d2ope.errors import InputError

_PREFIX, _LOCK, _BEGUN = "d2ope-run-", "lock", "begun"
_FULL = ("No space left", "not enough space", "quota exceeded", "File too large", "offload data")


class Scratch:
    """Nothing is made on disk until `folder` is asked for. `parent` is by default the system's.

    Attributes:
        is_shared: Whether other processes are to read their partitions from it.
    """

    def __init__(self, parent: Path | None = None, *, is_shared: bool = False) -> None:
        self.parent = Path(tempfile.gettempdir()) if parent is None else parent.expanduser()
        self.is_shared = is_shared
        self._removal: weakref.finalize[..., Scratch] | None = None

    @cached_property
    def folder(self) -> Path:
        try:
            self.parent.mkdir(parents=True, exist_ok=True)
            self._sweep()
            folder = Path(tempfile.mkdtemp(prefix=_PREFIX, dir=self.parent))
            lock = FileLock(folder / _LOCK, thread_local=False)
            lock.acquire()
            # Only now may another run take the folder for a dead one's.
            (folder / _BEGUN).touch()
        except OSError as error:
            raise InputError(
                f"Partitions cannot be written in {self.parent}: {error.strerror}. Name another "
                "folder with `scratch`."
            ) from None
        self._removal = weakref.finalize(self, _remove, folder, lock)
        return folder.absolute()

    def new_file(self, kind: str) -> Path:
        return self.folder / f"{kind}-{uuid.uuid4().hex}"

    def pickled(self, value: object, kind: str) -> Path:
        """Write a file that `unpickled` reads, in this process or a worker."""
        with (path := self.new_file(kind)).open("wb") as file:
            cloudpickle.dump(value, file, pickle.HIGHEST_PROTOCOL)
        return path

    def __getstate__(self) -> dict[str, object]:
        """Another process may write in the folder, which stays this one's to remove."""
        return {**vars(self), "folder": self.folder, "_removal": None}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        if self._removal:
            self._removal()
            # A worker may have been writing during an earlier removal.
            shutil.rmtree(self.folder, ignore_errors=True)

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Turn a full disk, however a library words it, into one message."""
        try:
            yield
        except Exception as error:
            is_full = getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
            if not (is_full or any(words in str(error) for words in _FULL)):
                raise
            self.close()
            raise OSError(
                f"The disk that holds {self.parent} is full. This log's partitions need about "
                "twice its unpacked size. Free some space, or name another folder with `scratch`. "
                "Nothing that was stored has been touched."
            ) from None

    def _sweep(self) -> None:
        """Remove what killed runs have left. A live one holds its lock."""
        for folder in self.parent.glob(f"{_PREFIX}*"):
            with suppress(Timeout, OSError):
                if not folder.is_symlink() and (folder / _BEGUN).exists():
                    lock = FileLock(folder / _LOCK, timeout=0)
                    lock.acquire()
                    _remove(folder, lock)


def unpickled(path: Path) -> Any:
    try:
        with path.open("rb") as file:
            return pickle.load(file)  # noqa: S301 (this run wrote it, in a private folder)
    except (FileNotFoundError, PermissionError) as error:
        raise InputError(
            f"The run's file {path} cannot be read: {error.strerror}. Under Dask, every worker "
            "must find `scratch` at that path, as the same user. Or leave `scratch` out, and the "
            "partitions are sent to them."
        ) from None


def _remove(folder: Path, lock: BaseFileLock) -> None:
    lock.release()
    shutil.rmtree(folder, ignore_errors=True)
