"""Local paths and URLs. A local path is taken literally, whatever characters it holds."""

import os
from pathlib import Path
from typing import Any

from fsspec.core import url_to_fs
from fsspec.implementations.local import LocalFileSystem

from .._types import PathLike
from .retrying import patiently

ZARR_METADATA = ("zarr.json", ".zarray", ".zgroup", ".zattrs", ".zmetadata")


def is_url(location: str) -> bool:
    return "://" in location


def locate(path: PathLike) -> str:
    """A URL as it is, and a local path made absolute, so that it means the same on every worker."""
    text = os.fspath(path).removeprefix("file://").removeprefix("local://")
    return text.rstrip("/") if is_url(text) else os.path.abspath(os.path.expanduser(text))


def filesystem_of(location: str) -> tuple[Any, str]:
    """The fsspec file system, and the path within it."""
    return url_to_fs(location) if is_url(location) else (LocalFileSystem(), location)


def for_zarr(location: str) -> str | Path:
    """Zarr parses any string as a URL, and would cut a folder's name at '#', '?' or ';'."""
    return location if is_url(location) else Path(location)


def holds_zarr(location: str) -> bool:
    """Without listing a folder, which web servers may not allow."""
    return any(about(f"{location}/{name}") for name in ("zarr.json", ".zarray", ".zgroup"))


def about(location: str) -> dict[str, Any] | None:
    """What the file system now says of a file; None if it is absent. fsspec's `exists` says that of any fault too."""
    filesystem, path = filesystem_of(location)
    filesystem.invalidate_cache(path)
    try:
        return patiently(location, lambda: filesystem.info(path))
    except (FileNotFoundError, NotADirectoryError):
        return None
