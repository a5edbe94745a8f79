"""Tables that we write."""

import gzip
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from typing import Any

import pandas as pd

from .._runtime import warn
from .._types import PathLike
from ..data.cohort import examples
from ..disk.atomic import new_file

_ROWS_AT_ONCE = 50_000
_FORMULA = re.compile(r"\s*([=@].|[-+].*[-+*/^&(|!])", re.DOTALL)


def table_text(frame: pd.DataFrame, separator: str = "\t", digits: int | None = None, header: bool = True) -> str:
    """A name that a spreadsheet would run as a formula gets an apostrophe before it."""
    changed = []

    def as_plain_text(value: object) -> object:
        if isinstance(value, str) and _FORMULA.match(value):
            changed.append(value)
            return f"'{value}"
        return value

    texts = {name: frame[name].map(as_plain_text) for name in frame if frame[name].dtype.kind not in "biuf"}
    frame = frame.assign(**texts).rename(columns=as_plain_text)
    options: dict[str, Any] = {"sep": separator, "index": False, "na_rep": "NA", "lineterminator": "\n"}
    if digits is None:
        text = frame.to_csv(header=header, **options)
    else:
        text = frame[:0].to_csv(header=header, **options) + _rounded_rows(frame, separator, digits)
    if changed:
        warn(f"{examples(changed)} would run as formulas in a spreadsheet, so they are written with ' before them.")
    return text


def _rounded_rows(frame: pd.DataFrame, separator: str, digits: int) -> str:
    """One format for each row, since pandas takes ten times longer over the millions of numbers of a scan."""
    special, number, formats, columns = re.compile(f'[{separator}"\r\n]'), f"%.{digits}g", [], []
    for _, column in frame.items():
        is_float, missing = column.dtype.kind == "f", column.isna()
        formats.append(number if is_float and not missing.any() else "%s")
        cells = column.tolist()
        if missing.any():
            form = number if is_float else "%s"
            cells = ["NA" if absent else form % cell for cell, absent in zip(cells, missing.tolist(), strict=True)]
        if column.dtype.kind not in "biuf":
            cells = ['"' + text.replace('"', '""') + '"' if special.search(text) else text for text in map(str, cells)]
        columns.append(cells)
    return "".join(map((separator.join(formats) + "\n").__mod__, zip(*columns, strict=True)))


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
