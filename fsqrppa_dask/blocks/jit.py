"""How kernels are compiled: serial, without the GIL, and cached wherever that is possible."""

import hashlib
import os
import pickle
import uuid
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba

try:
    from numba.core.caching import FunctionCache
    from numba.core.serialize import dumps
except ImportError:  # they are private, and may move
    FunctionCache = object  # type: ignore[assignment, misc]

# Reassociation lets LLVM vectorise sums. NaN and infinity keep their meaning: NaN marks missing values.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}
OPTIONS: Any = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy"}
_SHARED_SOURCES = (
    "blocks/*.py",
    "losses/buckets.py",
    "solver/tuning.py",
    "solver/iteration/beta_step.py",
    "solver/iteration/grams.py",
)
"""Those whose kernels or constants are compiled into the kernels of other files."""
_CACHE_FAULTS = (OSError, AttributeError, TypeError)
"""Of the disk, and of a numba whose private parts have changed."""


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` on first use. Where no cache can be had, every process does that for itself."""
    dispatcher: Any = numba.njit(**OPTIONS)(function)
    with suppress(RuntimeError, *_CACHE_FAULTS):  # numba finds no folder that is writable
        dispatcher._cache = _Cache(function)
    return dispatcher


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


@cache
def _version(source: str) -> str:
    shared = sorted(path for pattern in _SHARED_SOURCES for path in Path(__file__).parents[1].glob(pattern))
    return _digest(b"".join([numba.__version__.encode(), *(path.read_bytes() for path in [Path(source), *shared])]))


class _Cache(FunctionCache):
    """A file for each signature and type of processor, whose name says which. No fault of the cache ends a fit.

    Numba's own numbers the files in an index, so two machines that share a folder can get each other's code.
    """

    def _path(self, signature: Any, codegen: Any) -> Path:
        function, key = self._py_func, repr(self._index_key(signature, codegen))
        name = f"{self._impl.filename_base}.{_version(function.__code__.co_filename)}.{_digest(key.encode())}.kernel"
        return Path(self.cache_path, name)

    def _load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(*_CACHE_FAULTS):
            stored = self._path(signature, context.codegen()).read_bytes()
            if stored[4:] and zlib.crc32(stored[4:]) == int.from_bytes(stored[:4]):
                return self._impl.rebuild(context, pickle.loads(stored[4:]))
        return None

    def _save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(*_CACHE_FAULTS):
            if not self._impl.check_cachable(compiled):
                return
            content = dumps(self._impl.reduce(compiled))
            path = self._path(signature, compiled.codegen)
            partial = path.with_suffix(f".{uuid.uuid4().hex[:8]}")
            try:
                os.makedirs(self.cache_path, exist_ok=True)
                partial.write_bytes(zlib.crc32(content).to_bytes(4) + content)
                partial.replace(path)
            finally:
                partial.unlink(missing_ok=True)
