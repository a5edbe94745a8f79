"""The file that `save` writes (docs/formats.md describes it)."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from .._types import PathLike
from ..data.cohort import as_text
from ..data.groups import is_keyed
from ..data.labelled import as_pandas
from .archive import read_archive, write_archive

FORMAT_VERSION = 3
_OF_THE_RUN = ("client", "checkpoint", "n_threads", "n_blocks", "progress")


def _label_text(label: Any) -> str | None:
    if label is None or label is pd.NA or label != label:
        return None
    return label if isinstance(label, str) else repr(label)


_PER_FEATURE: dict[str, Callable[[Any], Any]] = {"groups": _label_text, "penalty_factor": float}


def write_model(path: PathLike, content: dict[str, Any]) -> None:
    write_archive(path, "model", FORMAT_VERSION, content, compress=True)


def read_model(path: PathLike) -> dict[str, Any]:
    if not os.path.exists(os.path.expanduser(path)):
        raise FileNotFoundError(f"{path} does not exist. Give a file that save() or fsqr fit wrote.")
    if os.path.isdir(os.path.expanduser(path)):
        raise ValueError(f"{path} is a folder, not a model of fsqrppa-dask. Give a file that save() or fsqr fit wrote.")
    return read_archive(path, "model", FORMAT_VERSION)


def plain_parameters(parameters: dict[str, Any]) -> dict[str, Any]:
    """Those that describe the model, not where it ran, as JSON values."""
    others = parameters.keys() - {*_OF_THE_RUN, *_PER_FEATURE}
    plain = {name: np.asarray(value).tolist() for name, value in parameters.items() if name in others}
    if not isinstance(plain["random_state"], int):
        plain["random_state"] = None
    for name, convert in _PER_FEATURE.items():
        if (given := as_pandas(parameters[name], "feature_id")) is not None:
            values = pd.Series(given if is_keyed(given) else list(given), dtype=object)
            ids = as_text(pd.Index(values.index.tolist())).tolist() if is_keyed(given) else None
            plain[name] = {"ids": ids, "values": [convert(value) for value in values]}
    return plain


def restored_parameters(plain: dict[str, Any]) -> dict[str, Any]:
    restored = dict(plain)
    for name in plain.keys() & _PER_FEATURE.keys():
        ids, values = plain[name]["ids"], plain[name]["values"]
        restored[name] = values if ids is None else pd.Series(values, ids)
    return restored
