"""Tables that we write."""

import gzip
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._runtime import warn
from .._types import Array, PathLike
from ..data.cohort import examples
from ..disk.atomic import new_file
from .digits import ROUNDED, TEXT, Texts, rows_text

_ROWS_AT_ONCE = 10_000
_SIGN = re.compile("[-+=@]")
_FORMULA = re.compile(r"\s*([=@].|[-+].*[-+*/^&(|!])", re.DOTALL)


def table_text(frame: pd.DataFrame, separator: str = "\t", digits: int | None = None, header: bool = True) -> str:
    """A name that a spreadsheet would run as a formula gets an apostrophe before it."""
    formulas: list[str] = []
    options: dict[str, Any] = {"sep": separator, "index": False, "na_rep": "NA", "lineterminator": "\n"}
    frame = frame.rename(columns=partial(_as_plain_text, formulas))
    if digits is None:
        wordy = {name: frame[name].to_numpy(object) for name in frame if frame[name].dtype.kind not in "biuf"}
        suspects = [name for name, cells in wordy.items() if _SIGN.search("".join(map(str, cells)))]
        for name in suspects:
            frame[name] = frame[name].map(partial(_as_plain_text, formulas))
        text = frame.to_csv(header=header, **options)
    else:
        text = frame[:0].to_csv(header=header, **options) + _rounded_rows(frame, separator, digits, formulas)
    warn_of_formulas(formulas)
    return text


def _as_plain_text(formulas: list[str], value: Any) -> Any:
    if isinstance(value, str) and _FORMULA.match(value):
        formulas.append(value)
        return f"'{value}"
    return value


def warn_of_formulas(formulas: list[str]) -> None:
    if formulas:
        warn(f"{examples(formulas)} would run as formulas in a spreadsheet, so they are written with ' before them.")


def as_cells(values: Array, separator: str, formulas: list[str]) -> list[str]:
    """Quoted where they must be. Those that get an apostrophe are added to `formulas`."""
    cells, special = list(map(str, values.tolist())), re.compile(f'[{separator}"\r\n]')
    if values.dtype.kind not in "biuf" and _SIGN.search("".join(cells)):
        cells = [str(_as_plain_text(formulas, value)) for value in values.tolist()]
    if special.search("".join(cells)):
        cells = ['"' + text.replace('"', '""') + '"' if special.search(text) else text for text in cells]
    return cells


def as_it_was(names: pd.Series) -> pd.Series:
    """Without the apostrophes of `table_text`."""
    return names.mask(names.str.startswith("'") & names.str[1:].map(_FORMULA.match).notna(), names.str[1:])


def _rounded_rows(frame: pd.DataFrame, separator: str, n_digits: int, formulas: list[str]) -> str:
    words = {
        name: as_cells(frame[name].to_numpy(object, na_value="NA"), separator, formulas)
        for name in frame
        if frame[name].dtype.kind != "f"
    }
    (texts, firsts), rows = Texts.of(words), np.arange(len(frame))
    cells = [rows + firsts[name] if name in words else frame[name].to_numpy(float, na_value=np.nan) for name in frame]
    kinds = np.array([TEXT if name in words else ROUNDED for name in frame], np.int8)
    return rows_text(np.array(cells, float), kinds, texts, rows, separator, n_digits)[0].tobytes().decode()


def table_parts(frame: pd.DataFrame, separator: str, digits: int | None) -> Iterator[str]:
    """The text of a long table, some rows at a time."""
    for first in range(0, max(len(frame), 1), _ROWS_AT_ONCE):
        yield table_text(frame.iloc[first : first + _ROWS_AT_ONCE], separator, digits, header=not first)


def write_text(path: PathLike, text: str | Iterable[str]) -> None:
    """In UTF-8, and gzipped if the name says so."""
    with new_file(path) as unfinished, unfinished.open("wb") as file, ExitStack() as stack:
        zipped = os.fspath(path).endswith(".gz")
        out = stack.enter_context(gzip.GzipFile("", "wb", 6, file)) if zipped else file
        for part in [text] if isinstance(text, str) else text:
            out.write(part.encode())
