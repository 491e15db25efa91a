"""One thread for each stage. Stages run side by side, and sums come out the same every time."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

import torch
from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_restore = ExitStack()
_active = 0


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def single_threaded() -> Iterator[None]:
    """The caller's own thread settings come back when the last stage in the process ends."""
    global _active  # noqa: PLW0603
    with _lock:
        if not _active:
            _restore.callback(torch.set_num_threads, torch.get_num_threads())
            _restore.enter_context(_controller().limit(limits=1, user_api="blas"))
        _active += 1
        torch.get_num_threads()  # A new thread's first call would undo the setting below.
        torch.set_num_threads(1)
    try:
        with torch.enable_grad():
            yield
    finally:
        with _lock:
            _active -= 1
            if not _active:
                _restore.close()
