"""Ctrl-C and SIGTERM, which SLURM sends shortly before it kills, as a KeyboardInterrupt that cannot get lost."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_stopped = threading.Event()


def raise_if_stopped() -> None:
    """For long loops, in case a library has swallowed the interrupt."""
    if _stopped.is_set():
        raise KeyboardInterrupt


@contextmanager
def ending_on_signals() -> Iterator[None]:
    """Python drops an exception in a finalizer or a callback from C, and the compiler has many. It is raised again."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    hook, repeats = sys.unraisablehook, []

    def stop(*_: Any) -> None:
        _stopped.set()
        raise KeyboardInterrupt

    def on_dropped(dropped: Any) -> None:
        if dropped.exc_type is not KeyboardInterrupt:
            return hook(dropped)
        repeats.append(threading.Timer(0.05, signal.raise_signal, [signal.SIGTERM]))
        return repeats[-1].start()

    numbers = [signal.SIGTERM] + [signal.SIGINT] * (signal.getsignal(signal.SIGINT) is not signal.SIG_IGN)
    before, sys.unraisablehook = {number: signal.signal(number, stop) for number in numbers}, on_dropped
    try:
        yield
    except Exception as error:
        if _stopped.is_set():  # the interrupt, as whatever a library has made of it
            raise KeyboardInterrupt from error
        raise
    finally:
        for repeat in repeats:
            repeat.cancel()
        sys.unraisablehook = hook
        _stopped.clear()
        for number, handler in before.items():
            signal.signal(number, handler)
