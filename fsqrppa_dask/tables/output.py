"""Tables that we write."""

import gzip
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from .._runtime import warn
from .._types import PathLike
from ..data.cohort import examples
from ..disk.atomic import new_file
from .digits import rounded_rows

_ROWS_AT_ONCE = 10_000
_SIGN = re.compile("[-+=@]")
_FORMULA = re.compile(r"\s*([=@].|[-+].*[-+*/^&(|!])", re.DOTALL)


def table_text(frame: pd.DataFrame, separator: str = "\t", digits: int | None = None, header: bool = True) -> str:
    """A name that a spreadsheet would run as a formula gets an apostrophe before it."""
    changed = []

    def as_plain_text(value: object) -> object:
        if isinstance(value, str) and _FORMULA.match(value):
            changed.append(value)
            return f"'{value}"
        return value

    wordy = {name: frame[name].to_numpy(object) for name in frame if frame[name].dtype.kind not in "biuf"}
    suspects = [name for name, cells in wordy.items() if _SIGN.search("".join(map(str, cells)))]
    texts = {name: frame[name].map(as_plain_text) for name in suspects}
    frame = frame.assign(**texts).rename(columns=as_plain_text)
    options: dict[str, Any] = {"sep": separator, "index": False, "na_rep": "NA", "lineterminator": "\n"}
    if digits is None:
        text = frame.to_csv(header=header, **options)
    else:
        text = frame[:0].to_csv(header=header, **options) + _rounded_rows(frame, separator, digits)
    if changed:
        warn(f"{examples(changed)} would run as formulas in a spreadsheet, so they are written with ' before them.")
    return text


def as_it_was(names: pd.Series) -> pd.Series:
    """Without the apostrophes of `table_text`."""
    return names.mask(names.str.startswith("'") & names.str[1:].map(_FORMULA.match).notna(), names.str[1:])


def _rounded_rows(frame: pd.DataFrame, separator: str, digits: int) -> str:
    special, columns = re.compile(f'[{separator}"\r\n]'), []
    for are_floats, names in groupby(frame, lambda name: frame[name].dtype.kind == "f"):
        if are_floats:
            columns.append(rounded_rows(frame[list(names)].to_numpy(float, na_value=np.nan), separator, digits))
            continue
        for name in names:
            cells = list(map(str, frame[name].to_numpy(object, na_value="NA")))
            if special.search("".join(cells)):
                cells = ['"' + text.replace('"', '""') + '"' if special.search(text) else text for text in cells]
            columns.append(cells)
    return "\n".join([*map(separator.join, zip(*columns, strict=True)), ""])


def table_parts(frame: pd.DataFrame, separator: str, digits: int | None) -> Iterator[str]:
    """The text of a long table, some rows at a time."""
    for first in range(0, max(len(frame), 1), _ROWS_AT_ONCE):
        yield table_text(frame.iloc[first : first + _ROWS_AT_ONCE], separator, digits, header=not first)


def write_text(path: PathLike, text: str | Iterable[str]) -> None:
    """In UTF-8, and gzipped if the name says so."""
    with new_file(path) as partial, partial.open("wb") as file, ExitStack() as stack:
        zipped = os.fspath(path).endswith(".gz")
        out = stack.enter_context(gzip.GzipFile("", "wb", 6, file)) if zipped else file
        for part in [text] if isinstance(text, str) else text:
            out.write(part.encode())
