"""Let a Dask worker use its freed memory again.

Dask has glibc hand every freed array back to the system, so that each new one begins with page faults. They took a
fifth of a worker's time.
"""

import ctypes
import os
from contextlib import suppress

_TRIM_THRESHOLD, _MMAP_THRESHOLD, _USUAL_MMAP = -1, -3, 2**17
_LARGEST_KEPT, _SHARE_OF_LIMIT, _ARRAYS_KEPT = 2**24, 1 / 400, 4


def keep_freed_arrays(limit: float | None) -> None:
    """Those that are small beside the memory `limit`."""
    largest = int(min(_LARGEST_KEPT, _SHARE_OF_LIMIT * (limit or float("inf"))))
    _set(_ARRAYS_KEPT * largest, max(largest, _USUAL_MMAP))


def release_freed_arrays() -> None:
    """As Dask had it."""
    with suppress(ValueError):
        _set(int(os.environ.get("MALLOC_TRIM_THRESHOLD_", "")), _USUAL_MMAP)


def _set(kept_at_the_top: int, largest_on_the_heap: int) -> None:
    if "MALLOC_TRIM_THRESHOLD_" in os.environ:  # without it, glibc adapts by itself
        with suppress(OSError, AttributeError, TypeError):  # another C library
            libc = ctypes.CDLL(None)
            libc.mallopt(_TRIM_THRESHOLD, kept_at_the_top)
            libc.mallopt(_MMAP_THRESHOLD, largest_on_the_heap)
            libc.malloc_trim(0)
