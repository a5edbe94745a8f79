"""The files behind whatever a user gives as X or as a table."""

import os
from collections.abc import Iterator
from typing import Any

from ..data.labelled import is_instance
from ..disk.locations import locate
from .inputs import names_files
from .sources import main_files

_COMPANIONS = {".bed": (".bim", ".fam"), ".pgen": (".pvar", ".pvar.zst", ".bim", ".psam", ".fam")}
_COMPANIONS[".bgen"] = (".sample", ".bgen.bgi")


def named_files(*arguments: Any) -> Iterator[str]:
    """The paths among arguments that may each be a path, a list of them, or anything else."""
    for given in arguments:
        for item in given if isinstance(given, list | tuple) else [given]:
            if isinstance(item, os.PathLike) or (isinstance(item, str) and "\0" not in item):
                yield os.fspath(item)


def source_files(X: Any) -> Iterator[str]:
    """Patterns and prefixes are expanded, and a lazy array is followed to the Zarr arrays that it will read."""
    if not names_files(X):
        yield from _lazily_read(X)
        return
    for path in main_files(X):
        stem, suffix = os.path.splitext(path)
        yield from (path, *(stem + companion for companion in _COMPANIONS.get(suffix.lower(), ())))


def _lazily_read(X: Any) -> Iterator[str]:
    if is_instance(X, "xarray", "Dataset"):
        yield from _lazily_read(X.get("X"))
    elif is_instance(X, "xarray", "DataArray"):
        yield from _lazily_read(X.data if X.chunks else X.variable._data)
    elif is_instance(X, "dask.array", "Array"):
        for name, layer in getattr(X.dask, "layers", {}).items():
            if name.startswith("original-"):  # Dask's name for the array that it was given
                yield from _lazily_read(layer[name])
    elif is_instance(X, "zarr", "Array"):
        if hasattr(X.store, "root"):
            yield locate(X.store.root / X.path)
        elif hasattr(X.store, "fs"):
            yield locate(X.store.fs.unstrip_protocol(f"{X.store.path}/{X.path}"))
    elif type(X).__module__.startswith("xarray."):  # its layers of lazy indexing
        yield from _lazily_read(X.get_array() if hasattr(X, "get_array") else getattr(X, "array", None))
