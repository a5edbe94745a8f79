"""The file that `save` writes (docs/formats.md describes it)."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .archive import read_archive, write_archive

FORMAT_VERSION = 1
_OF_THE_RUN = ("client", "checkpoint", "n_threads", "n_blocks", "progress")


def write_model(path: str | os.PathLike[str], content: dict[str, Any]) -> None:
    write_archive(path, "model", FORMAT_VERSION, content, compress=True)


def read_model(path: str | os.PathLike[str]) -> dict[str, Any]:
    if not os.path.exists(os.path.expanduser(path)):
        raise FileNotFoundError(f"{path} does not exist. Give a file that save() or fsqr fit wrote.")
    return read_archive(path, "model", FORMAT_VERSION)


def plain_parameters(parameters: dict[str, Any]) -> dict[str, Any]:
    """Those that describe the model, not where it ran, as JSON values."""
    plain = {
        name: np.asarray(value).tolist() for name, value in parameters.items() if name not in (*_OF_THE_RUN, "groups")
    }
    if not isinstance(plain["random_state"], int):
        plain["random_state"] = None
    if (groups := parameters["groups"]) is not None:
        keyed = isinstance(groups, Mapping) or (
            isinstance(groups, pd.Series) and not isinstance(groups.index, pd.RangeIndex)
        )
        labels = pd.Series(groups if keyed else list(groups), dtype=object)
        texts = [
            label
            if isinstance(label, str)
            else None
            if label is None or label is pd.NA or label != label
            else repr(label)
            for label in labels
        ]
        plain["groups"] = {"ids": list(map(str, labels.index)) if keyed else None, "labels": texts}
    return plain


def restored_parameters(plain: dict[str, Any]) -> dict[str, Any]:
    if (groups := plain.get("groups")) is None:
        return plain
    return plain | {"groups": groups["labels"] if groups["ids"] is None else pd.Series(groups["labels"], groups["ids"])}
