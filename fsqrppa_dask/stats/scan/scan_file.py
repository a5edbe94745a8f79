"""The file of a scan while it grows. It has a hidden name until it is whole, and a stopped scan goes on with it."""

import os
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from ..._runtime import log
from ...disk.archive import read_archive, write_archive
from ...disk.atomic import check_writable, is_device, open_alone, put_in_place
from ...disk.digests import differences
from .digest import Digest, Extract

FORMAT_VERSION, _KIND = 1, "state of a scan"
_SAVE_EVERY = 20.0
"""Seconds."""


class Lines(NamedTuple):
    """One trait's rows for one block."""

    pieces: list[tuple[int, bytes]]
    """Each with its place in the file."""
    n_rows: int
    extract: Extract
    formulas: list[str]


class _Progress(NamedTuple):
    position: int
    """Among the features."""
    n_rows: int
    size: int
    digest: Digest


class ScanFile:
    """`path` may also be a pipe, a device, or "-" for the standard output. Those cannot resume."""

    def __init__(self, path: str | Path, identity: Callable[[], dict[str, Any]]) -> None:
        self.path, self.identity, self.formulas = path, cache(identity), list[str]()
        self._target = Path(os.path.realpath(os.path.expanduser(path)))
        self._is_stream = path == "-" or is_device(self._target)
        self._partial, self._state = (
            self._target.with_name(f".partial-{own}-{self._target.name}") for own in ("rows", "state")
        )
        self._file: BinaryIO | None = None
        self._due = time.monotonic() + _SAVE_EVERY

    @property
    def position(self) -> int:
        return self._progress.position

    @property
    def n_rows(self) -> int:
        return self._progress.n_rows

    @property
    def digest(self) -> Digest:
        return self._progress.digest

    def begin(self, header: bytes, empty: Digest) -> None:
        self._progress = _Progress(0, 0, 0, empty)
        if self._is_stream:
            self._file = None if self.path == "-" else self._target.open("wb")
        else:
            check_writable(self._target)
            self._file = open_alone(self._partial, self._target)
            self._resume()
            self._file.truncate(self._progress.size)
        if not self._progress.size:
            self._progress = self._progress._replace(size=self._write([header]))

    def append(self, blocks: list[Lines], stop: int, n_features: int) -> None:
        _, n_rows, size, digest = self._progress
        size += self._write([text for _, text in sorted(piece for lines in blocks for piece in lines.pieces)])
        digest = digest.plus([lines.extract for lines in blocks], n_features)
        self._progress = _Progress(stop, n_rows + sum(lines.n_rows for lines in blocks), size, digest)
        self.formulas = [*self.formulas, *(name for lines in blocks for name in lines.formulas)][:6]
        if time.monotonic() > self._due:
            self._save()

    def suspend(self) -> None:
        """Keep what has been done, if anything, for the same call to go on with."""
        if self._file is None:
            return
        with suppress(OSError):
            if self.position:
                self._save()
            else:
                self.discard()
        with suppress(OSError):
            self._file.close()

    def discard(self) -> None:
        if self._file is not None:
            with suppress(OSError):
                self._file.close()
        for path in () if self._is_stream else (self._state, self._partial):
            path.unlink(missing_ok=True)

    def finish(self) -> None:
        if not self._is_stream:
            put_in_place(self._partial, self._target)
        self.discard()

    def _write(self, texts: list[bytes]) -> int:
        if self._file is None:
            sys.stdout.writelines(text.decode() for text in texts)
            return 0
        self._file.writelines(texts)
        self._file.flush()
        if not self._is_stream and hasattr(os, "posix_fadvise"):  # the disk begins now, and not when we wait for it
            os.posix_fadvise(self._file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        return sum(map(len, texts))

    def _save(self) -> None:
        if self._file is not None and not self._is_stream:
            os.fsync(self._file.fileno())
            state = self._progress._asdict() | {"digest": vars(self.digest), "identity": self.identity()}
            write_archive(self._state, _KIND, FORMAT_VERSION, state | {"formulas": self.formulas}, compress=True)
        self._due = time.monotonic() + _SAVE_EVERY

    def _resume(self) -> None:
        """Anything else that lies there is of an unfinished scan, and is replaced."""
        with suppress(FileNotFoundError, ValueError):
            state = read_archive(self._state, _KIND, FORMAT_VERSION)
            if not differences(state["identity"], self.identity()) and state["size"] <= self._partial.stat().st_size:
                self._progress = _Progress(state["position"], state["n_rows"], state["size"], Digest(**state["digest"]))
                self.formulas = state["formulas"]
                log.info("Resuming %s after %d features.", self.path, self.position)
                return
        self._state.unlink(missing_ok=True)
