"""X as a Zarr array: that of our store, whose chunks are checked, or anyone else's."""

import base64
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from itertools import pairwise
from typing import Any

import google_crc32c
import numpy as np
import zarr
from numcodecs import blosc

from .._types import Array, Indices
from ..blocks import Block
from ..data.cohort import has_features_first
from ..data.matrix import Matrix, whole_chunks
from ..disk.locations import filesystem_of, for_zarr, holds_zarr, is_url
from .bit_planes import genotypes_of

FORMAT = "fsqrppa-dask store"
_CODECS = ["transpose", "bytes", "blosc", "crc32c"]


class DamagedStoreError(OSError):
    """A chunk of our store is absent or fails its checksum."""


def open_node(url: str) -> Any:
    """The Zarr array or group at `url`."""
    if not holds_zarr(url):
        filesystem, path = filesystem_of(url)
        if filesystem.exists(path):
            raise ValueError(f"{url} is not a Zarr store. Make one with convert() (fsqr convert) or write_store().")
        raise FileNotFoundError(f"{url} does not exist. Check the path; convert() (fsqr convert) makes a store.")
    try:
        return zarr.open(for_zarr(url), mode="r")
    except (ValueError, KeyError, TypeError) as error:
        raise DamagedStoreError(
            f"The Zarr metadata of {url} cannot be read ({error}). Write the store again."
        ) from error


@contextmanager
def checked(array: Any, url: str, chunk: tuple[int, ...]) -> Iterator[str]:
    """Guard the read of a chunk, whose URL this yields. Zarr would fill an absent one, and not name a corrupt one."""
    location = f"{url}/{array.metadata.encode_chunk_key(chunk)}"
    filesystem, path = filesystem_of(location)
    remedy = "Restore it from a copy, or write the store again."
    if not filesystem.exists(path):
        raise DamagedStoreError(f"Chunk {location} is missing. {remedy}")
    try:
        yield location
    except (ValueError, RuntimeError, IndexError) as error:
        raise DamagedStoreError(f"Chunk {location} is truncated or corrupt ({error}). {remedy}") from error


def zarr_matrix(array: Any, url: str | None, genotypes: bool | None = None) -> Matrix:
    """Given the array's URL, each worker opens it for itself."""
    if array.attrs.get("format") != FORMAT:
        return ForeignMatrix(array, url, genotypes)
    as_written = url is not None and not has_features_first(dimensions(array))
    return StoreMatrix(array, url) if as_written else ForeignMatrix(array, url, genotypes=True)


def dimensions(array: Any) -> tuple[Any, ...]:
    return tuple(getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS", ()))


class _ZarrMatrix(Matrix):
    def __init__(self, array: Any, url: str | None) -> None:
        self._describe(array, url or "X")
        self._url, self._array = url, array
        self.on_disk = url is not None and not url.startswith("memory://")

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_array" or not self.on_disk}

    @cached_property
    def _array(self) -> Any:
        assert self._url is not None
        return open_node(self._url)


class StoreMatrix(_ZarrMatrix):
    def __init__(self, array: Any, url: str | None) -> None:
        super().__init__(array, url)
        self.genotypes = array.dtype == np.int8
        codecs = [codec.to_dict()["name"] for codec in getattr(array.metadata, "codecs", ())]
        self._plain = codecs == _CODECS and array.chunks[0] == array.shape[0]

    def read(self, start: int, stop: int) -> Array:
        width = (self._array.shards or self._array.chunks)[1]
        chunks = range(start // width, (stop - 1) // width + 1)
        if len(chunks) > 1:
            edges = [start, *(chunk * width for chunk in chunks[1:]), stop]
            return np.concatenate([self.read(*part).T for part in pairwise(edges)]).T
        with checked(self._array, str(self._url), (0, chunks[0])) as location:
            if self._plain:
                return self._decode(location)[start - chunks[0] * width :][: stop - start].T
            return np.asarray(self._array.with_config({"order": "F"})[:, start:stop])

    def block(self, start: int, stop: int, rows: Indices | None) -> Block:
        n, width = self._array.chunks
        if self.genotypes and self._plain and start // width == (stop - 1) // width:
            with checked(self._array, str(self._url), (0, start // width)) as location:
                whole = genotypes_of(self._frame(location), n, width)
            if whole is not None:
                block = whole if stop - start == width else whole.take(np.arange(start, stop) % width)
                return block if rows is None else block.take_rows(rows)
        return super().block(start, stop, rows)

    def _decode(self, location: str) -> Array:
        """One chunk, a row per column. Zarr would copy it twice more, on one thread that all readers share."""
        out = np.empty(self._array.chunks[::-1], self.dtype)
        blosc.decompress(self._frame(location), out)
        return out

    def _frame(self, location: str) -> Array:
        """The compressed bytes of a chunk, checked."""
        (filesystem, path), (n, width) = filesystem_of(location), self._array.chunks
        stored = np.frombuffer(filesystem.cat_file(path), np.uint8) if is_url(location) else np.fromfile(path, np.uint8)
        if len(stored) < 20 or google_crc32c.value(stored[:-4]) != int.from_bytes(stored[-4:].data, "little"):
            raise ValueError("its checksum does not match")
        if int.from_bytes(stored[4:8].data, "little") != n * width * self.dtype.itemsize:
            raise ValueError("it has the size of another array's chunk")
        return stored[:-4]

    def width(self, n_threads: int) -> int:
        return int(self._array.chunks[1])


class ForeignMatrix(_ZarrMatrix):
    """Read as xarray would: by its dimensions' names, and with the scale and the marks of missing values it states."""

    def __init__(self, array: Any, url: str | None, genotypes: bool | None) -> None:
        super().__init__(array, url)
        self._transposed = has_features_first(dimensions(array))
        self.shape = array.shape[::-1] if self._transposed else array.shape
        self._scale, self._offset = array.attrs.get("scale_factor", 1), array.attrs.get("add_offset", 0)
        self._missing: list[float] = []
        self._decoded = False
        scaled, missing = (self._scale, self._offset) != (1, 0), _missing_marks(array)
        if not scaled and missing in ([], [-1]):
            self._detect_genotypes(True if missing and genotypes is None and self._is_calls() else genotypes)
        if scaled or (missing and not self.genotypes):
            self._missing, self._decoded = missing, True
            self.dtype = np.result_type(array.dtype, np.float32)

    def _is_calls(self) -> bool:
        return self.dtype == np.int8 and bool(np.isin(self.read(0, self.width(1)), (-1, 0, 1, 2)).all())

    def read(self, start: int, stop: int) -> Array:
        values = np.asarray(self._array[start:stop].T if self._transposed else self._array[:, start:stop])
        if not self._decoded:
            return values
        numbers = values.astype(self.dtype) * self._scale + self._offset
        numbers[np.isin(values, self._missing)] = np.nan
        return numbers

    def width(self, n_threads: int) -> int:
        chunk = int(self._array.chunks[0 if self._transposed else 1])
        return whole_chunks(self, chunk, super().width(n_threads), n_threads)


def _missing_marks(array: Any) -> list[float]:
    """In format 2 xarray keeps its mark as the array's fill value; but 0 there is only Zarr's default."""
    marks = [array.attrs.get("_FillValue"), *np.ravel(array.attrs.get("missing_value", []))]
    if array.metadata.zarr_format == 2 and "_ARRAY_DIMENSIONS" in array.attrs and array.fill_value:
        marks.append(array.fill_value)
    numbers = {_as_number(mark) for mark in marks if mark is not None}
    return sorted(number for number in numbers if not np.isnan(number))


def _as_number(mark: Any) -> float:
    """In format 3 xarray writes a float as its eight bytes in base 64."""
    if isinstance(mark, str) and mark.endswith("="):
        return float(np.frombuffer(base64.b64decode(mark), "<f8")[0])
    return float(mark)
