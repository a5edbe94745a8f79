"""X as a Zarr array: that of our store, whose chunks are checked, or anyone else's."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, TypeVar

import google_crc32c
import numpy as np
from numcodecs import blosc

from .._types import Array, Indices
from ..blocks import Block
from ..blocks.dense import MISSING_BYTE
from ..blocks.dosage import PER_COPY
from ..blocks.encodings import CALLS, Encoding, Numbers
from ..data.cohort import has_features_first
from ..data.matrix import DosageMatrix, Matrix, whole_chunks
from ..disk.locations import filesystem_of, is_url
from .bit_planes import genotypes_of
from .zarr_decoding import XarrayCoding
from .zarr_nodes import PinnedArray, checked, chunk_keys, has_every_chunk, read_whole_chunks

T = TypeVar("T")

FORMAT = "fsqrppa-dask store"
DOSAGE_CODING = {"scale_factor": 1 / PER_COPY, "_FillValue": MISSING_BYTE}
"""The attributes of an X of dosages, by which xarray decodes it too."""
_CODECS = ["transpose", "bytes", "blosc", "crc32c"]


def zarr_matrix(array: Any, url: str | None, int8_as: Encoding | None = None, copied: bool = False) -> Matrix:
    if array.attrs.get("format") != FORMAT:
        return ForeignMatrix(array, url, int8_as)
    has_dosages = array.dtype == np.uint8 and DOSAGE_CODING.items() <= dict(array.attrs).items()
    is_plain = not has_features_first(dimensions(array)) and (has_dosages or not XarrayCoding.of(array))
    if url is None or not is_plain or not has_every_chunk(array, copied):
        return ForeignMatrix(array, url, CALLS)
    return StoredDosages(StoreMatrix(array, url)) if has_dosages else StoreMatrix(array, url)


def dimensions(array: Any) -> tuple[Any, ...]:
    return tuple(getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS", ()))


class _ZarrMatrix(Matrix):
    def __init__(self, array: Any, url: str | None, checksummed: bool = False) -> None:
        self._describe(array, url or "X")
        self._pinned = PinnedArray(array, url, checksummed)
        self.on_disk = self._pinned.on_disk

    @property
    def _array(self) -> Any:
        return self._pinned.array


class StoreMatrix(_ZarrMatrix):
    def __init__(self, array: Any, url: str | None) -> None:
        codecs = [codec.to_dict()["name"] for codec in getattr(array.metadata, "codecs", ())]
        self._plain = codecs == _CODECS and array.chunks[0] == array.shape[0]
        super().__init__(array, url, self._plain)
        self._read_int8_as(CALLS)

    def read(self, start: int, stop: int) -> Array:
        width = (self._array.shards or self._array.chunks)[1]
        chunks = range(start // width, (stop - 1) // width + 1)
        if len(chunks) > 1:
            edges = [start, *(chunk * width for chunk in chunks[1:]), stop]
            return np.concatenate([self.read(*part).T for part in pairwise(edges)]).T
        if self._plain:
            return self._with_frame(chunks[0], self._decode)[start - chunks[0] * width :][: stop - start].T
        array, url = self._array.with_config({"order": "F"}), str(self._pinned.url)
        keys = list(chunk_keys(array, 1, start, stop))
        return self._pinned.guard(lambda: read_whole_chunks(array, url, keys, np.s_[:, start:stop]), 1, start, stop)

    def block(self, start: int, stop: int, rows: Indices | None) -> Block:
        n, width = self._array.chunks
        if self.encoding == CALLS and self._plain and start // width == (stop - 1) // width:
            whole = self._with_frame(start // width, lambda frame: genotypes_of(frame, n, width))
            if whole is not None:
                block = whole if stop - start == width else whole.take(np.arange(start, stop) % width)
                return block if rows is None else block.take_rows(rows)
        return super().block(start, stop, rows)

    def _with_frame(self, chunk: int, decode: Callable[[Array], T]) -> T:
        location, start = (
            f"{self._pinned.url}/{self._array.metadata.encode_chunk_key((0, chunk))}",
            chunk * self.width(1),
        )
        return self._pinned.guard(lambda: checked(location, lambda: decode(self._frame(location))), 1, start, start + 1)

    def _decode(self, frame: Array) -> Array:
        """One chunk, a row per column. Zarr would copy it twice more, on one thread that all readers share."""
        out = np.empty(self._array.chunks[::-1], self.dtype)
        blosc.decompress(frame, out)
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


class StoredDosages(DosageMatrix):
    def __init__(self, stored: StoreMatrix) -> None:
        self._stored, self.shape, self.on_disk = stored, stored.shape, stored.on_disk

    def codes(self, start: int, stop: int) -> Array:
        codes = self._stored.read(start, stop).T
        return np.array(codes, order="C", copy=None if stop - start == self.width(1) else True)  # to free the chunk

    def width(self, n_threads: int) -> int:
        return self._stored.width(n_threads)


class ForeignMatrix(_ZarrMatrix):
    """Read as xarray would: by its dimensions' names, and with the packing and the missing values that it states."""

    def __init__(self, array: Any, url: str | None, int8_as: Encoding | None) -> None:
        super().__init__(array, url)
        self._transposed = has_features_first(dimensions(array))
        self.shape = array.shape[::-1] if self._transposed else array.shape
        self._coding: XarrayCoding | None = None
        coding = XarrayCoding.of(array)
        if not coding.packing and all(mark == -1 for _, mark in coding.marks):
            self._read_int8_as(int8_as or (CALLS if coding.marks and self._is_calls() else None))
        if self.encoding != CALLS:
            decoded = np.result_type(array.dtype, np.float64 if "add_offset" in coding.packing else np.float32)
            self._coding, self.encoding = coding or None, Numbers((decoded if coding else self.dtype).newbyteorder("="))

    def _is_calls(self) -> bool:
        return self.dtype == np.int8 and bool(np.isin(self.read(0, self.width(1)), (-1, 0, 1, 2)).all())

    def read(self, start: int, stop: int) -> Array:
        values = self._pinned.read(0, start, stop).T if self._transposed else self._pinned.read(1, start, stop)
        return (self._coding.decode(values) if self._coding else values).astype(self.dtype, copy=False)

    def width(self, n_threads: int) -> int:
        chunk = int(self._array.chunks[0 if self._transposed else 1])
        return whole_chunks(self, chunk, super().width(n_threads), n_threads)
