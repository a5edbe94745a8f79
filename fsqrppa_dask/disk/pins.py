"""Tie every read to the data that were there when a source was opened. X is read again long after that."""

import os
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

from .guard import record
from .locations import about, filesystem_of, is_url
from .retrying import patiently

T = TypeVar("T")

_VERSION_FIELDS = ("Last-Modified", "ETag", "etag", "mtime")


class SourceChangedError(OSError):
    pass


class Pin:
    """The sizes and versions of a file, or of the files in a folder.

    A version is the time of modification, or an object's ETag. If the files end in a checksum, it is that, so
    that nodes may have copies of their own.
    """

    def __init__(self, location: str | os.PathLike[str], checksummed: bool = False) -> None:
        record(location)
        self._location, self._checksummed = os.fspath(location), checksummed
        self._listed = not self._location.startswith(("http://", "https://"))
        """A web server may list no folders. There the metadata stand for all the chunks."""
        self._stamps = patiently(location, lambda: {name: stamp for name, stamp in self._survey() if stamp})

    def read(self, read: Callable[[], T], names: Iterable[str] = ("",)) -> T:
        """The result of `read`, which uses the files `names`, unless they have changed. That explains any error too."""
        try:
            result = patiently(self._location, read)
        except (FileNotFoundError, ValueError, RuntimeError, LookupError, EOFError):
            self.check(names)
            raise
        self.check(names)
        return result

    def check(self, names: Iterable[str] = ("",)) -> None:
        for name in names if self._listed else self._stamps:
            if patiently(self._location, lambda: self._stamp(name)) == self._stamps.get(name):  # noqa: B023
                continue
            if self._listed and about(self._location) is None:
                raise FileNotFoundError(f"{self._location} is not there. It was when the work began.")
            raise SourceChangedError(
                f"{self._location} has changed since it was opened, so the work would mix two versions of the data. "
                "Leave it as it is while it is in use, and start again. If nodes have copies of their own, copy "
                "them with their times (cp -p, rsync -a)."
            )

    def _survey(self) -> Iterator[tuple[str, Any]]:
        root = self._location
        if not self._listed:
            yield from ((name, self._stamp(name)) for name in ("zarr.json", ".zarray"))
        elif is_url(root):
            filesystem, path = filesystem_of(root)
            filesystem.invalidate_cache()
            for name, info in filesystem.find(path, detail=True).items():
                yield name.removeprefix(path).lstrip("/"), _version(info)
        elif not os.path.isdir(root):
            yield "", self._stamp("")
        else:
            for folder, _, files in os.walk(root, followlinks=True):
                start = os.path.relpath(folder, root).replace(os.sep, "/") + "/"
                yield from ((name, self._stamp(name)) for name in ((start + f).removeprefix("./") for f in files))

    def _stamp(self, name: str) -> Any:
        location = f"{self._location}/{name}" if name else self._location
        if is_url(location):
            return (info := about(location)) and _version(info)
        try:
            with open(location, "rb", buffering=0) as file:  # opening makes NFS ask its server
                status = os.fstat(file.fileno())
                if not self._checksummed:
                    return status.st_size, status.st_mtime_ns
                file.seek(max(status.st_size - 4, 0))
                return status.st_size, file.read(4)
        except FileNotFoundError:
            return None


def _version(info: dict[str, Any]) -> tuple[Any, ...]:
    return info["size"], next((info[field] for field in _VERSION_FIELDS if info.get(field)), None)
