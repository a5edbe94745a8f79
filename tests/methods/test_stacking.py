"""What decides a distribution besides its penalized fits."""

from types import SimpleNamespace

import dask
import numpy as np
import pytest
from scipy.optimize import approx_fprime
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from support import genotypes

from fsqrppa_dask import CalibratedQuantiles, DaskFSQR, load_model
from fsqrppa_dask.methods import stacking


def test_the_gradients_are_those_of_the_posterior(rng):
    terms = [stacking.SpreadTerm(rng.normal(size=50), mean, 0.8, 1) for mean in (0, 1.5)]
    fit = stacking._Likelihood(rng.standard_t(3, 50), rng.random(50), rng.normal(size=(2, 50)), terms)
    point, shares = rng.normal(size=7) / 2, np.array([0.5, 0.5])
    for function in fit._log_likelihood, lambda at: fit._log_prior(at, shares, np.array([True, False])):
        np.testing.assert_allclose(function(point)[1], approx_fprime(point, lambda at: function(at)[0]), atol=1e-4)  # noqa: B023


def test_a_failure_of_the_optimizer_is_reported(rng, monkeypatch):
    monkeypatch.setattr(stacking, "minimize", lambda cost, start, **_: SimpleNamespace(x=start, fun=np.nan))
    calls, _, y = genotypes(rng, 100, 10)
    with pytest.warns(ConvergenceWarning, match="weights of the scores did not converge"):
        assert not CalibratedQuantiles(ridge=False).fit(calls, y).converged_


def test_fifty_alphas_are_fifty_if_they_are_asked_for(rng, tmp_path):
    calls, _, y = genotypes(rng, 100, 10)

    def alphas(model):
        model.fit(calls, y).save(tmp_path / "m")
        again = clone(load_model(tmp_path / "m")).fit(calls, y)
        assert again.components_["alpha"].tolist() == model.components_["alpha"].tolist()
        return model.components_["alpha"].tolist()

    usual, few, many = (
        alphas(CalibratedQuantiles(DaskFSQR(n_folds=2, **n), ridge=False))
        for n in ({}, {"n_alphas": 25}, {"n_alphas": 50})
    )
    assert usual == few != many


def test_the_memory_at_hand_does_not_choose_the_model(rng):
    calls, _, y = genotypes(rng, 100, 10)
    with dask.config.set({"fsqr.memory-limit": "1kB"}):
        assert "ridge" in CalibratedQuantiles(DaskFSQR(n_folds=2)).fit(calls, y).components_["penalty"].tolist()
