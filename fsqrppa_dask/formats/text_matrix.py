"""X as a text table with a row per sample."""

from collections.abc import Collection, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._types import Array, Floats
from ..blocks.encodings import CALLS, Numbers
from ..data.cohort import FEATURE_FIELDS, Cohort
from ..data.matrix import BLOCK_BYTES, Matrix
from ..disk.atomic import scratch_file
from ..tables.cells import (
    MISSING,
    PEDIGREE,
    PLINK_RAW,
    TableOptions,
    check_unique,
    decimal_mark,
    feature_table_ids,
    header_names,
    is_id_name,
    is_no_score,
    is_numeric,
    not_a_number,
    parse_column,
    to_number,
    warn_if_like_ids,
    without_minus_nine,
)
from ..tables.text import Row, TextTable

_SUMMARY_ROWS = ("total", "sum", "mean", "average")
_ID_WITHIN = 1000
"""So many columns are searched for IDs."""


class SpilledMatrix(Matrix):
    """Rows that were parsed into a temporary file, in tiles that hold each column together."""

    def __init__(self, tiles: Iterator[Floats], n_features: int, folder: str | None) -> None:
        self._path = scratch_file(self, folder)
        self._tiles: list[tuple[int, int, np.dtype[Any]]] = []
        with open(self._path, "wb") as file:
            for tile in tiles:
                if (np.isnan(tile) | (tile == 0) | (tile == 1) | (tile == 2)).all():
                    tile = np.nan_to_num(tile, nan=-1).astype(np.int8)
                self._tiles.append((file.tell(), len(tile), tile.dtype))
                file.write(np.ascontiguousarray(tile.T).data)
        self.shape = sum(height for _, height, _ in self._tiles), n_features
        self.encoding = CALLS if all(dtype == np.int8 for _, _, dtype in self._tiles) else Numbers(np.dtype(float))

    def read(self, start: int, stop: int) -> Array:
        parts = []
        for offset, height, dtype in self._tiles:
            part = np.fromfile(
                self._path, dtype, (stop - start) * height, offset=offset + start * height * dtype.itemsize
            )
            parts.append((part if dtype == self.dtype else np.where(part < 0, np.nan, part)).reshape(-1, height))
        return np.hstack(parts).T


def open_text(
    path: Path, options: TableOptions, aside: Collection[str], shared: Collection[str], folder: str | None
) -> Cohort:
    """The columns named in `aside` become phenotypes. Rows are spilled to `folder`, so memory stays bounded."""
    table = TextTable(path, options.encoding)
    named = _has_header(table.head)
    body = table.head[named:]
    if not body:
        raise ValueError(f"{path} has a header but no rows.")
    names = header_names(table, table.head[0], body) if named else [f"column{j + 1}" for j in range(len(body[0].cells))]
    check_unique(table, names)
    text = [name for j, name in enumerate(names[:_ID_WITHIN]) if name not in aside and _is_wordy(body, j)]
    id_column, is_raw = feature_table_ids(names, text, options, shared), tuple(names[:6]) == PLINK_RAW
    unused = {"", id_column} | (PEDIGREE if id_column == "IID" else set())
    unused |= {name for name in names if is_no_score(path, name)}
    traits = [name for name in names if name not in unused and (name in aside or (is_raw and name in PLINK_RAW))]
    ids = {} if id_column is None else {"sample_id": id_column}
    ids |= {"family_id": "FID"} if id_column == "IID" and "FID" in names else {}
    features = [j for j, name in enumerate(names) if name not in unused and name not in traits]
    if not features:
        raise ValueError(f"{path} has no feature columns: it was split into {len(names)} at {table.separator!r}.")
    mark = decimal_mark(table, (row.cells[j] for row in body for j in features if j < len(row.cells)), options)
    parser = _Parser(table, names, features, mark, [*traits, *ids.values()], options)
    matrix = SpilledMatrix(parser.tiles(body[0].line), len(features), folder)
    if not parser.lines:
        raise ValueError(f"{path} has a header but no rows.")
    if id_column is not None and (last := parser.kept[id_column][-1]).lower() in _SUMMARY_ROWS:
        raise ValueError(f"{path}, line {parser.lines[-1]}, is {last!r}, not a sample. Remove that row.")
    if id_column is None and features[0] == 0:
        warn_if_like_ids(path, names[0], matrix.read(0, 1)[:, 0])
    parsed = (parse_column(table.path, name, parser.kept[name], parser.lines, mark, options) for name in traits)
    columns = {name: column for own in parsed for name, column in own.items()}
    phenotypes = without_minus_nine(pd.DataFrame(columns), table.path, is_raw, options)
    samples = pd.DataFrame({field: parser.kept[name] for field, name in ids.items()}, dtype=object)
    described = _describe([names[j] for j in features], is_raw) if named else pd.DataFrame()
    response = "PHENOTYPE" if is_raw and phenotypes["PHENOTYPE"].notna().any() else None
    return Cohort(matrix, samples, described, phenotypes, response, origin=str(path))


def _describe(names: list[str], is_raw: bool) -> pd.DataFrame:
    """PLINK calls a column of its .raw table ID_COUNTED or ID_COUNTED(/OTHER), and leaves out the position."""
    features = pd.DataFrame({"feature_id": names}, dtype=object)
    parts = features["feature_id"].str.extract(r"^(.+)_([^_(]+)(?:\(/(.+)\))?$") if is_raw else None
    if parts is None or parts[1].isna().any() or (parts[1] == "HET").any():
        return features
    fields = [parts[0], "0", 0, parts[1], parts[2].where(parts[2].notna(), ".")]
    return pd.DataFrame(dict(zip(FEATURE_FIELDS, fields, strict=True)), dtype=object).astype({"position": np.int64})


def _is_wordy(rows: list[Row], column: int) -> bool:
    return sum(not is_numeric(cell) for row in rows for cell in row.cells[column : column + 1]) > len(rows) / 2


def _has_header(head: list[Row]) -> bool:
    """Features may be named by bare numbers; then the first cell decides, unless it is an ID like those below it."""
    first, *rest = head[0].cells
    if not first or not all(map(is_numeric, rest)):
        return True
    return not is_numeric(first) and (is_id_name(first) or not _is_wordy(head[1:], 0))


class _Parser:
    """Turns the columns `features` into numbers, and keeps the cells of the columns `kept` as text."""

    def __init__(
        self, table: TextTable, names: list[str], features: list[int], mark: str, kept: list[str], options: TableOptions
    ) -> None:
        self._table, self._names, self._features, self._mark = table, names, features, mark
        self._missing = MISSING | {word for code in options.missing if not is_numeric(word := str(code).strip())}
        self.kept: dict[str, list[str]] = {name: [] for name in kept}
        self.lines: list[int] = []

    def tiles(self, first_line: int) -> Iterator[Floats]:
        """Some rows at a time, in a buffer that is used again."""
        width, places = len(self._features), {name: self._names.index(name) for name in self.kept}
        tile, filled = np.empty((max(BLOCK_BYTES // (8 * width), 1), width)), 0
        for row in self._table.rows(first_line, len(self._names)):
            self.lines.append(row.line)
            for name, place in places.items():
                self.kept[name].append(row.cells[place])
            tile[filled] = self._numbers(row)
            filled += 1
            if filled == len(tile):
                yield tile
                filled = 0
        if filled:
            yield tile[:filled]

    def _numbers(self, row: Row) -> Any:
        cells = ["nan" if (cell := row.cells[j]) in self._missing else cell for j in self._features]
        if self._mark == "." and "_" not in (joined := "".join(cells)) and joined.isascii():  # NumPy is laxer on those
            with suppress(ValueError):
                values = np.array(cells, float)
                if not np.isinf(values).any():
                    return values
        numbers = [to_number(cell, self._mark) for cell in cells]
        if None in numbers:
            j = numbers.index(None)
            remedy = (
                ", name it as a missing code (--missing), or name the column as the ID, the response or a covariate"
            )
            raise not_a_number(self._table.path, row.line, self._names[self._features[j]], cells[j], self._mark, remedy)
        return numbers
