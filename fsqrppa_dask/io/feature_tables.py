"""X as a table with a row per sample: delimited text, Parquet, or a .npy file."""

import os
import tempfile
import warnings
import weakref
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._runtime import optional
from .._types import Array, Floats
from .cells import (
    MISSING,
    PEDIGREE,
    TableOptions,
    decimal_mark,
    header_names,
    is_id_name,
    is_numeric,
    not_a_number,
    parse_column,
    to_number,
    without_minus_nine,
)
from .cohort import Cohort, as_text
from .matrix import BLOCK_BYTES, Matrix, holds_genotypes
from .text import Row, TextTable

_PLINK_RAW = ("FID", "IID", "PAT", "MAT", "SEX", "PHENOTYPE")
_ID_WITHIN = 1000
"""So many columns are searched for IDs."""


def _id_column(
    names: Sequence[str], text: Collection[str], options: TableOptions, shared: Collection[str]
) -> str | None:
    """`text` are columns that hold words and are no phenotypes; `shared` are the columns of the phenotype tables."""
    likely = [*(names[:1] if names[0] else names[1:2]), *text]
    named = [name for name in names if name == options.id_column] or [n for n in names[:2] if n.upper() == "IID"]
    if named := named or [name for name in likely if is_id_name(name)]:
        return named[0]
    if names[0] in text or not names[0] or names[0] in shared:
        return names[0]
    if options.id_column is not None and options.id_column not in shared:
        raise ValueError(
            f"There is no column {options.id_column!r} to take sample IDs from; the first are {', '.join(names[:5])}."
        )
    return None


def _warn_if_like_ids(path: object, name: str, values: Floats) -> None:
    if len(values) > 20 and (values % 1 == 0).all() and len(np.unique(values)) == len(values):
        warnings.warn(
            f"{path}: the first column, {name!r}, is read as a feature. If it holds sample IDs, "
            f"say id_column={name!r} (--id-column).",
            stacklevel=2,
        )


class SpilledMatrix(Matrix):
    """Rows that were parsed into a temporary file, in tiles that hold each column together."""

    def __init__(self, tiles: Iterator[Floats], n_features: int, folder: str | None) -> None:
        handle, self._path = tempfile.mkstemp(prefix=".fsqr-rows-", dir=folder)
        weakref.finalize(self, _remove, self._path)
        self._tiles: list[tuple[int, int, np.dtype[Any]]] = []
        with os.fdopen(handle, "wb") as file:
            for tile in tiles:
                if (np.isnan(tile) | (tile == 0) | (tile == 1) | (tile == 2)).all():
                    tile = np.nan_to_num(tile, nan=-1).astype(np.int8)
                self._tiles.append((file.tell(), len(tile), tile.dtype))
                file.write(np.ascontiguousarray(tile.T).data)
        self.shape = sum(height for _, height, _ in self._tiles), n_features
        self.genotypes = all(dtype == np.int8 for _, _, dtype in self._tiles)
        self.dtype = np.dtype(np.int8 if self.genotypes else float)

    def read(self, start: int, stop: int) -> Array:
        parts = []
        for offset, height, dtype in self._tiles:
            part = np.fromfile(
                self._path, dtype, (stop - start) * height, offset=offset + start * height * dtype.itemsize
            )
            parts.append((part if dtype == self.dtype else np.where(part < 0, np.nan, part)).reshape(-1, height))
        return np.hstack(parts).T


def _remove(path: str) -> None:
    with suppress(OSError):
        os.remove(path)


def open_text(
    path: Path, options: TableOptions, aside: Collection[str], shared: Collection[str], folder: str | None
) -> Cohort:
    """The columns named in `aside` become phenotypes. Rows are spilled to `folder`, so memory stays bounded."""
    table = TextTable(path, options.encoding)
    first, below = table.head[0], table.head[1:]
    named = (
        not all(map(is_numeric, first.cells[1:] or first.cells))
        or (not is_numeric(first.cells[0]) and not first.cells[0][-1:].isdigit() and _differs(first, below))
        or not first.cells[0]
    )
    names = header_names(table, first, below) if named else [f"column{j + 1}" for j in range(len(first.cells))]
    body = below if named else table.head
    if not body:
        raise ValueError(f"{path} has a header but no rows.")
    text = [name for j, name in enumerate(names[:_ID_WITHIN]) if name not in aside and _is_wordy(body, j)]
    id_column = _id_column(names, text, options, shared)
    is_raw = tuple(names[:6]) == _PLINK_RAW
    unused = {"", id_column} | (PEDIGREE if id_column == "IID" else set())
    traits = [name for name in names if name not in unused and (name in aside or (is_raw and name in _PLINK_RAW))]
    kept = {name: [] for name in [*traits, *(name for name in (id_column, "FID") if name in names)]}  # type: dict[str, list[str]]
    features = [j for j, name in enumerate(names) if name not in unused and name not in traits]
    if not features:
        raise ValueError(f"{path} has no feature columns: it was split into {len(names)} at {table.separator!r}.")
    mark, lines = (
        decimal_mark(table, (cell for row in body for cell in row.cells[id_column is not None :]), options),
        [],
    )
    places = {name: names.index(name) for name in kept}

    def tiles() -> Iterator[Floats]:
        tile, filled = np.empty((max(BLOCK_BYTES // (8 * len(features)), 1), len(features))), 0
        for row in table.rows(body[0].line, len(names)):
            lines.append(row.line)
            for name, place in places.items():
                kept[name].append(row.cells[place])
            tile[filled], filled = _parse_row(table.path, row, names, features, mark), filled + 1
            if filled == len(tile):
                yield tile
                filled = 0
        yield from [tile[:filled]] * bool(filled)

    matrix = SpilledMatrix(tiles(), len(features), folder)
    if id_column is not None and kept[id_column][-1].lower() in ("total", "sum", "mean", "average"):
        raise ValueError(f"{path}, line {lines[-1]}, is {kept[id_column][-1]!r}, not a sample. Remove that row.")
    if id_column is None and features[0] == 0:
        _warn_if_like_ids(path, names[0], matrix.read(0, 1)[:, 0])
    phenotypes = pd.DataFrame(
        {name: parse_column(table.path, name, kept[name], lines, mark, name in options.categorical) for name in traits}
    )
    phenotypes = without_minus_nine(phenotypes, table.path, is_raw, options)
    ids = {field: kept[name] for field, name in (("sample_id", id_column), ("family_id", "FID")) if name in kept}
    described = pd.DataFrame({"feature_id": [names[j] for j in features]} if named else {}, dtype=object)
    response = "PHENOTYPE" if is_raw and phenotypes["PHENOTYPE"].notna().any() else None
    return Cohort(matrix, pd.DataFrame(ids, dtype=object), described, phenotypes, response, origin=str(path))


def _is_wordy(rows: list[Row], column: int) -> bool:
    return sum(not is_numeric(cell) for row in rows for cell in row.cells[column : column + 1]) > len(rows) / 2


def _differs(first: Row, below: list[Row]) -> bool:
    """Whether a row of one word and numbers is a header: its word stands over numbers, or names the IDs."""
    return is_id_name(first.cells[0]) or all(is_numeric(row.cells[0]) for row in below)


def _parse_row(path: str, row: Row, names: list[str], features: list[int], mark: str) -> Any:
    cells = [row.cells[j] for j in features]
    if mark == "." and "_" not in (joined := "".join(cells)) and joined.isascii():
        with suppress(ValueError):
            values = np.array(["nan" if cell in MISSING else cell for cell in cells], float)
            if not np.isinf(values).any():
                return values
    numbers = [to_number(cell, mark) for cell in cells]
    if None in numbers:
        j = numbers.index(None)
        remedy = ", or name the column as the ID, the response or a covariate"
        raise not_a_number(path, row.line, names[features[j]], cells[j], mark, remedy)
    return numbers


class ParquetMatrix(Matrix):
    on_disk = True

    def __init__(self, path: Path, columns: list[str], n_rows: int, dtype: Any) -> None:
        self._path, self._columns, self.shape, self.dtype = path, columns, (n_rows, len(columns)), np.dtype(dtype)

    def read(self, start: int, stop: int) -> Array:
        with optional("pyarrow.parquet", "parquet").ParquetFile(self._path) as file:
            table = file.read(self._columns[start:stop], use_threads=False)
        return np.array([column.to_numpy() for column in table.columns], self.dtype).T

    def narrowed(self, start: int, stop: int) -> tuple[Matrix, int]:
        return ParquetMatrix(self._path, self._columns[start:stop], self.shape[0], self.dtype), start


def open_parquet(path: Path, options: TableOptions, aside: Collection[str], shared: Collection[str]) -> Cohort:
    from .inputs import as_covariates

    arrow, parquet = optional("pyarrow", "parquet"), optional("pyarrow.parquet", "parquet")
    with parquet.ParquetFile(path) as file:
        schema, n_rows = file.schema_arrow, file.metadata.num_rows
        numeric = {
            f.name: f.type
            for f in schema
            if any(test(f.type) for test in (arrow.types.is_integer, arrow.types.is_floating, arrow.types.is_boolean))
        }
        index = [name for name in (schema.pandas_metadata or {}).get("index_columns", []) if isinstance(name, str)]
        wordy = [name for name in schema.names if name not in numeric and name not in aside]
        id_column = _id_column(schema.names, wordy, options, shared) or next(iter(index), None)
        traits = [name for name in schema.names if name in aside and name != id_column]
        small = file.read([*traits, *filter(None, [id_column])]).to_pandas(ignore_metadata=True)
    features = [
        name
        for name in schema.names
        if name not in {id_column, *index, *traits, *(PEDIGREE if id_column == "IID" else ())}
    ]
    if text := [name for name in features if name not in numeric]:
        raise ValueError(
            f"Column {text[0]!r} of {path} is not numeric. Remove it, or name it as the ID, "
            "the response or a covariate."
        )
    if not features or not n_rows:
        raise ValueError(f"{path} has no rows, or no feature columns.")
    single = all(numeric[name] == arrow.float32() or numeric[name].bit_width <= 16 for name in features)
    matrix = ParquetMatrix(path, features, n_rows, np.float32 if single else float)
    if id_column is None:
        _warn_if_like_ids(path, features[0], matrix.read(0, 1)[:, 0])
    samples = pd.DataFrame(
        {} if id_column is None else {"sample_id": as_text(pd.Index(small[id_column]))}, dtype=object
    )
    phenotypes = as_covariates(Cohort(matrix), small[traits] if traits else [])
    return Cohort(matrix, samples, pd.DataFrame({"feature_id": features}, dtype=object), phenotypes, origin=str(path))


class NpyMatrix(Matrix):
    on_disk = True

    def __init__(self, path: Path, genotypes: bool | None) -> None:
        self._path = path
        try:
            array = np.load(path, mmap_mode="r", allow_pickle=False)
        except (ValueError, EOFError) as error:
            raise ValueError(f"{path} is not a whole .npy file of numbers ({error}).") from error
        if array.ndim != 2 or array.dtype.kind not in "biuf" or not array.size:
            raise ValueError(
                f"{path} has shape {array.shape} and type {array.dtype}; X must be samples × features, and numeric."
            )
        self.shape, self.dtype = array.shape, array.dtype
        self.genotypes = array.dtype == np.int8 and (
            holds_genotypes(self.read(0, self.width(1))) if genotypes is None else genotypes
        )

    def read(self, start: int, stop: int) -> Array:
        """Rows are mapped a slab at a time, or a C-ordered file would all count as this process's memory."""
        n, p = self.shape
        out, step = (
            np.empty((n, stop - start), self.dtype, order="F"),
            max(4 * BLOCK_BYTES // (p * self.dtype.itemsize), 1),
        )
        step = n if np.load(self._path, mmap_mode="r").flags.f_contiguous else step
        for first in range(0, n, step):
            out[first : first + step] = np.load(self._path, mmap_mode="r")[first : first + step, start:stop]
        return out
