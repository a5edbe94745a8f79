"""Traits that use each other's genetic scores."""

import numpy as np
import pandas as pd
import pytest
from support import loopback_cluster

from fsqrppa_dask import CalibratedQuantiles, DaskFSQR, fit_traits, load_model, out_of_fold

QUICK = CalibratedQuantiles(DaskFSQR(n_folds=3, n_alphas=8))


@pytest.fixture
def related(rng):
    """A costly trait beside a cheap one with the same effects, and the truth in new people."""
    X, effects = rng.binomial(2, 0.3, (2500, 200)).astype(np.int8), rng.normal(size=200) / 9
    Y = pd.DataFrame((X @ effects)[:, None] * [1, -1] + rng.normal(size=(2500, 2)), columns=["costly", "cheap"])
    return X[:1500], Y[:1500].assign(costly=Y["costly"][:150]), X[1500:], Y["costly"][1500:].to_numpy()


def test_a_trait_with_few_rows_gains_and_resumes(related, tmp_path):
    X, Y, new, y = related
    alone = fit_traits(QUICK, X, Y)["costly"].evaluate(new, y)
    models = fit_traits(QUICK, X, Y, borrow=True, out=tmp_path / "out")
    result = load_model(tmp_path / "out")["costly"].evaluate(new, y)
    assert result["r2"] > alone["r2"] + 0.15
    assert result["coverage"] == pytest.approx(0.8, abs=0.08)
    assert models["costly"].components_.set_index("penalty")["weight"]["trait cheap"] < 0
    expected = models["costly"].predict(new)
    (tmp_path / "out/costly.fsqr").unlink()
    np.testing.assert_allclose(
        fit_traits(QUICK, X, Y, borrow=True, out=tmp_path / "out")["costly"].predict(new), expected, atol=0.02
    )
    with pytest.raises(ValueError, match="borrow"):
        fit_traits(QUICK, X, Y, out=tmp_path / "out")
    with loopback_cluster(2):
        np.testing.assert_allclose(fit_traits(QUICK, X, Y, borrow=True)["costly"].predict(new), expected, atol=0.05)


def test_noise_that_traits_share_is_not_borrowed(rng):
    X, noise = rng.binomial(2, 0.3, (1300, 600)).astype(np.int8), rng.normal(size=1300)
    other = X[:, :30] @ rng.normal(size=30) / 4 + noise
    Y = pd.DataFrame({"noise": noise + rng.normal(size=1300) / 5, "other": other})
    models = fit_traits(QUICK, X[:500], Y[:500], borrow=True)
    assert models.summary().loc["noise", "gain"] < 0.02
    assert models["noise"].evaluate(X[500:], Y["noise"][500:].to_numpy())["coverage"] == pytest.approx(0.8, abs=0.06)


def test_cross_validation_leaves_a_fold_out_of_every_trait(related):
    X, Y, *_ = related
    accuracy = out_of_fold(QUICK, X, Y, n_folds=2, borrow=True).accuracy
    assert 0.2 < accuracy.loc["costly", "r2"] < 0.6


def test_only_distributions_borrow(related):
    with pytest.raises(ValueError, match="Only CalibratedQuantiles"):
        fit_traits(DaskFSQR(), *related[:2], borrow=True)
