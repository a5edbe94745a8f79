"""How kernels are compiled: serial, without the GIL, and cached wherever that is possible."""

from collections.abc import Callable
from typing import Any

import numba

# Reassociation lets LLVM vectorise sums. NaN and infinity keep their meaning: NaN marks missing values.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}
OPTIONS: Any = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy"}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` on first use."""
    try:
        return numba.njit(cache=True, **OPTIONS)(function)
    except RuntimeError:  # neither the install nor the user's cache folder is writable
        return numba.njit(**OPTIONS)(function)
