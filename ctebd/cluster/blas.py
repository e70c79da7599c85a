"""Keeps BLAS to one thread while points are computed. The matrices are small, and more threads only wait."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Threads may enter and leave in any order. Some libraries have one limit, and some have one for each thread."""
    with _PROCESS_LIMIT, _libraries().limit(limits=1):
        yield


class _ProcessLimit:
    """Set by the first thread to enter, and lifted by the last to leave."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                _in_a_passing_thread(self._set)
            self._users += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                _in_a_passing_thread(self._limit.restore_original_limits)

    def _set(self) -> None:
        self._limit = _libraries().limit(limits=1)


_PROCESS_LIMIT = _ProcessLimit()


def _in_a_passing_thread(change: Callable[[], None]) -> None:
    """No lasting thread's own limit changes. Also, threadpoolctl heeds only whoever set a limit, until that ends."""
    thread = threading.Thread(target=change)
    thread.start()
    thread.join()


@cache
def _libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  SciPy brings a BLAS of its own, which must be loaded to be found.

    return ThreadpoolController().select(user_api="blas")
