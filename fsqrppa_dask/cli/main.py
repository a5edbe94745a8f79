"""Messages and exit codes."""

import logging
import os
import signal
import sys
import threading
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from .._runtime import log
from .arguments import build_parser

_FAILED, _INTERRUPTED = 1, 130
_EXPECTED = (ValueError, OSError, MemoryError, ImportError, RuntimeError)


def main(argv: Sequence[str] | None = None) -> int:
    args = build_parser().parse_args(argv)
    try:
        with (
            _plain_messages(logging.DEBUG if args.debug else logging.WARNING if args.quiet else logging.INFO),
            _ending_cleanly(),
        ):
            from . import commands

            return getattr(commands, args.command)(args) or 0
    except BrokenPipeError:  # the reader, such as head, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except KeyboardInterrupt:
        advice = " The same command resumes." if getattr(args, "checkpoint", None) else ""
        print(f"fsqr: interrupted.{advice}", file=sys.stderr)
        return _INTERRUPTED
    except Exception as error:
        if args.debug:
            raise
        unexpected = f"{error!r}. This may be a fault in fsqr; --debug shows where it happened."
        print(f"fsqr: error: {error if isinstance(error, _EXPECTED) and str(error) else unexpected}", file=sys.stderr)
        return _FAILED


@contextmanager
def _plain_messages(level: int) -> Iterator[None]:
    """Notes and warnings go to standard error as single lines, each once."""
    handler, before = logging.StreamHandler(), log.level
    seen: Counter[str] = Counter()

    def is_new(record: logging.LogRecord) -> bool:
        seen[record.getMessage()] += 1
        return level == logging.DEBUG or seen[record.getMessage()] == 1

    handler.setFormatter(logging.Formatter("fsqr: %(message)s"))
    handler.addFilter(is_new)
    log.addHandler(handler)
    log.setLevel(level)
    for stream in sys.stdout, sys.stderr:
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda message, *_, **__: log.warning("warning: %s", message)
            yield
    finally:
        log.removeHandler(handler)
        log.setLevel(before)


@contextmanager
def _ending_cleanly() -> Iterator[None]:
    """SLURM ends a job with SIGTERM. Treat it as Ctrl-C: save the checkpoint, cancel jobs, remove partial files."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
