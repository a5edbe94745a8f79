"""What stands for settings and data in a file that must belong to them.

Functions such as the logarithm differ in the last bit between processors. So floats have a few sums beside their hash,
and agree if those do.
"""

import hashlib
import json
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

_HASH, _CLOSE = "sha256:", 1e-12
_FACTORS = 0x9E3779B97F4A7C15, 0xD6E8FEB86659FD93


def digest(value: Any) -> Any:
    """A short value itself, or a text."""
    if not isinstance(value, np.ndarray):
        return value
    if value.size <= 10:
        return value.ravel().tolist()
    values = np.ascontiguousarray(value, "<f8").ravel()
    sums = _sums(values) if value.dtype.kind == "f" and (values != np.rint(values)).any() else []
    return " ".join([_HASH + hashlib.sha256(values.data).hexdigest()[:32], *map(repr, sums)])


def _sums(values: Any) -> list[float]:
    """The first is the size of the others. No outlier hides a change elsewhere."""
    sizes = np.abs(values[np.isfinite(values)])
    unit = float(np.quantile(sizes, 0.9) or sizes.max() or 1) if len(sizes) else 1.0
    tamed, places = np.nan_to_num(np.arcsinh(values / unit), nan=1e3, posinf=2e3, neginf=-2e3), np.arange(len(values))
    weights = (
        (places.astype(np.uint64) ** 2 * np.uint64(factor) >> np.uint64(54)) / 512 - 0.999 for factor in _FACTORS
    )
    size = float(np.abs(tamed).sum())
    return [size, size * math.log(unit), *(float((tamed * own).sum()) for own in weights)]


def digest_of_all(named: dict[str, Any]) -> dict[str, Any]:
    """As it comes back from a file."""
    return dict(json.loads(json.dumps({name: digest(value) for name, value in named.items()}, default=np.generic.item)))


def is_hash(value: Any) -> bool:
    return isinstance(value, str) and value.startswith(_HASH)


def differences(then: Mapping[str, Any], now: Mapping[str, Any], names: Iterable[str] | None = None) -> list[str]:
    return [name for name in names or {**then, **now} if not _agree(then.get(name), now.get(name))]


def _agree(then: Any, now: Any) -> bool:
    if is_hash(then) and is_hash(now):
        (first, *old), (second, *new) = then.split(), now.split()
        if first == second or not old or not new:
            return bool(first == second)
        return bool(np.allclose(np.array(old, float), np.array(new, float), _CLOSE, _CLOSE * float(old[0])))
    if isinstance(then, list) and isinstance(now, list):
        return len(then) == len(now) and all(map(_agree, then, now))
    if isinstance(then, float) and isinstance(now, float):
        return math.isclose(then, now, rel_tol=_CLOSE)
    return bool(then == now)
