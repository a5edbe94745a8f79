"""Nested JSON values and arrays in one versioned zip file, without pickle. Models and checkpoints use it."""

import io
import json
import zipfile
import zlib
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
    with new_file(path) as partial, zipfile.ZipFile(partial, "w", method) as archive:

        def set_aside(value: Any) -> Any:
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
    try:
        with zipfile.ZipFile(io.BytesIO(stored)) as archive:

            def bring_back(value: dict[str, Any]) -> Any:
                if value.keys() == {"$bytes"}:
                    return archive.read(value["$bytes"])
                if value.keys() != {"$array"}:
                    return value
                with archive.open(value["$array"]) as member:
                    array = np.lib.format.read_array(member, allow_pickle=False)
                    member.read()
                return array

            content = json.loads(archive.read(_INDEX), object_hook=bring_back)
            found, version = content["format"], content["format_version"]
    except (zipfile.BadZipFile, zlib.error, OSError, EOFError, KeyError, ValueError, TypeError, RuntimeError) as error:
        raise UnreadableError(f"{path} is not a {kind} of fsqrppa-dask, or is damaged ({error}).") from error
    if found != f"fsqrppa-dask {kind}":
        raise UnreadableError(f"{path} is a {found}, not a {kind}.")
    check_version(path, version, newest_version)
    return content


def check_version(path: PathLike, version: int, newest: int) -> None:
    if version > newest:
        raise ValueError(
            f"{path} has format version {version}, and this release reads up to {newest}. Upgrade fsqrppa-dask."
        )
