"""Zarr groups and arrays at a path or URL, and their chunks."""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from itertools import product
from typing import Any, TypeVar

import numpy as np
import zarr

from .._types import Array
from ..disk.guard import record
from ..disk.locations import about, for_zarr, holds_zarr
from ..disk.pins import Pin
from ..disk.retrying import patiently

T = TypeVar("T")

_REMEDY = "Restore it from a copy, or write the store again."


class DamagedStoreError(OSError):
    """A chunk of our store is absent or fails its checksum."""


def open_node(url: str) -> Any:
    """The Zarr array or group at `url`."""
    if not holds_zarr(url):
        if about(url):
            raise ValueError(f"{url} is not a Zarr store. Make one with convert() (fsqr convert) or write_store().")
        raise FileNotFoundError(f"{url} does not exist. Check the path; convert() (fsqr convert) makes a store.")
    record(url)
    try:
        return patiently(url, lambda: zarr.open(for_zarr(url), mode="r"))
    except (ValueError, KeyError, TypeError) as error:
        raise DamagedStoreError(
            f"The Zarr metadata of {url} cannot be read ({error}). Write the store again."
        ) from error


def checked(location: str, read: Callable[[], T]) -> T:
    """`read` the chunk at `location`. Zarr would fill an absent one, and not name a corrupt one."""
    try:
        result = patiently(location, read)
    except FileNotFoundError:
        raise DamagedStoreError(f"Chunk {location} is missing. {_REMEDY}") from None
    except (ValueError, RuntimeError, IndexError) as error:
        raise DamagedStoreError(f"Chunk {location} is truncated or corrupt ({error}). {_REMEDY}") from error
    return result


def impossible_value(dtype: Any) -> Any:
    """Our fill value. No chunk consists of it, so no program that copies or extends a store leaves one out."""
    if np.dtype(dtype).kind == "f":
        return np.inf
    if dtype == np.uint8:
        return 1  # the least dosage above none
    return np.iinfo(dtype).min if np.dtype(dtype).kind == "i" else "<lost chunk>"


def has_every_chunk(array: Any, copied: bool) -> bool:
    """Whether an absent chunk of an array in our store is lost. `copied` says that xarray is known to have written it.

    Earlier releases used fill values that occur, and those arrays are whole only as they were written.
    """
    if array.fill_value == impossible_value(array.dtype):
        return True
    codecs = [type(codec).__name__ for codec in array.compressors]
    was_appended_to = array.chunks[0] < array.shape[0]
    return codecs == ["BloscCodec", "Crc32cCodec"] and not (copied or was_appended_to or "_FillValue" in array.attrs)


def chunk_keys(array: Any, axis: int, start: int, stop: int) -> Iterator[str]:
    """Of the chunks or shards that hold a range along one axis."""
    sizes = array.shards or array.chunks
    ranges = [range(-(-length // size)) for length, size in zip(array.shape, sizes, strict=True)]
    ranges[axis] = range(start // sizes[axis], (stop - 1) // sizes[axis] + 1)
    yield from map(array.metadata.encode_chunk_key, product(*ranges))


def read_whole_chunks(array: Any, url: str, keys: Iterable[str], selection: Any) -> Array:
    """A `selection` within the chunks `keys`, which must all be there."""
    locations = [f"{url}/{key}" for key in keys]
    if absent := [location for location in locations if about(location) is None]:
        raise DamagedStoreError(f"Chunk {absent[0]} is missing. {_REMEDY}")
    return checked(" or ".join(locations[:3]) or f"of {url}", lambda: np.asarray(array[selection]))


class PinnedArray:
    """An array as it was when it was opened. Given its URL, each worker opens it for itself."""

    def __init__(self, array: Any, url: str | None, checksummed: bool = False) -> None:
        self.array, self.url = array, url
        self._pin = None if url is None or url.startswith("memory://") else Pin(url, checksummed)
        self._metadata = array.metadata.to_dict()

    @property
    def on_disk(self) -> bool:
        return self._pin is not None

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "array" or not self.on_disk}

    @cached_property
    def array(self) -> Any:
        """With the metadata of then, and this process's own credentials."""
        assert self.url is not None
        return zarr.Array.from_dict(open_node(self.url).store_path, dict(self._metadata))

    def read(self, axis: int, start: int, stop: int) -> Array:
        """A range along one axis."""
        selection = (*[slice(None)] * axis, slice(start, stop))
        return self.guard(lambda: np.asarray(self.array[selection]), axis, start, stop)

    def guard(self, read: Callable[[], T], axis: int, start: int, stop: int) -> T:
        """Any `read` of such a range."""
        if self._pin is None:
            return read()
        try:
            return self._pin.read(read, chunk_keys(self.array, axis, start, stop))
        except DamagedStoreError:
            self._pin.check(chunk_keys(self.array, axis, start, stop))
            raise
