"""X as a Parquet table with a row per sample."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._runtime import optional
from .._types import Array
from ..blocks.encodings import Numbers
from ..data.aligning import as_covariates
from ..data.cohort import Cohort, as_text
from ..data.matrix import Matrix
from ..disk.pins import Pin
from ..tables.cells import PEDIGREE, TableOptions, feature_table_ids, warn_if_like_ids


class ParquetMatrix(Matrix):
    on_disk = True

    def __init__(self, path: Path, pin: Pin, columns: list[str], n_rows: int, dtype: Any) -> None:
        self._pin = pin
        self._path, self._columns, self.shape = path, columns, (n_rows, len(columns))
        self.encoding = Numbers(np.dtype(dtype))

    def read(self, start: int, stop: int) -> Array:
        return self._pin.read(lambda: self._read(start, stop))

    def _read(self, start: int, stop: int) -> Array:
        with optional("pyarrow.parquet", "parquet").ParquetFile(self._path) as file:
            table = file.read(self._columns[start:stop], use_threads=False)
        return np.array([column.to_numpy() for column in table.columns], self.dtype).T

    def narrowed(self, start: int, stop: int) -> tuple[Matrix, int]:
        return ParquetMatrix(self._path, self._pin, self._columns[start:stop], self.shape[0], self.dtype), start


def open_parquet(path: Path, options: TableOptions, aside: Collection[str], shared: Collection[str]) -> Cohort:
    arrow, parquet = optional("pyarrow", "parquet"), optional("pyarrow.parquet", "parquet")
    pin = Pin(path)
    with parquet.ParquetFile(path) as file:
        schema, n_rows = file.schema_arrow, file.metadata.num_rows
        kinds = arrow.types.is_integer, arrow.types.is_floating, arrow.types.is_boolean
        numeric = {field.name: field.type for field in schema if any(is_kind(field.type) for is_kind in kinds)}
        index = [name for name in (schema.pandas_metadata or {}).get("index_columns", []) if isinstance(name, str)]
        wordy = [name for name in schema.names if name not in numeric and name not in aside]
        id_column = feature_table_ids(schema.names, wordy, options, shared) or next(iter(index), None)
        traits = [name for name in schema.names if name in aside and name != id_column]
        small = file.read([*traits, *filter(None, [id_column])]).to_pandas(ignore_metadata=True)
    others = {id_column, *index, *traits, *(PEDIGREE if id_column == "IID" else ())}
    features = [name for name in schema.names if name not in others]
    if text := [name for name in features if name not in numeric]:
        raise ValueError(
            f"Column {text[0]!r} of {path} is not numeric. Remove it, or name it as the ID, "
            "the response or a covariate."
        )
    if not features or not n_rows:
        raise ValueError(f"{path} has no rows, or no feature columns.")
    single = all(numeric[name] == arrow.float32() or numeric[name].bit_width <= 16 for name in features)
    matrix = ParquetMatrix(path, pin, features, n_rows, np.float32 if single else float)
    if id_column is None:
        warn_if_like_ids(path, features[0], matrix.read(0, 1)[:, 0])
    samples = pd.DataFrame(
        {} if id_column is None else {"sample_id": as_text(pd.Index(small[id_column]))}, dtype=object
    )
    phenotypes = as_covariates(Cohort(matrix), small[traits] if traits else [])
    return Cohort(matrix, samples, pd.DataFrame({"feature_id": features}, dtype=object), phenotypes, origin=str(path))
