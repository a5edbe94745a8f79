"""The scikit-learn contract, input types, and errors."""

import io
import os
import pickle
import subprocess
import sys

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr
import zarr
from sklearn.metrics import d2_pinball_score
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks
from support import assert_optimal, genotypes, impute, regression

from fsqrppa_dask import DaskFSQR, load_model, write_store


def expected_failures(estimator):
    reason = "Selection depends on the ratios of weights alone, so it cannot take them for counts of rows."
    names = [f"check_sample_weight_equivalence_on_{kind}_data" for kind in ("dense", "sparse")]
    return dict.fromkeys(names if estimator.alpha is None else [], reason)


@pytest.mark.filterwarnings("ignore:At tau")
@parametrize_with_checks([DaskFSQR(), DaskFSQR(0.3, alpha=0.01)], expected_failed_checks=expected_failures)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


def test_pipeline_and_grid_search(rng):
    X, y = regression(rng)
    search = GridSearchCV(make_pipeline(StandardScaler(), DaskFSQR(0.8)), {"daskfsqr__alpha": [0.03, 5.0]}, cv=3).fit(
        X, y
    )
    assert search.best_params_ == {"daskfsqr__alpha": 0.03}
    assert search.score(X, y) == pytest.approx(d2_pinball_score(y, search.predict(X), alpha=0.8))
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(search)).predict(X), search.predict(X))


def foreign_zarr(path, values, chunks, zarr_format=3):
    zarr.create_array(path, data=values, chunks=chunks, zarr_format=zarr_format, fill_value=0)
    return path


def foreign_group(path, values):
    xr.Dataset({"dosage": (("person", "marker"), values)}).to_zarr(path, consolidated=False)
    return path


FORMS = {
    "C order": lambda X, _: X,
    "F order": lambda X, _: np.asfortranarray(X),
    "strided": lambda X, _: np.repeat(X, 2, axis=1)[:, ::2],
    "float32": lambda X, _: X.astype(np.float32),
    "float16": lambda X, _: X.astype(np.float16),
    "big-endian": lambda X, _: X.astype(">f8"),
    "masked": lambda X, _: np.ma.array(np.nan_to_num(X), mask=np.isnan(X)),
    "lists": lambda X, _: X.tolist(),
    "pandas": lambda X, _: pd.DataFrame(X).add_prefix("x"),
    "nullable pandas": lambda X, _: pd.DataFrame(X).astype("Float64"),
    "csr": lambda X, _: sp.csr_matrix(X),
    "coo": lambda X, _: sp.coo_array(X),
    "dask": lambda X, _: da.from_array(X, chunks=(70, 13)),
    "xarray": lambda X, _: xr.DataArray(X.T, dims=("feature", "sample")),
    "store": lambda X, path: write_store(path, X, n_blocks=7),
    "opened store": lambda X, path: xr.open_zarr(write_store(path, X)),
    "zarr by rows": lambda X, path: foreign_zarr(path, X, (16, 90)),
    "zarr 2 in tiles": lambda X, path: str(foreign_zarr(path, X, (64, 7), 2)),
    "zarr object": lambda X, path: zarr.open(foreign_zarr(path, X, (200, 20))),
    "zarr in memory": lambda X, _: zarr.array(X),
    "zarr group": lambda X, path: foreign_group(path, X),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("solver", ["auto", "ppa"])
def test_every_input_type(form, solver, rng, tmp_path):
    _, X, y = genotypes(rng)
    X[:, 40:] *= 0.75  # so that some blocks pack into two bits and others do not
    given = FORMS[form](X, tmp_path / "x.zarr")
    model = DaskFSQR(0.7, alpha=0.03, solver=solver).fit(given, y)
    assert_optimal(model, X, y)
    np.testing.assert_allclose(model.predict(given), model.intercept_ + impute(X) @ model.coef_, atol=1e-10)


@pytest.mark.parametrize("form", ["C order", "pandas", "dask", "store", "opened store", "zarr by rows"])
def test_int8_is_genotypes_with_missing_calls(form, rng, tmp_path):
    calls, X, y = genotypes(rng)
    model = DaskFSQR(alpha=0.03).fit(FORMS[form](calls, tmp_path / "x.zarr"), y)
    assert_optimal(model, X, y)
    one = np.full((1, 90), -1, np.int8)
    if form != "pandas":
        with pytest.warns(UserWarning, match="lack 100% of the model's features"):
            assert model.predict(one)[0] == pytest.approx(model.intercept_ + np.nanmean(X, axis=0) @ model.coef_)


def test_other_integers_are_numbers(rng):
    X, y = regression(rng)
    for values in np.round(X).astype(np.int8), np.sign(np.round(X)).astype(int), X > 0:
        assert_optimal(DaskFSQR(alpha=0.03).fit(values, y), values, y)
    markers = np.sign(np.round(X)).astype(np.int8)
    with pytest.warns(UserWarning, match="coded -1/0/1"):
        model = DaskFSQR(alpha=0.03).fit(markers, y)
    assert_optimal(model, markers, y)
    mixed = np.array([[-1, 2] * 20], np.int8)
    with pytest.warns(UserWarning, match="run from -1 to 2"):
        np.testing.assert_allclose(model.predict(mixed), model.predict(mixed.astype(float)))


@pytest.mark.parametrize("solver", ["auto", "ppa"])
@pytest.mark.parametrize(("n_blocks", "n_threads"), [(1, 1), (3, 2), (7, 5), (500, 3)])
def test_any_number_of_blocks_and_threads(n_blocks, n_threads, solver, rng):
    X, y = regression(rng, 100, 130)
    assert_optimal(DaskFSQR(alpha=0.02, solver=solver, n_blocks=n_blocks, n_threads=n_threads).fit(X, y), X, y)


def test_threads_share_a_large_iteration(rng):
    _, X, y = genotypes(rng, 4000, 3000)
    one, three = (DaskFSQR(alpha=0.005, n_threads=n).fit(X, y).path_ for n in (1, 3))
    assert one.support_size > 1000
    assert three.objective.item() == pytest.approx(one.objective.item(), rel=1e-4)


def test_a_series_is_joined_by_sample_id(rng, tmp_path):
    X, y = regression(rng)
    ids = [f"{i:03}" for i in range(120)]
    store = write_store(tmp_path / "x.zarr", pd.DataFrame(X, index=ids))
    shuffled = pd.concat([pd.Series(y, ids)[10:], pd.Series({"stranger": 1.0})]).sample(frac=1, random_state=0)
    assert_optimal(DaskFSQR(alpha=0.03).fit(store, shuffled), X[10:], y[10:])
    with pytest.raises(ValueError, match=r"No sample ID of y \('x0'.*'000'"):
        DaskFSQR().fit(store, pd.Series(y).add_prefix("x"))
    with pytest.raises(ValueError, match=r"repeat \('001'\)"):
        DaskFSQR().fit(store, pd.Series([1.0, 2.0], ["001", "001"]))


@pytest.mark.parametrize(
    ("params", "message"),
    [
        *[
            ({"tau": tau}, "tau must be strictly between 0 and 1")
            for tau in (0, 1, 90, -0.1, np.nan, [], [0.5, 1], "0.5", None)
        ],
        ({"tau": [0.5, 0.5]}, "repeats"),
        ({"alpha": -1}, "alpha must"),
        ({"alpha": [0.1, np.inf]}, "alpha must"),
        ({"penalty": "l1"}, "penalty must be one of"),
        ({"solver": "admm"}, "solver must be one of"),
        ({"penalty": "scad", "a": 2}, "a must be above 2"),
        ({"penalty": "elasticnet", "l1_ratio": 2}, "l1_ratio must"),
        ({"penalty_factor": [1, 2]}, "2 values but X has 40"),
        ({"selection": "validation"}, "needs rows to hold out"),
        ({"tol": 0}, "tol must"),
        ({"n_blocks": 0}, "n_blocks must"),
        ({"max_iter": 1.5}, "max_iter must"),
        ({"client": "tcp://scheduler"}, "client must"),
    ],
)
def test_bad_parameters(params, message, rng):
    with pytest.raises(ValueError, match=message):
        DaskFSQR(**params).fit(*regression(rng))


@pytest.mark.parametrize("params", [{"l1_ratio": 0.2}, {"a": 4}, {"mu": 1}, {"lla_steps": 2}, {"n_alphas": 5}])
def test_options_that_do_not_apply_warn(params, rng):
    with pytest.warns(UserWarning, match="has no effect"):
        DaskFSQR(alpha=0.1, **params).fit(*regression(rng))


@pytest.mark.parametrize("form", ["C order", "F order", "csr", "dask"])
def test_infinite_features(form, rng):
    X, y = regression(rng, 100, 70)
    model = DaskFSQR(alpha=0.05).fit(X, y)
    X[5, 1] = -np.inf
    with pytest.raises(ValueError, match="Column 1 of X holds an infinite value"):
        DaskFSQR().fit(FORMS[form](X, None), y)
    with pytest.raises(ValueError, match="infinite value in row 5"):
        model.predict(FORMS[form](X, None))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": np.ones(119)}, "X has 120 rows but y has 119"),
        ({"y": np.full(120, np.inf)}, "y holds an infinite value in row 0"),
        ({"y": np.full(120, np.nan)}, "120 with a missing response"),
        ({"y": ["tall"] * 120}, "y must be numeric"),
        ({"y": "height"}, "no phenotype column 'height'"),
        ({"covariates": np.ones((3, 2))}, "X has 120 rows but covariates has 3"),
        ({"covariates": np.full(120, np.inf)}, "infinite"),
        ({"covariates": pd.DataFrame({"id": np.arange(120).astype(str)})}, "looks like an ID"),
        ({"sample_weight": -np.ones(120)}, "negative"),
        ({"sample_weight": np.ones(7)}, "sample_weight has 7"),
        ({"validation": 1.5}, "fraction between 0 and 1"),
        ({"validation": np.arange(120)}, "not row numbers"),
        ({"validation": np.ones(120, bool)}, "leave some"),
    ],
)
def test_bad_data(arguments, message, rng):
    X, y = regression(rng)
    with pytest.raises(ValueError, match=message):
        DaskFSQR().fit(X, **{"y": y, **arguments})


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_progress(rng, monkeypatch, capsys):
    from fsqrppa_dask._runtime import progress_bar

    DaskFSQR().fit(*regression(rng))
    assert capsys.readouterr() == ("", "")
    DaskFSQR(progress=True).fit(*regression(rng))
    shown = capsys.readouterr().err
    assert "reading X" in shown
    assert "0/50" in shown
    monkeypatch.setattr(sys, "stderr", Terminal())
    with progress_bar(None, 3, "long work", "step") as bar:
        assert not sys.stderr.getvalue()
        bar.start_t = bar.last_print_t = bar.start_t - 60
        bar.update()
    assert "1/3 step [01:00 gone, about 02:00 left]" in sys.stderr.getvalue()


def test_import_and_an_array_fit_load_nothing_heavy():
    code = """
import sys, fsqrppa_dask
assert not {"numpy", "numba", "dask"} & set(sys.modules)
fsqrppa_dask.DaskFSQR(alpha=0.1).fit([[1.0], [2.5], [4.0]], [1, 2, 3])
assert not {"distributed", "zarr", "xarray", "matplotlib"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_penalty_factors_go_by_feature_id(rng, tmp_path):
    X, y = regression(rng, 80, 4)
    frame = pd.DataFrame(X, columns=list("abcd"))
    expected = DaskFSQR(alpha=0.1, penalty_factor=[3, 1, 1, 0]).fit(frame, y).coef_
    for factors in {"d": 0, "a": 3}, pd.Series([0, 1, 1, 3], list("dcba")):
        model = DaskFSQR(alpha=0.1, penalty_factor=factors).fit(frame, y)
        np.testing.assert_array_equal(model.coef_, expected)
        model.save(tmp_path / "m")
        np.testing.assert_array_equal(load_model(tmp_path / "m").fit(frame, y).coef_, expected)
    with pytest.raises(ValueError, match="X has no feature IDs"):
        DaskFSQR(penalty_factor={"a": 3}).fit(X, y)
    with pytest.raises(ValueError, match="gives 'a' the values '1', '2'"):
        DaskFSQR(penalty_factor=pd.Series([1, 2], ["a", "a"])).fit(frame, y)


def test_warnings_point_to_the_callers_line(rng):
    with pytest.warns(UserWarning, match="no effect|edge of the grid") as raised:
        DaskFSQR(alpha=[1, 2], a=5, selection="cv").fit(*regression(rng))
    assert [warning.filename for warning in raised] == [__file__] * 2


def test_the_threads_setting_needs_no_earlier_import_of_dask():
    script = "from fsqrppa_dask._runtime import usable_cores; print(usable_cores())"
    environment = os.environ | {"DASK_FSQR__THREADS": "7"}
    assert subprocess.check_output([sys.executable, "-c", script], env=environment, text=True) == "7\n"


def test_row_numbers_are_not_taken_for_sample_ids(rng, tmp_path):
    X, y = regression(rng, 50, 4)
    store = write_store(tmp_path / "x.zarr", pd.DataFrame(X, np.arange(1, 51)))
    for reordered in pd.Series(y).sort_values(), pd.Series(y)[5:]:
        with pytest.raises(ValueError, match="may hold row numbers or sample IDs"):
            DaskFSQR(alpha=0.1).fit(store, reordered)
    by_id = pd.Series(y, pd.Index(np.arange(1, 51), name="IID"))[:40].sort_values()
    assert_optimal(DaskFSQR(alpha=0.1).fit(store, by_id), X[:40], y[:40])


def test_blas_is_held_whichever_thread_begins_or_ends_a_fit():
    code = """
from concurrent.futures import ThreadPoolExecutor
import threadpoolctl
from fsqrppa_dask.engine.threads import Threads
counts = lambda: {found["num_threads"] for found in threadpoolctl.threadpool_info() if found["user_api"] == "blas"}
Threads(1).close()
before = counts()
for pool in ThreadPoolExecutor(1), ThreadPoolExecutor(1):
    threads = pool.submit(Threads, 1).result()
    assert counts() == {1}
    threads.close()
    assert counts() == before
"""
    subprocess.run([sys.executable, "-c", code], check=True, env=os.environ | {"OPENBLAS_NUM_THREADS": "2"})
