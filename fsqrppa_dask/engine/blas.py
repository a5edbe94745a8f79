"""Hold BLAS to one thread while our own threads work."""

import threading
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


@cache
def _libraries() -> list[Any]:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)

    return ThreadpoolController().select(user_api="blas").lib_controllers


def _set_threads(counts: list[int]) -> None:
    """threadpoolctl heeds only the first thread that asked, while that lives. So a short-lived one asks first."""

    def ask() -> None:
        for library, count in zip(_libraries(), counts, strict=True):
            if library.num_threads != count:
                library.set_num_threads(count)

    if [library.num_threads for library in _libraries()] != counts:
        (helper := threading.Thread(target=ask)).start()
        helper.join()
        ask()


class _Hold:
    """The limit is process-wide, so overlapping fits count their holds and the last one lifts it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._before: list[int] = []

    def hold(self) -> None:
        with self._lock:
            if not self._holders:
                self._before = [library.num_threads for library in _libraries()]
                _set_threads([1] * len(self._before))
            self._holders += 1

    def release(self) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders:
                _set_threads(self._before)


ONE_THREAD = _Hold()
