"""Outputs that appear whole or not at all."""

import os
import shutil
import stat
import sys
import tempfile
import uuid
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import BinaryIO

from .._types import PathLike
from . import objects
from .guard import check_spares_inputs
from .locations import filesystem_of, holds_zarr, is_url

_Moves = list[tuple[Path | None, Path]]
"""Each new file and its place, which without one is emptied."""
_WAITING: ContextVar[_Moves | None] = ContextVar("waiting", default=None)


@contextmanager
def new_file(path: PathLike) -> Iterator[Path]:
    """A temporary path that is flushed and moved to `path` if the block succeeds."""
    target = Path(os.path.realpath(os.path.expanduser(path)))
    if is_device(target):
        yield target
        return
    check_writable(target)
    partial = target.with_name(f".partial-{uuid.uuid4().hex[:8]}-{target.name}")
    with all_or_none() as waiting:
        try:
            _create_as(partial, target)
            yield partial
            _flush(partial)
        except BaseException:
            partial.unlink(missing_ok=True)
            raise
        waiting.append((partial, target))


@contextmanager
def all_or_none() -> Iterator[_Moves]:
    """The new files of this block take their places at its end, once all are whole."""
    if (waiting := _WAITING.get()) is not None:
        yield waiting
        return
    token = _WAITING.set(waiting := [])
    try:
        yield waiting
        for partial, target in waiting:
            if partial is None:
                target.unlink(missing_ok=True)
            else:
                partial.replace(target)
    finally:
        _WAITING.reset(token)
        for partial in filter(None, (partial for partial, _ in waiting)):
            partial.unlink(missing_ok=True)


def withdraw(path: Path) -> None:
    """Delete an earlier output that would not go with the new files, as those take their places."""
    if (target := path.expanduser().absolute()).is_file():
        check_writable(target)
        with all_or_none() as waiting:
            waiting.append((None, target))


def _create_as(partial: Path, target: Path) -> None:
    """If it is to replace something, then from its first byte nobody may read it who could not read that."""
    if target.exists():
        then = target.stat()
        partial.mkdir(0o700) if target.is_dir() else partial.touch(0o600)
        mode = stat.S_IMODE(then.st_mode) | (0o700 if target.is_dir() else 0o600)
        try:
            if partial.stat().st_gid != then.st_gid:
                os.chown(partial, -1, then.st_gid)
        except OSError:
            mode &= ~0o070
        with suppress(OSError):  # some file systems have no modes
            partial.chmod(mode)


def is_device(path: Path) -> bool:
    """Or a pipe."""
    return path.exists() and not path.is_file() and not path.is_dir()


def _flush(partial: Path) -> None:
    with partial.open("rb+") as written:
        os.fsync(written.fileno())


def put_in_place(partial: Path, target: Path) -> None:
    _flush(partial)
    partial.replace(target)


def open_alone(partial: Path, target: Path) -> BinaryIO:
    """To append to, unless another process is doing so. Where a file system has no locks, that is not known."""
    _create_as(partial, target)
    file = partial.open("ab")
    try:
        if sys.platform != "win32":
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        file.close()
        raise FileExistsError(f"Another process is writing {target}. Wait for it, or write elsewhere.") from None
    except OSError:
        pass
    return file


def scratch_file(owner: object, folder: str | None) -> str:
    """A new private file that lasts as long as its `owner`."""
    handle, path = tempfile.mkstemp(prefix=".fsqr-scratch-", dir=folder)
    os.close(handle)
    weakref.finalize(owner, Path(path).unlink, missing_ok=True)
    return path


def check_writable(path: PathLike) -> None:
    """Fail now, not after the long work, if no file can be made at `path`, or if an input is there."""
    target = Path(path).expanduser().absolute()
    if target.is_dir():
        raise IsADirectoryError(f"{target} is a folder. Give the name of a file to write.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {target.parent} does not exist. Create it, or write elsewhere.")
    if not os.access(target if target.exists() else target.parent, os.W_OK):
        raise PermissionError(f"{target} cannot be written. Write elsewhere.")
    check_spares_inputs(target)


def check_vacant(url: str, overwrite: bool) -> None:
    """Only an empty folder is ever replaced, and with `overwrite` a Zarr store."""
    filesystem, path = filesystem_of(url)
    filesystem.invalidate_cache()
    if not filesystem.exists(path) or (filesystem.isdir(path) and not filesystem.ls(path)):
        return
    if not holds_zarr(url):
        raise FileExistsError(f"{url} exists and is not a Zarr store, so it is never overwritten. Choose another path.")
    check_spares_inputs(url, may_rewrite=True)
    if not overwrite:
        raise FileExistsError(f"{url} exists. Choose another path, or replace it with overwrite=True (--overwrite).")


@contextmanager
def new_store(url: str, overwrite: bool) -> Iterator[str]:
    """A temporary URL beside `url` that takes its place if the block succeeds."""
    check_vacant(url, overwrite)
    check_spares_inputs(url)
    url = url if is_url(url) else os.path.realpath(url)
    partial = f"{url}.partial-{uuid.uuid4().hex[:8]}"
    filesystem, partial_path = filesystem_of(partial)
    try:
        if not is_url(url):
            _create_as(Path(partial), Path(url))
        yield partial
        if is_url(url):
            objects.publish(partial, url, lambda: check_vacant(url, overwrite))
        else:
            check_vacant(url, overwrite)
            _publish_folder(partial, url)
    finally:
        with suppress(OSError):
            filesystem.rm(partial_path, recursive=True)


def _publish_folder(partial: str, path: str) -> None:
    replaced = f"{partial}.replaced"
    try:
        with suppress(FileNotFoundError):
            os.rename(path, replaced)
        os.rename(partial, path)
    finally:
        if os.path.exists(replaced) and not os.path.exists(path):
            os.rename(replaced, path)
        shutil.rmtree(replaced, ignore_errors=True)
