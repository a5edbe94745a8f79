"""Messages and exit codes."""

import atexit
import gc
import logging
import os
import sys
import warnings
from argparse import Namespace
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from importlib import import_module
from types import ModuleType

from .._runtime import log
from .._signals import ending_on_signals
from .arguments import build_parser
from .journal import journal, log_of

_FAILED, _INTERRUPTED = 1, 130
_OF_ONE_PIECE = ("export", "predict", "report")
"""Commands that save nothing on their way, so that all their files can change together."""
_OBJECTS_BETWEEN_COLLECTIONS = 20_000
_EXPECTED = (ValueError, OSError, MemoryError, ImportError, RuntimeError)


def main(argv: Sequence[str] | None = None) -> int:
    args = build_parser().parse_args(argv)
    try:
        with (
            _plain_messages(logging.DEBUG if args.debug else logging.WARNING if args.quiet else logging.INFO),
            ending_on_signals(),
            journal(args, sys.argv[1:] if argv is None else argv),
        ):
            commands = _module(".scan" if args.command in ("scan", "loco", "loci") else ".commands", argv is None)
            from ..disk.atomic import all_or_none
            from .outputs import sparing_inputs

            with sparing_inputs(args), all_or_none() if args.command in _OF_ONE_PIECE else nullcontext():
                return getattr(commands, args.command)(args) or 0
    except BrokenPipeError:  # the reader, such as head, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except KeyboardInterrupt:
        print(f"fsqr: interrupted.{_how_to_resume(args)}", file=sys.stderr)
        return _INTERRUPTED
    except Exception as error:
        if args.debug:
            raise
        unexpected = f"{error!r}. This may be a fault in fsqr; --debug shows where it happened."
        print(f"fsqr: error: {error if isinstance(error, _EXPECTED) and str(error) else unexpected}", file=sys.stderr)
        return _FAILED


def _module(name: str, own_process: bool) -> ModuleType:
    """The garbage collector would spend a second on the objects of libraries and on the rows of tables."""
    if not own_process:
        return import_module(name, __package__)
    gc.disable()
    try:
        return import_module(name, __package__)
    finally:
        gc.freeze()
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        gc.enable()
        atexit.register(gc.freeze)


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
    handler.setLevel(level)
    log.setLevel(min(level, logging.INFO))
    for stream in sys.stdout, sys.stderr:
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.filterwarnings("ignore", category=DeprecationWarning, module="(?!fsqrppa_dask)")
            warnings.showwarning = lambda message, *_, **__: log.warning("warning: %s", message)
            yield
    finally:
        log.removeHandler(handler)
        log.setLevel(before)


def _how_to_resume(args: Namespace) -> str:
    if getattr(args, "traits", None) or args.command == "loco" or (args.command == "scan" and log_of(args)):
        return " The same command resumes."
    if (checkpoint := getattr(args, "checkpoint", None)) is None:
        return ""
    from ..fitting.checkpoint import holds_checkpoint

    return " The same command resumes." if holds_checkpoint(checkpoint) else " No checkpoint has been written."
