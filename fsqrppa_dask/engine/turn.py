"""A worker's cores go to one activity at a time."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager


class Turn:
    """A lock at which answers to other processes come before the worker's own errands."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._holder: int | None = None
        self._n_urgent = self._n_returning = 0

    @contextmanager
    def taken(self, urgently: bool) -> Iterator[None]:
        self._take(urgently)
        try:
            yield
        finally:
            self._release()

    @contextmanager
    def given_up(self) -> Iterator[None]:
        """By an errand, while it waits for other workers."""
        self._release()
        try:
            yield
        finally:
            self._take(False)

    def give_way(self) -> None:
        """If this thread holds it and an answer is due. No other errand comes in between."""
        if self._n_urgent and self._holder == threading.get_ident():
            with self._changed:
                self._holder = None
                self._changed.notify_all()
                self._n_returning += 1
                self._changed.wait_for(lambda: self._holder is None and not self._n_urgent)
                self._holder, self._n_returning = threading.get_ident(), self._n_returning - 1

    def _take(self, urgently: bool) -> None:
        with self._changed:
            self._n_urgent += urgently
            self._changed.wait_for(
                lambda: self._holder is None and (urgently or not self._n_urgent + self._n_returning)
            )
            self._holder, self._n_urgent = threading.get_ident(), self._n_urgent - urgently

    def _release(self) -> None:
        with self._changed:
            self._holder = None
            self._changed.notify_all()
