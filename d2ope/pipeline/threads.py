"""One thread for each stage. Stages run side by side, and sums come out the same every time."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property

import torch
from threadpoolctl import ThreadpoolController


class _OneThread:
    """Counts the stages under way, so that the caller's settings come back after the last."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._blas_limit = ExitStack()
        self._active = self._torch_threads = 0

    @cached_property
    def _controller(self) -> ThreadpoolController:
        return ThreadpoolController()

    @contextmanager
    def hold(self) -> Iterator[None]:
        with self._lock:
            # A thread's first call to torch sets its count, and would undo the setting below.
            current = torch.get_num_threads()
            if not self._active:
                self._torch_threads = current
                self._blas_limit.enter_context(self._controller.limit(limits=1, user_api="blas"))
            self._active += 1
            torch.set_num_threads(1)
        try:
            with torch.enable_grad():
                yield
        finally:
            with self._lock:
                torch.set_num_threads(self._torch_threads)
                self._active -= 1
                if not self._active:
                    self._blas_limit.close()


_one_thread = _OneThread()


@contextmanager
def single_threaded() -> Iterator[None]:
    with _one_thread.hold():
        yield
