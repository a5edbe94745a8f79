"""Whatever a user passes as y, weights, labels or covariates, lined up with the rows of X."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from .._runtime import warn
from .._types import Floats, Mask
from .censoring import check_sides, recorded_censoring, replacing
from .cohort import Cohort, as_text, examples, merely_counts
from .dates import dated, in_years
from .labelled import as_pandas, id_column
from .names import expand_names
from .pairing import places_of_samples


def aligned(cohort: Cohort, values: Any, what: str) -> Any:
    """`values` with one row for each sample of X, in X's order."""
    is_labelled = isinstance(values, pd.Series | pd.DataFrame)
    if is_labelled and (places := places_of_samples(cohort, values.index, what)) is not None:
        return values.reset_index(drop=True).reindex(places).reset_index(drop=True)
    if len(values) != cohort.matrix.shape[0]:
        raise ValueError(
            f"Inconsistent numbers of samples: X has {cohort.matrix.shape[0]} rows but {what} has {len(values)}. "
            "Give one value for each row, or a pandas object indexed by the sample IDs of X."
        )
    return values.reset_index(drop=True) if is_labelled else values


def as_vector(cohort: Cohort, values: Any, what: str) -> Floats:
    """One number for each sample, NaN where it is missing; from values or the name of a phenotype."""
    if isinstance(values, str):
        what, values = f"{what} ({values!r})", cohort.phenotype(values)
    values = as_pandas(values)
    if isinstance(values, pd.DataFrame) and id_column(values):
        values = indexed_by_id(cohort, values).squeeze(axis="columns")
    if not isinstance(values, pd.Series | pd.DataFrame):
        values = np.ma.filled(values.astype(float), np.nan) if np.ma.isMaskedArray(values) else np.asarray(values)
    if values.ndim == 2 and values.shape[1] == 1:
        from sklearn.exceptions import DataConversionWarning

        message = f"A column-vector {what} was passed when a 1d array was expected; its one column is used."
        warn(message, DataConversionWarning)
        values = values.iloc[:, 0] if isinstance(values, pd.DataFrame) else values[:, 0]
    if values.ndim != 1:
        raise ValueError(f"{what} should be a 1d array with one value for each sample, but has shape {values.shape}.")
    return _numbers(pd.Series(aligned(cohort, values, what)), what)


def as_response(cohort: Cohort, y: Any) -> Floats:
    if y is None and cohort.response is None:
        if cohort.origin is None:
            raise ValueError(
                "This requires y to be passed, but the target y is None. Only a store can supply its own response."
            )
        columns = cohort.phenotypes.columns
        names = f" or one of its columns ({examples(columns, 20)})" if len(columns) else ""
        raise ValueError(f"No response is chosen for {cohort.origin}. Give y (--response, --pheno) as values{names}.")
    return as_vector(cohort, cohort.response if y is None else y, "y")


def response_name(cohort: Cohort, y: Any) -> str | None:
    name = cohort.response if y is None else y if isinstance(y, str) else getattr(y, "name", None)
    return None if name is None else str(name)


def as_censoring(cohort: Cohort, name: str | None, y: Floats, censored: Any = None) -> Floats | None:
    """For the trait of that name: what the user says, and where that is 0 what its table said. None if nothing is."""
    sides = recorded_censoring(cohort, name, y)
    if censored is not None:
        given = check_sides(as_vector(cohort, censored, "censored"), y)
        sides = np.where(given != 0, given, sides)
    return sides if sides.any() else None


def as_mask(cohort: Cohort, values: Any, what: str) -> Mask:
    flags = np.nan_to_num(as_vector(cohort, values, what))
    if not np.isin(flags, (0, 1)).all():
        raise ValueError(f"{what} must be a boolean mask with one entry for each sample, not row numbers.")
    return flags == 1


def as_labels(cohort: Cohort, values: Any, what: str) -> pd.Series:
    """A label of any type for each sample; from values, the name of a phenotype, or "family_id"."""
    if isinstance(values, str):
        return cohort.samples[values] if values in cohort.samples else cohort.phenotype(values)
    if np.ndim(values := as_pandas(values)) != 1:
        raise ValueError(f"{what} must hold one label for each sample.")
    return pd.Series(aligned(cohort, values, what))


def _numbers(column: pd.Series, what: str) -> Floats:
    if column.dtype.kind in "cmM":
        raise ValueError(
            f"{what} has type {column.dtype}. Complex data not supported, nor dates: convert it to real numbers."
        )
    try:
        column = column if column.dtype.kind in "biuf" else pd.to_numeric(column.astype(object))
        numbers: Floats = column.to_numpy(float, na_value=np.nan)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{what} must be numeric, but is not ({error}). Use NaN for missing values.") from error
    if np.isinf(numbers).any():
        raise ValueError(
            f"{what} holds an infinite value in row {np.argmax(np.isinf(numbers))}. Use NaN for missing values."
        )
    return numbers


def indexed_by_id(cohort: Cohort, frame: pd.DataFrame) -> pd.DataFrame:
    """A column IID says whose each row is."""
    ids = id_column(frame) if "sample_id" in cohort.samples else None
    return frame if ids is None else frame.set_index(ids).drop(columns=["FID", "#FID"], errors="ignore")


def as_covariates(cohort: Cohort, covariates: Any) -> pd.DataFrame:
    """A frame of floats and categories with a row for each sample; from values or names of phenotypes."""
    covariates = cohort.covariates if covariates is None else as_pandas(covariates)
    covariates = [covariates] if isinstance(covariates, str) else covariates
    n = cohort.matrix.shape[0]
    words = isinstance(covariates, list | tuple | pd.Index) and all(isinstance(name, str) for name in covariates)
    if words and (len(covariates) != n or all(name in cohort.phenotypes for name in covariates)):
        names = expand_names(covariates, cohort.phenotypes.columns.tolist())
        return pd.DataFrame({name: cohort.phenotype(name) for name in names}, index=pd.RangeIndex(n))
    if not isinstance(covariates, pd.Series | pd.DataFrame):
        covariates = covariates.toarray() if sp.issparse(covariates) else covariates
        covariates = covariates if isinstance(covariates, list | tuple) else np.asarray(covariates)
    frame = aligned(cohort, indexed_by_id(cohort, pd.DataFrame(covariates)), "covariates").infer_objects()
    if merely_counts(frame.columns):
        frame = frame.add_prefix("covariate_")
    if frame.columns.has_duplicates:
        raise ValueError(
            f"Covariate names repeat: {examples(frame.columns[frame.columns.duplicated()])}. Rename or drop them."
        )
    return pd.DataFrame({str(name): _covariate(frame[name]) for name in frame}, index=pd.RangeIndex(n))


def _covariate(column: pd.Series) -> Any:
    """Text becomes categories, and so do categories, with their levels as text. Dates become years."""
    if column.dtype.kind == "M" or pd.api.types.infer_dtype(column) in ("date", "datetime"):
        return in_years(column)
    if column.dtype == "category":
        return column.cat.rename_categories(as_text(column.cat.categories))
    if column.dtype.kind in "OUS":
        words = column.dropna().map(lambda value: isinstance(value, str))
        if words.all() and len(words):
            return dated(column.astype("category"), column.name)
    return _numbers(column, f"Covariate {column.name!r}")


def with_phenotypes(cohort: Cohort, y: Any, covariates: Any) -> Cohort:
    """The cohort with `y` as its response and `covariates` as its covariates, where they are given."""
    columns: dict[str, Any] = {}
    if covariates is not None:
        frame = as_covariates(cohort, covariates)
        columns |= dict(frame.items())
        cohort = replace(cohort, covariates=tuple(frame))
    if (y := as_pandas(y)) is not None:
        name = y if isinstance(y, str) else str(getattr(y, "name", None) or "y") if isinstance(y, pd.Series) else "y"
        if name in cohort.covariates:
            raise ValueError(f"The response and a covariate are both called {name!r}. Rename or drop one of them.")
        columns[name] = as_vector(cohort, y, "y")
        cohort = replace(cohort, response=name)
    return replace(cohort, phenotypes=replacing(cohort.phenotypes, pd.DataFrame(columns)))
