"""The log beside each output: the command, the version, the inputs, and all that was said."""

import logging
import os
import shlex
import time
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

from .._runtime import log
from .._version import __version__

SOURCES = ("source", "store", "test", "loco")
_INPUTS = ("model", "scan", "loci", *SOURCES, "pheno", "covar", "keep", "remove", "extract", "exclude", "groups",
           "penalty_factor", "validation", "calibration", "sample", "score")  # fmt: skip
_MAKE_STORES = ("convert", "simulate")
_TITLE = "fsqrppa-dask "
_summaries = logging.getLogger("fsqr.journal")
_summaries.setLevel(logging.INFO)


def note(text: str) -> None:
    """For the log alone."""
    _summaries.info("%s", text)


def printable(text: str) -> str:
    """Names must not steer a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else "?" for c in text)


def named_inputs(args: Namespace) -> Iterator[tuple[str, str]]:
    """As the user wrote them, each with the name of its argument."""
    for name in _INPUTS:
        given = None if name == "store" and new_store_of(args) else getattr(args, name, None)
        for path in given if isinstance(given, list) else [given]:
            if isinstance(path, str | os.PathLike):
                yield name, os.fspath(path)


def new_store_of(args: Namespace) -> str | None:
    return args.store if args.command in _MAKE_STORES else None


def log_of(args: Namespace) -> str | None:
    output = new_store_of(args) or getattr(args, "out", None)
    if not output or output == "-" or "://" in output or output.startswith(("/dev/", "/proc/")):
        return None
    return os.path.expanduser(output).rstrip("/") + ".log"


class _Collector(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.INFO)
        self.lines: dict[str, None] = {}

    def emit(self, record: logging.LogRecord) -> None:
        self.lines[record.getMessage()] = None


@contextmanager
def journal(args: Namespace, words: Sequence[str]) -> Iterator[None]:
    """It is written once the output is, so a command that fails leaves the log of the last one that did not."""
    head = [f"{_TITLE}{__version__}", f"Command: {shlex.join(['fsqr', *words])}", f"Folder: {os.getcwd()}"]
    present = [(name.replace("_", "-"), path) for name, path in named_inputs(args) if os.path.exists(path)]
    head += [f"Started: {_now()}", *(f"Input ({role}): {_describe(path)}" for role, path in present)]
    collector = _Collector()
    for logger in log, _summaries:
        logger.addHandler(collector)
    try:
        yield
    finally:
        for logger in log, _summaries:
            logger.removeHandler(collector)
    if path := log_of(args):
        lines = [*head, "", *collector.lines, "", f"Finished: {_now()}", ""]
        _write(path, printable("\n".join(lines)).encode())


def noted(output: str, fact: str) -> str | None:
    """What the summary in the log beside `output` says of `fact`."""
    with suppress(OSError), open(f"{output}.log", encoding="utf-8", errors="replace") as file:
        if file.readline().startswith(_TITLE):
            return next((line.partition(":")[2].strip() for line in file if line.startswith(f"{fact}:")), None)
    return None


def _now() -> str:
    return time.strftime("%Y-%m-%d %H:%M:%S %z")


def _describe(path: str) -> str:
    changed = time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(os.path.getmtime(path)))
    return f"{path}, {f'{os.path.getsize(path):,} bytes, ' * os.path.isfile(path)}modified {changed}"


def _write(path: str, text: bytes) -> None:
    """An earlier log of ours is replaced. Any other file of that name is added to."""
    try:
        with open(path, "a+b") as file:
            file.seek(0)
            if file.read(len(_TITLE)) == _TITLE.encode():
                file.truncate(0)
            file.write(text)
    except OSError as error:
        log.warning("The log %s could not be written (%s).", path, error.strerror)
