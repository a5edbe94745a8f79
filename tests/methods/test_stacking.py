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
from fsqrppa_dask.methods import likelihood
from fsqrppa_dask.models.scale import Bounds


@pytest.mark.parametrize("exact", [True, False])
def test_the_gradient_is_that_of_the_likelihood(rng, exact):
    y = rng.standard_t(3, 50)
    bounds = Bounds(y, y) if exact else Bounds(y, y + (y > 0)).opened(rng.choice([-1, 0, 0, 1], 50))
    fit = likelihood.Likelihood(bounds, rng.random(50), *rng.normal(size=(2, 2, 50)), np.zeros(50), exact)
    point = rng.normal(size=7 if exact else 8) / 3
    numeric = approx_fprime(point, lambda at: fit._log_likelihood(at)[0])
    np.testing.assert_allclose(fit._log_likelihood(point)[1], numeric, atol=1e-4)


def test_a_failure_of_the_optimizer_is_reported(rng, monkeypatch):
    monkeypatch.setattr("scipy.optimize.minimize", lambda cost, start, **_: SimpleNamespace(x=start, fun=np.nan))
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
