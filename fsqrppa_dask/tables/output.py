"""Tables that we write."""

import gzip
import os
import re

import pandas as pd

from .._runtime import warn
from .._types import PathLike
from ..data.cohort import examples
from ..disk.atomic import new_file

_FORMULA = re.compile(r"\s*([=@].|[-+].*[-+*/^&(|!])", re.DOTALL)


def table_text(frame: pd.DataFrame, separator: str = "\t") -> str:
    """A name that a spreadsheet would run as a formula gets an apostrophe before it."""
    changed = []

    def as_plain_text(value: object) -> object:
        if isinstance(value, str) and _FORMULA.match(value):
            changed.append(value)
            return f"'{value}"
        return value

    texts = {name: frame[name].map(as_plain_text) for name in frame if frame[name].dtype.kind not in "biuf"}
    text = (
        frame.assign(**texts)
        .rename(columns=as_plain_text)
        .to_csv(sep=separator, index=False, na_rep="NA", lineterminator="\n")
    )
    if changed:
        warn(f"{examples(changed)} would run as formulas in a spreadsheet, so they are written with ' before them.")
    return text


def write_text(path: PathLike, text: str) -> None:
    """In UTF-8, and gzipped if the name says so."""
    with new_file(path) as partial:
        partial.write_bytes(gzip.compress(text.encode()) if os.fspath(path).endswith(".gz") else text.encode())
