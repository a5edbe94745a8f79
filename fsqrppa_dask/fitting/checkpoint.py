"""A folder with the two latest states of a fit."""

import copy
import os
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from .._runtime import log, warn
from .._types import Floats, PathLike
from ..disk.archive import UnreadableError, read_archive, write_archive
from ..disk.atomic import check_writable
from ..disk.digests import differences, digest, is_hash

FORMAT_VERSION = 3
_UNLESS_SAVED = {"kind of model": "DaskFSQR", "shared": False, "censored": None}
"""Parts of the identity that a checkpoint may lack, with the values that they then had."""
_LEAST_INTERVAL = 0.5
_WORK_PER_SAVE = 30
"""Saving takes at most about one part in this many of a fit's time."""


def local_folder(path: PathLike) -> Path:
    if "://" in os.fspath(path):
        raise ValueError(f"checkpoint must be a folder on a disk that this process can write, not the URL {path}.")
    if (folder := Path(path).expanduser().absolute()).exists() and not folder.is_dir():
        raise FileExistsError(f"The checkpoint {folder} is a file. Give a folder, or a path that does not exist yet.")
    return folder


def holds_checkpoint(folder: PathLike) -> bool:
    return any(Path(folder, name).expanduser().is_file() for name in ("latest.zip", "previous.zip"))


def saved_kind(folder: PathLike) -> str | None:
    """The kind of model, if the folder holds a checkpoint in format 2."""
    with suppress(OSError, ValueError):
        saved = read_archive(Path(folder, "latest.zip"), "checkpoint", 2)
        return saved["identity"].get("kind of model")
    return None


def checkpoint_files(folder: PathLike) -> list[Path]:
    """All that a fit may replace there."""
    return [
        Path(folder, name) for name in ("latest.zip", "previous.zip", "incoming.zip", "latest.torn", "previous.torn")
    ]


class Checkpoint:
    """`identity` holds everything that decides the result, by the name that the user knows it by."""

    def __init__(self, path: PathLike, identity: dict[str, Any]) -> None:
        self._folder = local_folder(path)
        self._folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # θ tells which side of the fit each person is on
        self._latest, self._previous = self._folder / "latest.zip", self._folder / "previous.zip"
        check_writable(self._latest)
        self._identity = {name: digest(value) for name, value in identity.items()}
        self._saved = self._read()
        self.version: int | None = self._saved.get("format_version")
        self._summary: Floats | None = None
        self._due, self._failing = 0.0, False
        self.rarity = 1
        """It is saved so many times less often than that of a single fit."""
        self.relay: Callable[[dict[str, Any]], None] | None = None
        """On a worker, it takes what is to be saved to the `writer`."""
        saved = {**_UNLESS_SAVED, **self._saved["identity"]} if self._saved else {}
        for name in differences(saved, self._identity, saved) if saved else ():
            then, now = saved[name], self._identity.get(name)
            self.refuse(name if is_hash(then) or is_hash(now) else f"{name} ({then!r} then, {now!r} now)")

    def resume(self, summary: Floats, as_saved: Floats) -> Any:
        """The saved state, or None. Both arguments describe X up to rounding: in this format, and in the saved one."""
        self._summary = summary
        if not self._saved:
            return None
        if not np.allclose(as_saved, self._saved["summary"], rtol=1e-10, atol=1e-8):
            self.refuse("X (its values)")
        log.info("Resuming from the checkpoint %s.", self._folder)
        return self._saved.pop("state")

    def save_if_due(self, state: Callable[[], Any]) -> None:
        if time.monotonic() >= self._due:
            self.save(state)

    def save(self, state: Callable[[], Any]) -> None:
        began = time.monotonic()
        (self.relay or self.write)({"identity": self._identity, "summary": self._summary, "state": state()})
        self._due = time.monotonic() + self.rarity * max(_LEAST_INTERVAL, _WORK_PER_SAVE * (time.monotonic() - began))

    def writer(self) -> "Checkpoint":
        """The same without the saved state."""
        light = copy.copy(self)
        light._saved = {}
        return light

    def write(self, content: dict[str, Any]) -> None:
        """A failure loses no earlier checkpoint and does not end the fit."""
        incoming = self._folder / "incoming.zip"
        try:
            for abandoned in self._folder.glob(f".partial-*-{incoming.name}"):
                abandoned.unlink()
            write_archive(incoming, "checkpoint", FORMAT_VERSION, content)
            with suppress(FileNotFoundError):
                self._latest.replace(self._previous)
            incoming.replace(self._latest)
        except OSError as error:
            if not self._failing:
                kept = "an older state" if holds_checkpoint(self._folder) else "the beginning"
                warn(
                    f"The checkpoint {self._folder} could not be updated ({error.strerror or error}). The fit goes on "
                    f"and tries again, but if it is stopped now it must start from {kept}. Make room there."
                )
            self._failing = True
        else:
            if self._failing:
                log.warning("The checkpoint %s is up to date again.", self._folder)
            self._failing = False

    def _read(self) -> dict[str, Any]:
        for path in self._latest, self._previous:
            try:
                return read_archive(path, "checkpoint", FORMAT_VERSION)
            except FileNotFoundError:
                continue
            except UnreadableError as error:
                path.replace(path.with_suffix(".torn"))
                fallback = "the one before it" if self._previous.exists() else "the beginning"
                warn(f"{error} The fit resumes from {fallback}.")
        return {}

    def refuse(self, what: str) -> None:
        raise ValueError(
            f"The checkpoint {self._folder} belongs to a fit with different {what}. "
            "Repeat that call to resume it, or delete it, or name another checkpoint."
        )
