"""Reading Zarr: our own store (docs/formats.md describes it), and any other 2-D array."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from itertools import pairwise
from typing import Any

import google_crc32c
import numpy as np
import pandas as pd
import zarr
from fsspec.core import url_to_fs
from numcodecs import blosc

from .._types import Array, PathLike
from .archive import check_version
from .cohort import FEATURE_FIELDS, SAMPLE_FIELDS, Cohort
from .matrix import Matrix, whole_chunks

FORMAT = "fsqrppa-dask store"
FORMAT_VERSION = 1
_CODECS = ["transpose", "bytes", "blosc", "crc32c"]


class DamagedStoreError(OSError):
    """A chunk of our store is absent or fails its checksum."""


def locate(path: PathLike) -> str:
    """A URL as it is, and a local path made absolute, so that it means the same on every worker."""
    text = os.fspath(path).removeprefix("file://")
    return text.rstrip("/") if "://" in text else os.path.abspath(os.path.expanduser(text))


def open_node(url: str) -> Any:
    """The Zarr array or group at `url`."""
    filesystem, path = url_to_fs(url)
    if not filesystem.exists(path):
        raise FileNotFoundError(f"{url} does not exist. Check the path; convert() or write_store() makes a store.")
    if not any(filesystem.exists(f"{path}/{name}") for name in ("zarr.json", ".zarray", ".zgroup")):
        raise ValueError(f"{url} is not a Zarr store. Make one from your files with convert() or write_store().")
    try:
        return zarr.open(url, mode="r")
    except (ValueError, KeyError, TypeError) as error:
        raise DamagedStoreError(
            f"The Zarr metadata of {url} cannot be read ({error}). Write the store again."
        ) from error


class ZarrMatrix(Matrix):
    """A 2-D Zarr array. Given its URL, each worker opens it for itself."""

    def __init__(self, array: Any, url: str | None = None, genotypes: bool | None = None) -> None:
        self._describe(array, url or "X")
        self._url, self._array = url, array
        self.on_disk = url is not None and not url.startswith("memory://")
        self._ours = url is not None and array.attrs.get("format") == FORMAT
        if self._ours:
            codecs = [codec.to_dict()["name"] for codec in array.metadata.codecs]
            self._plain = codecs == _CODECS and array.chunks[0] == array.shape[0]
        self._detect_genotypes(True if self._ours else genotypes)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_array" or not self.on_disk}

    @cached_property
    def _array(self) -> Any:
        assert self._url is not None
        return open_node(self._url)

    def read(self, start: int, stop: int) -> Array:
        if not self._ours:
            return np.asarray(self._array[:, start:stop])
        assert self._url is not None
        width = (self._array.shards or self._array.chunks)[1]
        chunks = range(start // width, (stop - 1) // width + 1)
        if len(chunks) > 1:
            edges = [start, *(chunk * width for chunk in chunks[1:]), stop]
            return np.concatenate([self.read(*part).T for part in pairwise(edges)]).T
        if self._plain:
            return self._decode(chunks[0])[start - chunks[0] * width :][: stop - start].T
        with _checked(self._url, f"c/0/{chunks[0]}"):
            return np.asarray(self._array.with_config({"order": "F"})[:, start:stop])

    def _decode(self, chunk: int) -> Array:
        """One chunk, a row per column. Zarr would copy it twice more, on one thread that all readers share."""
        assert self._url is not None
        (filesystem, path), out = url_to_fs(self._url), np.empty(self._array.chunks[::-1], self.dtype)
        with _checked(self._url, f"c/0/{chunk}"):
            name, local = f"{path}/c/0/{chunk}", "://" not in self._url
            stored = np.fromfile(name, np.uint8) if local else np.frombuffer(filesystem.cat_file(name), np.uint8)
            if len(stored) < 20 or google_crc32c.value(stored[:-4]) != int.from_bytes(stored[-4:].data, "little"):
                raise ValueError("its checksum does not match")
            if int.from_bytes(stored[4:8].data, "little") != out.nbytes:
                raise ValueError("it has the size of another array's chunk")
            blosc.decompress(stored[:-4], out)
        return out

    def width(self, n_threads: int) -> int:
        chunk = int(self._array.chunks[1])
        return chunk if self._ours else whole_chunks(self, chunk, super().width(n_threads), n_threads)


@contextmanager
def _checked(url: str, key: str) -> Iterator[None]:
    """Guard a read of the chunk `key`: Zarr would fill an absent chunk in silence, and not name a corrupt one."""
    filesystem, path = url_to_fs(url)
    remedy = "Restore it from a copy, or write the store again."
    if not filesystem.exists(f"{path}/{key}"):
        raise DamagedStoreError(f"Chunk {url}/{key} is missing. {remedy}")
    try:
        yield
    except (ValueError, RuntimeError, IndexError) as error:
        raise DamagedStoreError(f"Chunk {url}/{key} is truncated or corrupt ({error}). {remedy}") from error


def open_zarr(path: PathLike, genotypes: bool | None = None) -> Cohort:
    """Our store, a 2-D array, or a group whose matrix is called X or is its only one."""
    url = locate(path)
    node = open_node(url)
    if isinstance(node, zarr.Array):
        return Cohort(ZarrMatrix(node, url, genotypes), origin=url)
    if node.attrs.get("format") == FORMAT:
        return _open_store(node, url)
    matrices = {name: array for name, array in node.arrays() if array.ndim == 2}
    if ("X" not in matrices and len(matrices) != 1) or "call_genotype" in node:
        remedy = (
            "It is VCF Zarr: convert() it first." if "call_genotype" in node else "Give the path of the array itself."
        )
        raise ValueError(f"{url} is a Zarr group without a samples × features array called X. {remedy}")
    name = "X" if "X" in matrices else next(iter(matrices))
    return Cohort(ZarrMatrix(matrices[name], f"{url}/{name}", genotypes), origin=url)


def _open_store(group: Any, url: str) -> Cohort:
    about = group.attrs.asdict()
    check_version(url, about["format_version"], FORMAT_VERSION)
    if "response" not in about:
        raise DamagedStoreError(f"{url} was left by a write that did not finish. Delete it and write the store again.")

    def read(name: str) -> Array:
        with _checked(f"{url}/{name}", "c" + "/0" * group[name].ndim):
            return np.asarray(group[name][...])

    arrays = {name: read(name) for name in about["annotations"]}
    return annotated(ZarrMatrix(group["X"], f"{url}/X"), arrays, about, url)


def annotated(matrix: Matrix, arrays: dict[str, Array], about: dict[str, Any], origin: str | None) -> Cohort:
    """The cohort that the small arrays and the attributes of a store describe."""

    def frame(fields: tuple[str, ...]) -> pd.DataFrame:
        known = {name: arrays[name] for name in fields if name in arrays}
        return pd.DataFrame({name: a if a.dtype.kind in "if" else a.astype(object) for name, a in known.items()})

    phenotypes = {}
    for i, name in enumerate(map(str, arrays.get("phenotype", ()))):
        values, levels = arrays["phenotypes"][:, i], about["levels"].get(name)
        phenotypes[name] = (
            values if levels is None else pd.Categorical.from_codes(np.nan_to_num(values, nan=-1).astype(int), levels)
        )
    return Cohort(
        matrix, frame(SAMPLE_FIELDS), frame(FEATURE_FIELDS), pd.DataFrame(phenotypes),
        about["response"], tuple(about["covariates"]), origin,
    )  # fmt: skip
