"""Rows are paired by one rule, whichever library holds them."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    cross_val_score,
    learning_curve,
    permutation_test_score,
    train_test_split,
)
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from support import regression

from fsqrppa_dask import DaskFSQR
from fsqrppa_dask.data.aligning import as_covariates, as_labels, as_mask, as_vector
from fsqrppa_dask.data.groups import factors_by_feature
from fsqrppa_dask.opening.inputs import as_cohort

IDS = [f"s{i}" for i in range(60)]
MODEL = DaskFSQR(alpha=0.03, n_threads=1)


@pytest.fixture
def data(rng):
    X, y = regression(rng, 60, 5)
    return pd.DataFrame(X, IDS, list("abcde")), pd.Series(y, IDS, name="y")


TABLES = {
    "pandas": lambda frame: frame,
    "a column of IDs": lambda frame: frame.reset_index(names="IID"),
    "pandas on Arrow": lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
    "Dask": lambda frame: dd.from_pandas(frame, 3, sort=False),
    "Dask with a column of IDs": lambda frame: dd.from_pandas(frame.reset_index(names="IID"), 3),
    "Arrow": pa.Table.from_pandas,
    "an Arrow batch": lambda frame: pa.record_batch(frame.reset_index(names="IID").to_dict("list")),
    "xarray": lambda frame: xr.DataArray(frame, dims=("sample", "feature")),
    "xarray transposed": lambda frame: xr.DataArray(frame.T, dims=("feature", "sample")),
}
VECTORS = {
    "pandas": lambda series: series,
    "Dask": lambda series: dd.from_pandas(series, 3, sort=False),
    "xarray": xr.DataArray,
    "xarray with sample_id": lambda series: xr.DataArray(
        series.to_numpy(), {"sample_id": ("dim_0", series.index)}, "dim_0"
    ),
}


@pytest.mark.parametrize("kind", TABLES)
def test_tables_keep_their_labels(kind, data):
    X, y = data
    model, turned = DaskFSQR(alpha=0.03).fit(X, y), TABLES[kind](X.iloc[::-1, ::-1])
    np.testing.assert_allclose(model.predict(turned), model.predict(X)[::-1])
    np.testing.assert_array_equal(as_vector(as_cohort(turned), y, "y"), y[::-1])
    np.testing.assert_array_equal(as_covariates(as_cohort(X), turned)[list("abcde")], X)


@pytest.mark.parametrize("kind", VECTORS)
def test_vectors_are_joined_by_id(kind, data):
    (X, y), cohort = data, as_cohort(data[0])
    shuffled = y.sample(frac=1, random_state=0)
    np.testing.assert_array_equal(as_vector(cohort, VECTORS[kind](shuffled), "y"), y)
    np.testing.assert_array_equal(as_mask(cohort, VECTORS[kind](shuffled[shuffled > 0] > 0), "rows"), y > 0)
    assert as_labels(cohort, VECTORS[kind](shuffled.index.to_series()), "folds").tolist() == X.index.tolist()


def test_other_containers(data):
    (X, y), cohort = data, as_cohort(data[0])
    assert list(as_covariates(cohort, xr.Dataset(X[::-1]))["b"]) == list(X["b"])
    assert list(as_vector(cohort, pa.table({"IID": IDS[::-1], "y": y.to_numpy()[::-1]}), "y")) == list(y)
    assert as_labels(cohort, pa.chunked_array([IDS[:7], IDS[7:]]), "folds").tolist() == IDS
    assert list(factors_by_feature(cohort, xr.DataArray([3, 2], {"feature": ["e", "a"]}))) == [2, 1, 1, 1, 3]


def test_row_numbers_that_do_not_follow_the_rows_are_no_labels(data):
    X, y = (values.set_axis(range(100, 160)) for values in data)
    order = np.arange(60)[::-1]
    moved = as_cohort(pa.Table.from_pandas(X).take(order))
    np.testing.assert_array_equal(as_vector(moved, y.iloc[order], "y"), y.iloc[order])
    restarting = dd.from_pandas(y, 3).reset_index(drop=True)
    np.testing.assert_array_equal(as_vector(as_cohort(X), restarting, "y"), y)


def test_arrow_categories_with_a_gap(data):
    site = pa.array(["a", None, "b"] * 20).dictionary_encode()
    for given in pa.table({"site": site}), pd.DataFrame({"site": pd.arrays.ArrowExtensionArray(site)}):
        column = as_covariates(as_cohort(data[0]), given)["site"]
        assert (column.cat.categories.tolist(), column.isna().sum()) == (["a", "b"], 20)


TOOLS = {
    "cross-validation": lambda X, y: cross_val_score(MODEL, X, y, cv=3),
    "search": lambda X, y: GridSearchCV(MODEL, {"alpha": [0.03, 0.3]}, cv=2).fit(X, y).best_estimator_.coef_,
    "pipeline": lambda X, y: cross_val_score(
        make_pipeline(StandardScaler().set_output(transform="pandas"), MODEL), X, y, cv=2
    ),
    "learning curve": lambda X, y: learning_curve(MODEL, X, y, train_sizes=[25], cv=2, shuffle=True, random_state=0)[2],
    "permutations": lambda X, y: permutation_test_score(MODEL, X, y, cv=2, n_permutations=2)[1],
    "permutations in groups": lambda X, y: permutation_test_score(
        MODEL, X, y, groups=np.arange(len(y)) % 4, cv=GroupKFold(2), n_permutations=2
    )[1],
}


@pytest.mark.parametrize("tool", TOOLS)
@pytest.mark.parametrize("labels", [IDS, range(60)])
def test_scikit_learn_gives_what_it_does_on_arrays(tool, labels, data):
    X, _, y, _ = train_test_split(*(values.set_axis(labels) for values in data), test_size=6, random_state=0)
    np.testing.assert_allclose(TOOLS[tool](X, y), TOOLS[tool](X.to_numpy(), y.to_numpy()), atol=1e-9)


@pytest.mark.parametrize("rebuilt", [0, 1])
def test_row_numbers_left_by_a_split_go_by_position(rebuilt, data):
    pair = train_test_split(*(values.reset_index(drop=True) for values in data), random_state=0)[::2]
    pair[rebuilt] = pair[rebuilt].reset_index(drop=True)
    with pytest.warns(UserWarning, match="paired by position"):
        scores = cross_val_score(MODEL, *pair, cv=3)
    np.testing.assert_allclose(scores, cross_val_score(MODEL, *(values.to_numpy() for values in pair), cv=3))


def test_numbers_serve_as_ids(data):
    X, y = (values.set_axis(np.arange(1000, 1060)) for values in data)
    np.testing.assert_array_equal(as_vector(as_cohort(X), y.sort_values(), "y"), y)
    np.testing.assert_array_equal(as_vector(as_cohort(X[:40]), y.sort_values(), "y"), y[:40])


def test_a_doubtful_join_is_reported(data):
    X, y = data
    with pytest.warns(UserWarning, match="paired by ID"):
        np.testing.assert_array_equal(as_vector(as_cohort(X[:50]), y[10:], "y"), np.r_[[np.nan] * 10, y[10:50]])
    X, y = X.reset_index(drop=True)[::-1], y.reset_index(drop=True)
    with pytest.warns(UserWarning, match="paired by ID"):
        np.testing.assert_array_equal(as_vector(as_cohort(X), y.sort_values(), "y"), y[::-1])
