"""The table of all features, as a model's file holds it. The models of many traits share one, which is packed once."""

import gzip
import json
import weakref
from typing import Any

import numpy as np
import pandas as pd

from ..data.cohort import N_ALLELES

_latest: list[tuple[weakref.ref[pd.DataFrame], bytes]] = []


def packed(features: pd.DataFrame) -> bytes:
    """Its columns as JSON, gzipped."""
    for known, content in _latest:
        if known() is features:
            return content
    text = json.dumps({name: column.tolist() for name, column in features.items()}, default=np.generic.item)
    _latest[:] = [(weakref.ref(features), content := gzip.compress(text.encode(), 3, mtime=0))]
    return content


def unpacked(stored: bytes | dict[str, Any]) -> pd.DataFrame:
    """Formats 1 and 2 have the columns themselves."""
    if not isinstance(stored, bytes):
        kinds = {name: np.int64 if name in ("position", N_ALLELES) else object for name in stored}
        return pd.DataFrame({name: pd.Series(values, dtype=kinds[name]) for name, values in stored.items()})
    for known, content in _latest:
        if (features := known()) is not None and content == stored:
            return features
    _latest[:] = [(weakref.ref(features := unpacked(json.loads(gzip.decompress(stored)))), stored)]
    return features
