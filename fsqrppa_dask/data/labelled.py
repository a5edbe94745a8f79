"""The tables and labelled arrays of Dask, Arrow, polars and xarray as those of pandas, so that one rule serves all."""

import sys
from typing import Any

import pandas as pd

from .cohort import has_features_first, may_be_row_numbers

_KINDS = {
    "arrow": ("pyarrow", ("Table", "RecordBatch", "Array", "ChunkedArray")),
    "dask": ("dask.dataframe", ("DataFrame", "Series")),
    "polars": ("polars", ("DataFrame", "Series")),
    "xarray": ("xarray", ("Dataset", "DataArray")),
}


def is_instance(value: Any, module: str, name: str) -> bool:
    """`isinstance` that imports nothing: a value cannot come from a module that is not loaded."""
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], name))


def as_pandas(values: Any, id_field: str = "sample_id") -> Any:
    """A Series or DataFrame with the labels that `values` has. What is no table or labelled array stays as it is."""
    kinds = (kind for kind, (module, names) in _KINDS.items() if any(is_instance(values, module, n) for n in names))
    match next(kinds, None):
        case "arrow":
            values = _from_arrow(values)
        case "dask":
            values = values.compute()
            values = values.set_axis(across_partitions(values.index))
        case "polars":
            values = _from_polars(values)
        case "xarray":
            values = _from_xarray(values, id_field)
    if isinstance(values, pd.DataFrame) and any(isinstance(kind, pd.ArrowDtype) for kind in set(values.dtypes)):
        columns = [_without_arrow(column).array for _, column in values.items()]
        return pd.DataFrame(dict(enumerate(columns)), values.index).set_axis(values.columns, axis=1)
    return _without_arrow(values) if isinstance(values, pd.Series) else values


def across_partitions(labels: pd.Index) -> pd.Index:
    """Dask numbers the rows of each partition from 0."""
    return pd.RangeIndex(len(labels)) if may_be_row_numbers(labels) and labels.has_duplicates else labels


def id_column(frame: Any) -> str | None:
    return next((name for name in ("IID", "#IID") if name in frame.columns), None)


def coordinate(array: Any, dimension: Any, id_field: str) -> pd.Index:
    """The labels along a dimension of xarray's. Every dimension has a name, so that says nothing about them."""
    if id_field in array.coords and array[id_field].dims == (dimension,):
        return pd.Index(array[id_field].values, name=id_field)
    labels: pd.Index = array.get_index(dimension)
    return labels if isinstance(labels, pd.MultiIndex) else labels.rename(None)


def _from_xarray(data: Any, id_field: str) -> Any:
    if is_instance(data, "xarray", "Dataset"):
        if len(data.sizes) != 1:
            raise ValueError(f"The dataset has the dimensions {tuple(data.sizes)}. Select variables along one of them.")
        data = data.set_coords([id_field] if id_field in data else [])
        (dimension,) = data.sizes
        return pd.DataFrame({name: data[name].values for name in data}, coordinate(data, dimension, id_field))
    if data.ndim == 1:
        return pd.Series(data.values, coordinate(data, data.dims[0], id_field), name=data.name)
    if data.ndim != 2:
        return data.values
    data = data.T if has_features_first(data.dims) else data
    return pd.DataFrame(data.values, coordinate(data, data.dims[0], id_field), coordinate(data, data.dims[1], ""))


def _from_arrow(data: Any) -> Any:
    """A range of pandas is kept as a remark and not as a column, so it does not follow the rows when they move."""
    values = data.to_pandas()
    return values.reset_index(drop=True) if isinstance(values.index, pd.RangeIndex) else values


def _from_polars(data: Any) -> Any:
    """Its own `to_pandas` needs pyarrow."""
    if is_instance(data, "polars", "Series"):
        return pd.Series(data.to_numpy(), name=data.name or None)
    return pd.DataFrame({name: data[name].to_numpy() for name in data.columns})


def _without_arrow(column: pd.Series) -> pd.Series:
    if not isinstance(column.dtype, pd.ArrowDtype):
        return column
    plain = sys.modules["pyarrow"].array(column.array).to_pandas()
    return pd.Series(plain.array, column.index, name=column.name)
