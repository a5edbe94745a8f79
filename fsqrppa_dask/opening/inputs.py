"""Whatever a user passes as X, opened once as a `Cohort`."""

import os
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ..blocks.encodings import CALLS, Encoding
from ..data.cohort import Cohort, examples, has_features_first, id_frame
from ..data.labelled import across_partitions, as_pandas, coordinate, id_column, is_instance
from ..data.matrix import DaskMatrix, InMemory, Matrix

_FAMILY_COLUMNS = ["FID", "#FID"]
_ID_FIELDS = ("sample_id", "feature_id")


def names_files(X: Any) -> bool:
    return isinstance(X[0] if isinstance(X, list | tuple) and X else X, str | os.PathLike)


def as_cohort(X: Any, int8_as: Encoding | None = None) -> Cohort:
    """`int8_as` says whether int8 values are calls or plain numbers; None looks at the values."""
    if isinstance(X, Cohort):
        return X
    if names_files(X):
        from .sources import open_by_columns

        return open_by_columns(X, int8_as)
    if is_instance(X, "xarray", "Dataset") or is_instance(X, "xarray", "DataArray"):
        return _from_xarray(X, int8_as)
    if is_instance(X, "dask.dataframe", "DataFrame"):
        return _from_dask_frame(X, int8_as)
    if isinstance(X := as_pandas(X), pd.DataFrame):
        if ids := id_column(X):
            X = X.set_index(ids).drop(columns=_FAMILY_COLUMNS, errors="ignore")
        _check_numeric(X)
        return Cohort(_as_matrix(X, int8_as), id_frame("sample_id", X.index), id_frame("feature_id", X.columns))
    return Cohort(_as_matrix(X, int8_as))


def _from_dask_frame(frame: Any, int8_as: Encoding | None) -> Cohort:
    if ids := id_column(frame):
        labels, frame = pd.Index(frame[ids].compute()), frame.drop(columns=[ids, *_FAMILY_COLUMNS], errors="ignore")
    else:
        labels = across_partitions(frame.index.compute())
    matrix = _as_matrix(frame.to_dask_array(lengths=True), int8_as)
    return Cohort(matrix, id_frame("sample_id", labels), id_frame("feature_id", frame.columns))


def _check_numeric(frame: pd.DataFrame) -> None:
    for position in np.flatnonzero([kind.kind not in "biufc" for kind in frame.dtypes]):
        try:
            pd.to_numeric(frame.iloc[:, position].astype(object))
        except (ValueError, TypeError) as error:
            raise ValueError(
                f"Column {frame.columns[position]!r} of X is not numeric ({error}). Drop it, make it the index if it "
                "holds sample IDs, or pass it among the covariates, where text is encoded."
            ) from error


def _as_matrix(X: Any, int8_as: Encoding | None) -> Matrix:
    if is_instance(X, "zarr", "Array"):
        from ..disk.locations import locate
        from ..formats.zarr_arrays import zarr_matrix

        local = type(X.store).__name__ == "LocalStore"
        return zarr_matrix(X, locate(X.store.root / X.path) if local else None, int8_as)
    if is_instance(X, "dask.array", "Array"):
        return DaskMatrix(X, int8_as)
    if np.ma.isMaskedArray(X):
        X = np.ma.filled(X.astype(float), np.nan)
    if type(X) is np.ndarray and X.ndim == 2 and X.size and X.dtype.kind in "biuf":
        return InMemory(X, int8_as)
    from sklearn.utils import check_array

    X = np.asarray(X) if isinstance(X, np.matrix) else X
    values = check_array(X, accept_sparse="csc", ensure_all_finite=False, input_name="X")
    if not sp.issparse(values) and values.dtype.kind not in "biuf":
        values = values.astype(float)
    return InMemory(values, int8_as)


def _from_xarray(data: Any, int8_as: Encoding | None) -> Cohort:
    from ..formats.store import ANNOTATIONS, annotated, description, with_ids
    from ..formats.zarr_arrays import FORMAT

    is_dataset = is_instance(data, "xarray", "Dataset")
    if not is_dataset:
        array = data
    elif "X" in data:
        array = data.set_coords([name for name in _ID_FIELDS if name in data])["X"]
    else:
        raise ValueError(f"The dataset has no variable X, only {examples(data)}. Pass the samples × features one.")
    if has_features_first(array.dims):
        array = array.T
    matrix = _as_matrix(array.data, CALLS if array.attrs.get("format") == FORMAT else int8_as)
    cohort = Cohort(matrix)
    if is_dataset and "annotations" in (about := description("The dataset", data) or {}):
        arrays = {
            name: data[name].transpose("sample", ..., missing_dims="ignore").values
            for name in ANNOTATIONS
            if name in data
        }
        cohort = annotated(matrix, arrays, about, None)
    return with_ids(cohort, *(coordinate(array, *along) for along in zip(array.dims, _ID_FIELDS, strict=True)))
