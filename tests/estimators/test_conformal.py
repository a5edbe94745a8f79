"""Conformal intervals."""

import numpy as np
import pandas as pd
import pytest
from support import genotypes, regression

from fsqrppa_dask import ConformalInterval, DaskFSQR, interval_metrics, load_model, write_store
from fsqrppa_dask.methods.interval import conformal_rank, corrections


@pytest.mark.parametrize(
    ("n", "coverage", "rank"),
    [(9, 0.8, 9), (10, 0.8, 10), (19, 0.8, 18), (99, 0.8, 90), (39, 0.95, 39), (19, 0.7, 17), (3, 0.5, 3)],
)
def test_rank(n, coverage, rank):
    assert conformal_rank(n, coverage) == rank


def test_corrections_by_hand():
    """Of 1 to 19, an 80% interval runs from the 2nd to the 18th, wherever it began."""
    y = np.arange(1.0, 20)
    assert corrections(y, np.full(19, 7.0), np.full(19, 30.0), 0.8).tolist() == [2 - 7, 18 - 30]


@pytest.mark.filterwarnings("ignore:At tau")
def test_a_constant_model_gives_order_statistics(rng):
    y, held = np.r_[rng.normal(size=41), np.arange(1.0, 20)], np.arange(60) >= 41
    interval = ConformalInterval(DaskFSQR(alpha=10.0), calibration=held).fit(rng.normal(size=(60, 2)), y)
    np.testing.assert_allclose(interval.predict_interval(np.zeros((1, 2))), [[2, 18]])
    np.testing.assert_allclose(
        interval.predict_interval(np.zeros((1, 2)), calibrated=False), [np.sort(y[:41])[[4, 36]]]
    )


def test_too_few_rows_are_refused_before_fitting(rng, monkeypatch):
    monkeypatch.setattr(DaskFSQR, "_fit", lambda *_, **__: pytest.fail("it was fitted"))
    with pytest.raises(ValueError, match="needs at least 39 calibration rows, and there are 24"):
        ConformalInterval(DaskFSQR(), coverage=0.95).fit(*regression(rng))
    with pytest.raises(ValueError, match="both calibration and validation"):
        ConformalInterval(DaskFSQR(), calibration=np.arange(120) < 30).fit(
            *regression(rng), validation=np.arange(120) % 2 == 0
        )


def test_neither_training_nor_selection_sees_calibration_rows(rng):
    X, y = regression(rng, 500, 30)
    held = np.arange(500) % 5 == 0
    first, second = (
        ConformalInterval(DaskFSQR(), calibration=held).fit(
            X + shift * held[:, None], y + shift * held, validation=0.25
        )
        for shift in (0, 9)
    )
    np.testing.assert_array_equal(first.estimator_.coef_, second.estimator_.coef_)
    assert (first.estimator_.n_samples_, first.n_calibration_, first.estimator_.dropped_) == (300, 100, {})


def test_each_tail_is_covered_even_when_the_fit_is_not(rng):
    raw, conformal = [], []
    for _ in range(150):
        X = rng.normal(size=(399, 30))
        y = X[:, 0] + rng.exponential(size=399)
        interval = ConformalInterval(DaskFSQR(alpha=0.002), calibration=np.arange(199) < 99).fit(X[:199], y[:199])
        raw.append(interval.evaluate(X[199:], y[199:], calibrated=False))
        conformal.append(interval.evaluate(X[199:], y[199:]))
    assert pd.DataFrame(raw)["coverage"].mean() < 0.65
    np.testing.assert_allclose(pd.DataFrame(conformal)[["below", "above"]].mean(), 0.1, atol=0.01)


def test_bounds_are_always_ordered(rng):
    X, y = regression(rng, 100, 20)
    interval = ConformalInterval(DaskFSQR(alpha=0.001), coverage=0.1, calibration=0.5).fit(X, y)
    interval.corrections_ = np.array([1.0, -1.0])
    for calibrated in True, False:
        assert (np.diff(interval.predict_interval(3 * rng.normal(size=(500, 20)), calibrated=calibrated)) >= 0).all()


def test_a_store_with_awkward_covariates_saves_and_loads(rng, tmp_path):
    calls, _, y = genotypes(rng, 400, 90)
    y[:5] = np.nan
    site = np.r_[["only without y"], rng.choice(["a", "b"], 389), [f"rare{i}" for i in range(10)]]
    store = write_store(tmp_path / "x.zarr", calls, y, covariates=pd.DataFrame({"site": site}))
    interval = ConformalInterval(DaskFSQR([0.05, 0.5, 0.95], alpha=0.03), coverage=0.9).fit(store)
    interval.save(tmp_path / "m.fsqr")
    new = calls[10:], pd.DataFrame({"site": site[10:]})
    np.testing.assert_array_equal(
        load_model(tmp_path / "m.fsqr").predict_interval(*new), interval.predict_interval(*new)
    )
    assert interval.estimator_.dropped_ == {"missing response": 5}


def test_metrics_by_hand():
    metrics = interval_metrics([0, 5, 2, np.nan, 1], [[1, 3]] * 5, 0.8)
    expected = {
        "coverage": 0.5,
        "below": 0.25,
        "above": 0.25,
        "width": 2,
        "pinball_lower": 1.4 / 4,
        "pinball_upper": 2.4 / 4,
        "n": 4,
    }
    assert metrics.to_dict() == pytest.approx(expected)


def test_a_missing_bound_does_not_count_as_covering():
    with pytest.raises(ValueError, match="1 rows have a value but a missing bound"):
        interval_metrics([1, 2, np.nan], [[0, 3], [np.nan, 1], [np.nan, np.nan]], 0.8)
