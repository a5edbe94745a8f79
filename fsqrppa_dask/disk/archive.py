"""Nested JSON values and arrays in one versioned zip file, without pickle. Models and checkpoints use it."""

import io
import json
import os
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .._types import PathLike
from .._version import __version__
from .atomic import new_file
from .retrying import patiently

_INDEX = "index.json"


class UnreadableError(ValueError):
    """The file is damaged, or of another kind."""


def write_archive(path: PathLike, kind: str, version: int, content: dict[str, Any], compress: bool = False) -> None:
    method = zipfile.ZIP_DEFLATED if compress else zipfile.ZIP_STORED
    with new_file(path) as unfinished, zipfile.ZipFile(unfinished, "w", method) as archive:

        def set_aside(value: Any) -> Any:
            value = value() if callable(value) else value  # an array of `open_archive`
            if isinstance(value, np.generic):
                return value.item()
            if isinstance(value, bytes):  # they are compressed already
                archive.writestr(name := f"{len(archive.filelist)}.gz", value, zipfile.ZIP_STORED)
                return {"$bytes": name}
            name = f"{len(archive.filelist)}.npy"
            with archive.open(name, "w", force_zip64=True) as member:
                np.lib.format.write_array(member, value, allow_pickle=False)
            return {"$array": name}

        header = {"format": f"fsqrppa-dask {kind}", "format_version": version, "written_by": __version__}
        archive.writestr(_INDEX, json.dumps(header | content, default=set_aside))


def read_archive(path: PathLike, kind: str, newest_version: int) -> dict[str, Any]:
    """Every member is checked against its CRC."""
    stored = patiently(path, Path(path).expanduser().read_bytes)  # apart, since a fault of the disk is no damage
    with _as_damage(path, kind), zipfile.ZipFile(io.BytesIO(stored)) as archive:
        content = _index(archive, partial(_array, archive))
    return _checked(content, path, kind, newest_version)


def open_archive(path: PathLike, kind: str, newest_version: int) -> dict[str, Any]:
    """For a large one: in place of each array, a function that reads it."""
    file = _Reopened(path)
    with _as_damage(path, kind):
        archive = zipfile.ZipFile(file)  # type: ignore[call-overload]
        content = _index(archive, lambda name: partial(_as_damage(path, kind)(_array), archive, name))
    return _checked(content, path, kind, newest_version)


class _Reopened(io.RawIOBase):
    """A file that is open only while it is read, so that thousands of archives can be at hand."""

    def __init__(self, path: PathLike) -> None:
        self._path, self._size, self._place = path, os.path.getsize(path), 0

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        if (place := offset + (0, self._place, self._size)[whence]) < 0:
            raise OSError("it is too short")
        self._place = place
        return place

    def readinto(self, buffer: Any) -> int:
        with open(self._path, "rb") as file:
            file.seek(self._place)
            self._place += (count := file.readinto(buffer))
        return count


@contextmanager
def _as_damage(path: PathLike, kind: str) -> Iterator[None]:
    try:
        yield
    except (zipfile.BadZipFile, zlib.error, OSError, EOFError, KeyError, ValueError, TypeError, RuntimeError) as error:
        raise UnreadableError(f"{path} is not a {kind} of fsqrppa-dask, or is damaged ({error}).") from error


def _index(archive: zipfile.ZipFile, array: Callable[[str], Any]) -> dict[str, Any]:
    def bring_back(value: dict[str, Any]) -> Any:
        if value.keys() == {"$bytes"}:
            return archive.read(value["$bytes"])
        return array(value["$array"]) if value.keys() == {"$array"} else value

    content = json.loads(archive.read(_INDEX), object_hook=bring_back)
    return dict(content) | {name: content[name] for name in ("format", "format_version")}


def _array(archive: zipfile.ZipFile, name: str) -> Any:
    with archive.open(name) as member:
        array = np.lib.format.read_array(member, allow_pickle=False)
        member.read()
    return array


def _checked(content: dict[str, Any], path: PathLike, kind: str, newest_version: int) -> dict[str, Any]:
    found, version = content["format"], content["format_version"]
    if found != f"fsqrppa-dask {kind}":
        raise UnreadableError(f"{path} is a {found}, not a {kind}.")
    check_version(path, version, newest_version)
    return content


def check_version(path: PathLike, version: int, newest: int) -> None:
    if version > newest:
        raise ValueError(
            f"{path} has format version {version}, and this release reads up to {newest}. Upgrade fsqrppa-dask."
        )
