"""Many traits in one call, against fits of each alone."""

import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import ConvergenceWarning
from support import assert_as_alone, assert_optimal, count_rounds, genotypes, many_traits, with_room

from fsqrppa_dask import CalibratedQuantiles, ConformalInterval, DaskFSQR, convert, fit_traits, load_model, write_store
from fsqrppa_dask.engine.columns import OwnColumns
from fsqrppa_dask.engine.local import LocalEngine
from fsqrppa_dask.methods import levels

pytestmark = pytest.mark.filterwarnings("ignore:.*At tau", "ignore:.*too small for a 95% interval")
QUICK = DaskFSQR(alpha=0.05)


@pytest.fixture
def data(rng):
    calls, _, _ = genotypes(rng, 400, 120)
    return calls, many_traits(rng, calls, 4)


@pytest.fixture
def fitted_names(monkeypatch):
    names, finish = [], levels.LevelsTask.finish
    monkeypatch.setattr(
        levels.LevelsTask, "finish", lambda task, fit: names.append(task.trait.name) or finish(task, fit)
    )
    return names


@pytest.mark.parametrize(
    ("estimator", "arguments"),
    [
        (DaskFSQR([0.25, 0.75], n_alphas=10), {"validation": 0.25}),
        (DaskFSQR(n_alphas=10), {"folds": np.arange(400) % 3}),
        (ConformalInterval(DaskFSQR(alpha=0.03), 0.6, 0.3), {"sample_weight": 1.0 + np.arange(400) % 3}),
        (CalibratedQuantiles(DaskFSQR(n_folds=3, n_alphas=10)), {}),
    ],
    ids=["levels", "folds", "interval", "distribution"],
)
def test_disjoint_rows_and_a_trait_measured_in_a_tenth(estimator, arguments, data):
    calls, Y = data
    Y.loc[200:, "t0"] = Y.loc[:199, "t1"] = Y.loc[np.arange(400) % 10 > 0, "t2"] = np.nan
    assert_as_alone(fit_traits(estimator, calls, Y, **arguments), estimator, calls, Y, **arguments)


def test_each_model_is_the_optimum_on_its_own_rows(data, rng):
    (calls, Y), covariates = data, rng.normal(size=(400, 2))
    X = np.where(calls < 0, np.nan, calls / 2)
    for name, model in fit_traits(QUICK, X, Y, covariates=covariates).items():
        rows = Y[name].notna().to_numpy()
        assert_optimal(model, X[rows], Y[name][rows].to_numpy(), covariates[rows])


def test_x_is_read_once_and_passes_are_shared_also_in_batches(data, tmp_path, monkeypatch):
    store, rounds, reads = write_store(tmp_path / "x.zarr", data[0], n_blocks=6), count_rounds(monkeypatch), []
    read = OwnColumns.read
    monkeypatch.setattr(OwnColumns, "read", lambda own, piece: reads.append(piece.start) or read(own, piece))
    fit_traits(QUICK, store, data[1])
    assert (len(reads), rounds.count("Measure")) == (6, 1)
    monkeypatch.setattr(LocalEngine, "room", lambda _: 0)
    models = fit_traits(QUICK, store, data[1])
    assert (len(reads), rounds.count("Measure")) == (12, 5)
    assert_as_alone(models, QUICK, store, data[1])


def test_streamed_blocks(data, tmp_path, monkeypatch):
    store = write_store(tmp_path / "x.zarr", data[0], n_blocks=6)
    with monkeypatch.context() as patch:
        with_room(patch, 1, 60)
        models = fit_traits(QUICK, store, data[1])
    assert_as_alone(models, QUICK, store, data[1])


def test_bad_traits_are_named_before_x_is_read_and_the_others_finish(data, monkeypatch):
    calls, Y = data
    few, words = np.where(np.arange(400) < 7, np.arange(400), np.nan), ["low", "high"] * 200
    bad = Y.assign(flat=2.0, words=words, empty=np.nan, few=few, endless=np.r_[np.inf, Y["t0"][1:]])
    rounds, before = count_rounds(monkeypatch), []
    with warnings.catch_warnings(action="always"):
        warnings.showwarning = lambda message, *_: before.append(str(message)) if not rounds else None
        models = fit_traits(QUICK, calls, bad)
    reasons = {"flat": "constant", "words": "text", "empty": "empty", "few": "too few rows", "endless": "infinite"}
    assert (list(models), list(models.failed)) == (list(Y), list(reasons))
    for name, reason in reasons.items():
        assert reason in models.failed[name]
        assert any(repr(name) in message and reason in message for message in before)
    assert models.summary()["status"].tolist() == ["fitted"] * 4 + ["failed"] * 5
    with pytest.raises(KeyError, match="constant"):
        models["flat"]


def test_a_trait_that_fails_midway_frees_its_memory_and_stops_no_other(data, monkeypatch):
    record, close, kept = levels.record, LocalEngine.close, []
    monkeypatch.setattr(levels, "record", lambda fit, *rest: 1 / 0 if fit.trait.name == "t1" else record(fit, *rest))
    monkeypatch.setattr(LocalEngine, "close", lambda engine: [kept.extend(engine._worker.designs), close(engine)])
    with pytest.warns(UserWarning, match="'t1': Not fitted. ZeroDivisionError"):
        models = fit_traits(QUICK, *data)
    assert (list(models), list(models.failed), kept) == (["t0", "t2", "t3"], ["t1"], [])


@pytest.mark.parametrize(
    ("estimator", "arguments", "message"),
    [
        (DaskFSQR(tau=2), {}, "tau"),
        (QUICK, {"covariates": np.ones(3)}, "Inconsistent numbers"),
        (CalibratedQuantiles(), {"validation": 0.2}, "makes its own splits"),
        (DaskFSQR(random_state=None), {"out": "models"}, "Give a number as random_state"),
    ],
)
def test_a_fault_of_the_other_arguments_is_an_error(estimator, arguments, message, data):
    with pytest.raises(ValueError, match=message):
        fit_traits(estimator, *data, **arguments)


def test_names_patterns_and_frames_with_ids(data, tmp_path):
    calls, Y = data
    ids = pd.Index([f"s{i}" for i in range(400)], name="IID")
    table = Y.set_axis(["ldl", "protein_1", "protein_2", "protein_[3]"], axis=1).assign(age=np.arange(400.0), w=1.0)
    source = write_store(tmp_path / "g.zarr", pd.DataFrame(calls, ids).add_prefix("rs"))
    store = convert(source, tmp_path / "x.zarr", pheno=table.set_axis(ids), covariates=["age"])
    assert list(fit_traits(QUICK, store, sample_weight="w")) == list(table)[:4]
    models = fit_traits(QUICK, store, ["protein_[3]", "protein_*"])
    assert list(models) == ["protein_[3]", "protein_1", "protein_2"]
    shuffled = fit_traits(QUICK, store, table[["protein_1"]].set_axis(ids)[::-1])
    np.testing.assert_allclose(shuffled["protein_1"].coef_, models["protein_1"].coef_, atol=1e-9)
    with pytest.raises(ValueError, match="no phenotype column 'hdl'. Did you mean 'ldl'"):
        fit_traits(QUICK, store, ["ldl", "hdl"])


def test_a_warning_common_to_many_traits_is_given_once_and_each_keeps_its_own(data):
    with pytest.warns(UserWarning, match=r"4 traits \('t0', .* lie beyond the quantile") as caught:
        summary = fit_traits(DaskFSQR(0.995, alpha=0.05), *data).summary()
    assert len(caught) == 1
    assert all(f"of the {row.rows} training rows" in row.warnings for row in summary.itertuples())
    assert summary["rows"].tolist() == data[1].count().tolist()


@pytest.mark.parametrize("estimator", [CalibratedQuantiles(ridge=False), DaskFSQR([0.1, 0.9], n_folds=5, n_alphas=15)])
def test_the_left_out_gain_is_that_on_new_people(estimator, rng):
    calls, _, _ = genotypes(rng, 6000, 60)
    Y = many_traits(rng, calls, 1).assign(noise=rng.standard_t(4, 6000))
    models = fit_traits(estimator, calls[:1500], Y[:1500])
    for name, gain in models.summary()["gain"].items():
        assert gain == pytest.approx(models[name].evaluate(calls[1500:], Y[name][1500:].to_numpy())["gain"], abs=0.04)


def test_any_name_survives_a_folder(data, tmp_path):
    calls, Y = data
    names = ["../up", "a/b.c", "=1+1", "LDL", "ldl", "con", "é\t\n" * 200, ".", "summary"]
    Y = pd.DataFrame({name: Y.iloc[:, k % 4] + k for k, name in enumerate(names)})
    models = fit_traits(QUICK, calls, Y)
    models.save(tmp_path / "models")
    assert len({path.name.lower() for path in tmp_path.rglob("*.fsqr")}) == len(names)
    assert [path.name for path in tmp_path.iterdir()] == ["models"]
    assert "\n'=1+1\t" in (tmp_path / "models/summary.tsv").read_text()
    loaded = load_model(tmp_path / "models")
    pd.testing.assert_frame_equal(loaded.summary(), models.summary())
    for name in names:
        np.testing.assert_array_equal(loaded[name].predict(calls), models[name].predict(calls))


def test_after_a_stop_only_the_rest_is_fitted_and_then_only_new_traits(data, tmp_path, monkeypatch, fitted_names):
    (calls, Y), out = data, tmp_path / "models"
    estimator = DaskFSQR(alpha=0.05, checkpoint=tmp_path / "state")
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        patch.setattr(LocalEngine, "room", lambda _: 0)
        run = LocalEngine.run

        def stopping(engine, requests):
            if len(fitted_names) == 2 and type(requests[0]).__name__ == "Apply":
                raise KeyboardInterrupt
            return run(engine, requests)

        patch.setattr(LocalEngine, "run", stopping)
        fit_traits(estimator, calls, Y[["t0", "t1", "t2"]], out=out)
    assert load_model(out).summary()["status"].tolist() == ["fitted", "waiting", "waiting"]
    assert len(list(tmp_path.glob("state/t1-*/latest.zip"))) == 1
    fit_traits(estimator, calls, Y[["t0", "t1", "t2"]], out=out)
    models = fit_traits(estimator, calls, Y, out=out)
    assert fitted_names == ["t0", "t1", "t1", "t2", "t3"]
    assert not list((tmp_path / "state").iterdir())
    assert_as_alone(models, QUICK, calls, Y)


def test_a_folder_of_other_data_or_settings_is_refused_and_kept(data, tmp_path):
    (calls, Y), out = data, tmp_path / "models"
    fit_traits(QUICK, calls, Y, out=out)
    before = {path: path.read_bytes() for path in out.iterdir()}
    for arguments, difference in (
        ((DaskFSQR(alpha=0.04), calls, Y), "alpha"),
        ((QUICK, calls, Y.assign(t2=Y["t2"] * 2)), "y"),
        ((QUICK, calls, Y.assign(t2=1.0)), "values"),
        ((QUICK, calls[::-1], Y), r"X \(its values\)"),
    ):
        with pytest.raises(ValueError, match=f"differs from this one in: {difference}"):
            fit_traits(*arguments, out=out)
    assert before == {path: path.read_bytes() for path in out.iterdir()}
    with pytest.raises(FileExistsError, match="holds other files"):
        fit_traits(QUICK, calls, Y, out=tmp_path)


def test_a_model_that_did_not_converge_is_fitted_again(data, tmp_path):
    with pytest.warns(ConvergenceWarning, match="4 traits"):
        models = fit_traits(DaskFSQR(alpha=0.01, max_iter=2), *data, out=tmp_path / "models")
    assert set(models.summary()["status"]) == {"not converged"}
    assert set(fit_traits(DaskFSQR(alpha=0.01), *data, out=tmp_path / "models").summary()["status"]) == {"fitted"}


def test_memory_is_flat_in_the_number_of_traits(rng, tmp_path):
    calls, peaks = genotypes(rng, 300, 6000)[0], []
    for count in 8, 8, 40:
        Y = many_traits(rng, calls, count)
        tracemalloc.start()
        fit_traits(DaskFSQR(alpha=0.12), calls, Y, out=tmp_path / str(len(peaks)))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.3 * peaks[1]
