"""The file that `save` writes: a zip archive of `index.json`, numeric .npy arrays, and the features as gzipped JSON.

It holds the parameters, the whole path, the summary of the training data, the effects of the covariates alone, any
conformal corrections, and the sums of `seen`. A distribution has its two scores and its table of z in place of a path.
In a folder of traits it also holds its row of the summary, and hashes of its data and settings. Nothing in it belongs
to one person.
"""

import os
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from .._types import PathLike
from .._values import Default
from ..data.cohort import as_text
from ..data.groups import is_keyed
from ..data.labelled import as_pandas
from ..disk.archive import read_archive, write_archive
from .base import Model
from .distribution import Distribution
from .interval import Interval
from .levels import Levels
from .migrations import migrated
from .scores import Scores

FORMAT_VERSION = 3
_KINDS: dict[str, type[Model]] = {kind.kind: kind for kind in (Levels, Interval, Distribution)}


def _label_text(label: Any) -> str | None:
    if label is None or label is pd.NA or label != label:
        return None
    return label if isinstance(label, str) else repr(label)


_PER_FEATURE: dict[str, Callable[[Any], Any]] = {"groups": _label_text, "penalty_factor": float}


def write_model(model: Model, path: PathLike, record: dict[str, Any] | None = None) -> None:
    """One among many traits has a `record`."""
    lent = model.lent and _plain_parameters(model.lent)
    content = {"kind": model.kind, "lent": lent, "scores": model.scores.to_plain(), "own": model.to_plain()}
    write_archive(path, "model", FORMAT_VERSION, content | {"record": record}, compress=True)


def read_record(path: PathLike) -> dict[str, Any] | None:
    return read_archive(path, "model", FORMAT_VERSION).get("record")


def read_model(path: PathLike) -> Model:
    if not os.path.exists(os.path.expanduser(path)):
        raise FileNotFoundError(f"{path} does not exist. Give a file that save() or fsqr fit wrote.")
    if os.path.isdir(os.path.expanduser(path)):
        raise ValueError(f"{path} is a folder, not a model of fsqrppa-dask. Give a file that save() or fsqr fit wrote.")
    content = read_archive(path, "model", FORMAT_VERSION)
    content = content if content["format_version"] == FORMAT_VERSION else migrated(content)
    lent = content["lent"] and _restored_parameters(content["lent"])
    return _KINDS[content["kind"]].from_plain(Scores.from_plain(content["scores"]), lent, content["own"])


def _plain_parameters(parameters: dict[str, Any]) -> dict[str, Any]:
    """As JSON values."""
    given = {name: value for name, value in parameters.items() if not isinstance(value, Default)}
    plain = {name: np.asarray(value).tolist() for name, value in given.items() if name not in _PER_FEATURE}
    if not isinstance(plain["random_state"], int):
        plain["random_state"] = None
    for name, convert in _PER_FEATURE.items():
        if (own := as_pandas(given.get(name), "feature_id")) is not None:
            values = pd.Series(own if is_keyed(own) else list(own), dtype=object)
            ids = as_text(pd.Index(values.index.tolist())).tolist() if is_keyed(own) else None
            plain[name] = {"ids": ids, "values": [convert(value) for value in values]}
    return plain


def _restored_parameters(plain: dict[str, Any]) -> dict[str, Any]:
    restored = dict(plain)
    for name in plain.keys() & _PER_FEATURE.keys():
        ids, values = plain[name]["ids"], plain[name]["values"]
        restored[name] = values if ids is None else pd.Series(values, ids)
    return restored
