"""A distribution in another cohort."""

import numpy as np
import pandas as pd
import pytest
from support import write_bed

from fsqrppa_dask import CalibratedQuantiles, DaskFSQR, load_model, read_score
from fsqrppa_dask.cli.main import main


def people(rng, n, noise="normal"):
    X, frame = rng.binomial(2, 0.3, (n, 30)).astype(np.int8), pd.DataFrame({"site": rng.choice(["a", "b"], n)})
    return X, X[:, :6].sum(axis=1) * 0.6 + (frame["site"] == "b").to_numpy() + getattr(rng, noise)(size=n), frame


def fitted(rng, change=lambda y: y, **options):
    X, y, frame = people(rng, 1500)
    return CalibratedQuantiles(DaskFSQR(n_folds=3, n_alphas=8), **options).fit(X, change(y), covariates=frame)


@pytest.mark.parametrize(
    ("then", "now", "noise"),
    [
        (lambda y: y, lambda y: 3 + 1.6 * y, "normal"),
        (lambda y: y, lambda y: 40 * y, "lognormal"),
        (lambda y: np.exp(y / 2), lambda y: 5 * np.exp(y / 1.5), "normal"),
        (lambda y: np.maximum(y, 2), lambda y: np.maximum(2 * y, 3), "normal"),
    ],
    ids=["shifted", "other shape", "log", "floor"],
)
def test_300_people_restore_the_coverage(then, now, noise, rng):
    model, (X, y, frame), errors = fitted(rng, then), people(rng, 5000, noise), []
    for _ in range(6):
        few, values, theirs = people(rng, 300, noise)
        result = model.recalibrate(few, now(values), covariates=theirs).evaluate(X, now(y), covariates=frame)
        errors.append([result[name] - result.get(f"expected_{name}", 0.1) for name in ("below", "above")])
        assert result["gain"] > 0.08
    assert np.abs(np.mean(errors, axis=0)).max() < 0.025
    assert model.evaluate(X, now(y), covariates=frame)["coverage"] < 0.6


def test_few_people_move_only_what_they_support(rng):
    model, (X, y, frame) = fitted(rng), people(rng, 60)
    with pytest.raises(ValueError, match="needs 10 people"):
        model.recalibrate(X[:9], y[:9], covariates=frame[:9])
    with pytest.warns(UserWarning, match="only the centre"):
        local = model.recalibrate(X[:20], y[:20] + 5, covariates=frame[:20])
    np.testing.assert_allclose(np.diff(local.predict_interval(X, frame)), np.diff(model.predict_interval(X, frame)))
    assert (local.predict(X, frame) - model.predict(X, frame)).mean() == pytest.approx(5, abs=0.7)
    with pytest.warns(UserWarning, match="still that of training, and so are the differences by site"):
        assert model.recalibrate(X, y, covariates=frame, by="site").by is None
    pd.testing.assert_frame_equal(local.selected_features(), model.selected_features())


def test_a_new_site_and_new_subgroups(rng):
    model, (X, y, frame) = fitted(rng, by="site"), people(rng, 4000)
    frame = frame.assign(site="clinic", sex=rng.choice(["f", "m"], 4000))
    y = y + 2 * (frame["sex"] == "m").to_numpy() * rng.normal(size=4000)
    local = model.recalibrate(X[:1500], y[:1500], covariates=frame[:1500], by="sex")
    result = local.evaluate(X[1500:], y[1500:], covariates=frame[1500:].reset_index(drop=True), by="sex")
    np.testing.assert_allclose(result["coverage"], 0.8, atol=0.045)
    with pytest.warns(UserWarning, match="used in training, selection or calibration"):
        local.evaluate(X[:1500], y[:1500], covariates=frame[:1500])


def test_censored_values_count_as_limits(rng):
    model, (X, y, frame) = fitted(rng), people(rng, 500)
    local = model.recalibrate(X, 2 * np.minimum(y, 3.5), covariates=frame, censored=y > 3.5)
    X, y, frame = people(rng, 4000)
    assert local.evaluate(X, 2 * y, covariates=frame)["coverage"] == pytest.approx(0.8, abs=0.05)


def test_the_command_saves_a_model_whose_export_gives_its_quantiles(rng, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    X, y, _ = people(rng, 900)
    write_bed(tmp_path / "old", X[:600], y[:600]), write_bed(tmp_path / "new", X[600:], 7 + 2 * y[600:])
    assert not main(["fit", "old.bed", "--distribution", "--cv", "3", "--scale", "identity", "--out", "m.fsqr"])
    assert not main(["recalibrate", "m.fsqr", "new.bed", "--out", "local.fsqr"])
    weights, *_, effects, z = (local := load_model("local.fsqr")).export("w.txt")
    location, spread = (
        read_score(weights).predict("new.bed") + pd.read_csv(effects, sep="\t").to_numpy()[0, 1:].astype(float)
    ).T
    upper = location + pd.read_csv(z, sep="\t").set_index("tau")["constant"][0.9] * (spread + np.hypot(spread, 1))
    np.testing.assert_allclose(upper, local.predict_interval("new.bed")[:, 1], rtol=1e-5)
    assert np.mean(7 + 2 * y[600:] > upper) == pytest.approx(0.1, abs=0.04)
