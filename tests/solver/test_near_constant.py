"""Imputed dosages predict as hard calls do, and features in small units are left alone."""

import numpy as np
import pytest
import scipy.sparse as sp
from support import assert_optimal, pinball, regression

from fsqrppa_dask import DaskFSQR, load_model, write_store

pytestmark = pytest.mark.filterwarnings("ignore:At tau")
N, COMMON, RARE = 900, 60, 200
TRAIN, NEW = slice(0, 600), slice(600, N)


def imputed(rng, noise=0.0):
    """Calls, the same with means in place of missing ones and noise in place of zeros, and a trait."""
    calls = rng.binomial(2, np.r_[rng.uniform(0.1, 0.5, COMMON), np.full(RARE, 0.6 / N)], (N, COMMON + RARE))
    y = calls[:, :20] @ rng.normal(size=20) / 3 + 0.7 * rng.normal(size=N)
    calls = np.where(rng.random(calls.shape) < 0.03, -1, calls).astype(np.int8)
    floats = np.where(calls < 0, np.nanmean(np.where(calls < 0, np.nan, calls), axis=0), calls)
    return calls, floats + noise * rng.exponential(size=calls.shape) * (floats == 0), y


def without_a_carrier(calls, floats):
    return np.flatnonzero((calls.max(axis=0) == 0) & (np.ptp(floats, axis=0) > 0))


@pytest.mark.parametrize(("noise", "shift"), [(0, 0), (0, -1), (1e-6, 0), (0.003, 0)])
@pytest.mark.parametrize(
    ("params", "validation"),
    [({"alpha": 0.01}, None), ({"n_alphas": 15}, 0.25), ({"n_alphas": 12, "n_folds": 3}, None)],
)
def test_dosages_predict_as_hard_calls_do(noise, shift, params, validation, rng):
    calls, floats, y = imputed(rng, noise)
    hard = DaskFSQR(**params).fit(calls[TRAIN], y[TRAIN], validation=validation)
    with pytest.warns(UserWarning, match="almost constant in the training rows"):
        soft = DaskFSQR(**params).fit(floats[TRAIN] + shift, y[TRAIN], validation=validation)
    assert pinball(y[NEW] - soft.predict(floats[NEW] + shift), 0.5) < 1.02 * pinball(
        y[NEW] - hard.predict(calls[NEW]), 0.5
    )
    assert soft.path_.score.min() < hard.path_.score.min() + 0.02 * abs(hard.path_.score.min())


@pytest.mark.parametrize("form", ["array", "sparse", "workers"])
def test_the_objective_is_that_of_the_other_columns(form, rng, client, tmp_path):
    calls, floats, y = imputed(rng)
    X, y, expected = floats[TRAIN], y[TRAIN], without_a_carrier(calls[TRAIN], floats[TRAIN])
    given = sp.csc_array(X) if form == "sparse" else write_store(tmp_path / "x.zarr", X) if form == "workers" else X
    with pytest.warns(UserWarning, match=f"^{len(expected)} columns of X"):
        model = DaskFSQR(alpha=0.01, client=client if form == "workers" else None).fit(given, y)
    model.save(tmp_path / "model.fsqr")
    np.testing.assert_array_equal(load_model(tmp_path / "model.fsqr").set_aside_, expected)
    assert not model.coef_[expected].any()
    assert_optimal(model, X * ~np.isin(np.arange(X.shape[1]), expected), y)


def test_held_out_carriers_reveal_columns_in_any_unit(rng):
    calls, floats, y = imputed(rng)
    X, held = floats * rng.uniform(5, 500, floats.shape[1]), np.arange(N) >= 600
    with pytest.warns(UserWarning, match="almost constant"):
        model = DaskFSQR(n_alphas=15).fit(X, y, validation=held)
    assert model.path_.score.min() < 1.02 * DaskFSQR(n_alphas=15).fit(calls, y, validation=held).path_.score.min()


@pytest.mark.parametrize("kind", ["normal", "all dosages", "some calls", "signed", "positive"])
def test_features_in_small_units_keep_their_effects(kind, rng):
    X, y = regression(rng, N, COMMON) if kind == "normal" else imputed(rng)[1:]
    X, units = X[:, :COMMON].copy(), np.where((np.arange(COMMON) < 10) | (kind == "all dosages"), 1e-5, 1)
    if kind in ("signed", "positive"):
        X[:, 0], units[1:] = rng.normal(size=N) if kind == "signed" else rng.random(N), 1
        y = y + X[:, 0] * (0.1 if kind == "signed" else 2)
    small, plain = (DaskFSQR(alpha=0.01).fit(values, y, validation=0.2) for values in (X * units, X))
    assert small.coef_[0] != 0
    np.testing.assert_allclose(small.coef_ * units, plain.coef_, atol=1e-8)


def test_unpenalized_columns_and_raw_penalties_are_taken_as_given(rng):
    calls, floats, y = imputed(rng)
    assert not DaskFSQR(alpha=0.01, standardize=False).fit(floats[TRAIN], y[TRAIN]).set_aside_.size
    first, *others = without_a_carrier(calls[TRAIN], floats[TRAIN])
    with pytest.warns(UserWarning, match="almost constant"):
        model = DaskFSQR(alpha=0.01, penalty_factor=np.arange(COMMON + RARE) != first).fit(floats[TRAIN], y[TRAIN])
    assert model.set_aside_.tolist() == others


def test_noise_of_either_sign_does_not_pass_for_a_feature(rng):
    calls, floats, y = imputed(rng)
    noisy = floats + 0.003 * rng.normal(size=floats.shape)
    with pytest.warns(UserWarning, match="almost constant"):
        model = DaskFSQR(alpha=0.01).fit(noisy[TRAIN], y[TRAIN])
    np.testing.assert_array_equal(model.set_aside_, without_a_carrier(calls[TRAIN], noisy[TRAIN]))
