"""What a release promises: its names and signatures, and that its files keep opening."""

import inspect
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import public_callables

import fsqrppa_dask
from fsqrppa_dask import (
    CalibratedQuantiles,
    DaskFSQR,
    fit_traits,
    load_model,
    plots,
    quantile_scan,
    read_scan,
    scan_traits,
)
from fsqrppa_dask.cli.arguments import build_parser
from fsqrppa_dask.fitting import checkpoint
from fsqrppa_dask.formats import store
from fsqrppa_dask.models import files as model_file

FIXTURES = Path(__file__).parent / "fixtures"
VERSIONS = pytest.mark.parametrize("folder", sorted(FIXTURES.glob("v*")), ids=lambda path: path.name)


def public_interface():
    """A line for each public callable and each command."""
    for name, thing in sorted(public_callables().items()):
        bare = [p.replace(annotation=p.empty) for p in inspect.signature(thing).parameters.values()]
        yield f"{name}{inspect.Signature(bare)}"
    for name, command in sorted(build_parser()._subparsers._group_actions[0].choices.items()):
        yield " ".join([f"fsqr {name}", *(word for a in command._actions for word in a.option_strings or [a.metavar])])


def test_public_names_and_signatures():
    """Lines of the file may gain optional arguments; none may lose or change one."""
    assert list(public_interface()) == (FIXTURES / "interface.txt").read_text().splitlines()


def test_the_api_reference_names_everything():
    reference = (Path(__file__).parents[1] / "docs/api.md").read_text()
    names = [*set(fsqrppa_dask.__all__) - {"__version__"}, *plots.__all__]
    assert [name for name in names if f"`{name}" not in reference] == []


def test_every_format_version_has_a_fixture():
    newest = max(module.FORMAT_VERSION for module in (store, model_file, checkpoint))
    assert all((FIXTURES / f"v{version}").is_dir() for version in range(1, newest + 1))


def expected(folder):
    return json.loads((folder / "expected.json").read_text())


@VERSIONS
def test_stores_open_whole(folder):
    cohort, then = store.open_zarr(folder / "store.zarr"), expected(folder)
    calls = np.array(then["calls"])
    np.testing.assert_array_equal(cohort.matrix.read(0, 8), calls)
    np.testing.assert_array_equal(cohort.phenotype(cohort.response), then["y"])
    assert (cohort.covariates, cohort.phenotype("site").tolist()) == (("site",), then["site"])
    assert (cohort.samples.iloc[7].tolist(), cohort.features.iloc[2].tolist()) == (
        ["s7", "s7"],
        ["rs2", "1", 300, "A", "G"],
    )
    floats = store.open_zarr(folder / "floats.zarr").matrix.read(0, 8)
    np.testing.assert_array_equal(floats, np.where(calls < 0, np.nan, calls / 4))


@VERSIONS
def test_models_predict_as_they_did(folder):
    model, interval = load_model(folder / "model.fsqr"), load_model(folder / "interval.fsqr")
    np.testing.assert_allclose(model.predict(folder / "store.zarr"), expected(folder)["predictions"])
    np.testing.assert_array_equal(model.path_.objective, expected(folder)["objective"])
    np.testing.assert_allclose(interval.predict_interval(folder / "store.zarr"), expected(folder)["intervals"])


@pytest.mark.parametrize("folder", [FIXTURES / "v2", FIXTURES / "v3"], ids=lambda path: path.name)
def test_shared_models_and_distributions_predict_as_they_did(folder):
    then = expected(folder)
    shared, distribution = load_model(folder / "shared.fsqr"), load_model(folder / "distribution.fsqr")
    np.testing.assert_allclose(shared.predict(folder / "store.zarr"), then["shared"])
    np.testing.assert_allclose(distribution.predict_interval(folder / "store.zarr"), then["distribution"])


@pytest.mark.parametrize(("name", "scale"), [("ranked", "rank"), ("recalibrated", "identity")])
def test_distributions_of_the_third_format_predict_as_they_did(name, scale):
    folder = FIXTURES / "v3"
    model = load_model(folder / f"{name}.fsqr")
    assert model.scale_ == scale
    np.testing.assert_allclose(model.predict_interval(folder / "store.zarr"), expected(folder)[name])


def test_a_folder_of_the_first_format_opens_whole_and_resumes(tmp_path):
    folder, then = FIXTURES / "v3", expected(FIXTURES / "v3")
    models = load_model(folder / "traits")
    assert list(models.failed) == ["flat"]
    assert models.summary()["rows"].dropna().to_dict() == dict.fromkeys(then["traits"], 60)
    for name, predictions in then["traits"].items():
        np.testing.assert_allclose(models[name].predict(folder / "store.zarr"), predictions)
    out = shutil.copytree(folder / "traits", tmp_path / "traits")
    written = (out / "ldl.fsqr").stat().st_mtime_ns
    fit_traits(DaskFSQR(alpha=0.02), folder / "store.zarr", pd.DataFrame({"ldl": then["y"]}), out=out)
    assert (out / "ldl.fsqr").stat().st_mtime_ns == written


def test_dosages_scores_for_relatives_and_scans_of_their_first_formats(tmp_path, caplog):
    folder = FIXTURES / "v3"
    dosages, options = folder / "dosages.zarr", {"tau": 0.5, "loco": folder / "step1.loco"}
    np.testing.assert_allclose(
        store.open_zarr(dosages).matrix.read(0, 40) * 127, expected(folder)["dosages"], atol=1e-4
    )
    then = read_scan(folder / "scans/ldl.tsv")
    np.testing.assert_allclose(quantile_scan(dosages, **options)["z_0.5"], then["z_0.5"], atol=1e-4)
    for name, said in ("scans", "already"), ("stopped", "Resuming"):
        caplog.clear()
        with caplog.at_level("INFO", "fsqrppa_dask"):
            files = scan_traits(dosages, out=shutil.copytree(folder / name, tmp_path / name), **options)
        assert said in caplog.text
        assert files.summary()["tested"].tolist() == [40]
        np.testing.assert_allclose(read_scan(files["ldl"])["z_0.5"], then["z_0.5"], atol=1e-4)


@VERSIONS
@pytest.mark.filterwarnings("ignore:At tau")
def test_checkpoints_resume(folder, tmp_path, caplog):
    state = shutil.copytree(folder / "checkpoint", tmp_path / "state")
    with caplog.at_level("DEBUG", "fsqrppa_dask"):
        model = DaskFSQR(**expected(folder)["params"], checkpoint=state).fit(folder / "store.zarr")
    assert 0 < caplog.text.count("iterations") < model.path_.objective.size
    np.testing.assert_allclose(model.path_.objective, expected(folder)["objective"], rtol=1e-4)


@pytest.mark.filterwarnings("ignore:At tau")
def test_a_first_format_checkpoint_is_checked_against_its_validation_rows(tmp_path, caplog):
    then, held = expected(FIXTURES / "v1"), np.arange(60) >= 40
    calls, y = np.array(then["calls"], np.int8), np.array(then["y"])

    def resume(name, X, **arguments):
        state = shutil.copytree(FIXTURES / "v1" / name, tmp_path / str(len(list(tmp_path.iterdir()))))
        caplog.clear()
        with caplog.at_level("DEBUG", "fsqrppa_dask"):
            return DaskFSQR(**then["params"], checkpoint=state).fit(X, y, **arguments)

    resumed = resume("validation_checkpoint", calls, validation=held)
    assert "iterations" not in caplog.text
    np.testing.assert_allclose(
        resumed.coef_, DaskFSQR(**then["params"]).fit(calls, y, validation=held).coef_, atol=1e-9
    )
    with pytest.raises(ValueError, match="its values in the validation rows"):
        resume("validation_checkpoint", np.r_[calls[:40], calls[:39:-1]], validation=held)
    resumed = resume("weighted_checkpoint", calls, sample_weight=1 + held)
    assert "begins again" in caplog.text
    fresh = DaskFSQR(**then["params"]).fit(calls, y, sample_weight=1 + held)
    np.testing.assert_allclose(resumed.path_.score, fresh.path_.score)


@pytest.mark.filterwarnings("ignore:.*too small for a 95% interval")
def test_a_distribution_in_the_second_format_resumes_by_the_places_of_its_paths(tmp_path, caplog):
    """It was stopped in the spread, after the lasso and the ridge of the location."""

    def fit(**where):
        caplog.clear()
        with caplog.at_level("DEBUG", "fsqrppa_dask"):
            model = CalibratedQuantiles(DaskFSQR(n_folds=2, n_alphas=12, **where)).fit(FIXTURES / "v2/store.zarr")
        return model.components_, caplog.text.count("tau 0.0359"), caplog.text.count("iterations")

    fresh, _, n_fresh = fit()
    resumed, of_location, n_resumed = fit(
        checkpoint=shutil.copytree(FIXTURES / "v2/distribution_checkpoint", tmp_path / "c")
    )
    assert 0 == of_location < n_resumed < n_fresh
    np.testing.assert_allclose(resumed[["alpha", "weight"]], fresh[["alpha", "weight"]], rtol=0.02, atol=1e-3)
