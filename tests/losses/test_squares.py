"""The root of the sum of squares, against CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
from support import deviations

from fsqrppa_dask import CalibratedQuantiles, DaskFSQR
from fsqrppa_dask.fitting import learners
from fsqrppa_dask.losses import RootSquaresLoss


def test_its_value_is_the_largest_product_with_its_dual_set(rng):
    weights, residual = rng.random(30) * (np.arange(30) > 4), rng.normal(size=30)
    loss = RootSquaresLoss(np.array([0.25, 0.75]), weights)
    best, other = loss.project(1e9 * weights * residual), loss.project(rng.normal(size=30))
    assert best @ residual == pytest.approx(loss.value(residual))
    assert other @ residual < loss.value(residual)
    assert (loss.gauge(3 * best), other.sum(), np.abs(other[:5]).max()) == pytest.approx((3, 0, 0))


def test_the_fits_of_a_tied_trait_are_certified(rng, monkeypatch):
    X, runs, run_paths = rng.normal(size=(150, 40)), [], learners.run_paths

    def spy(fit, *arguments, **named):
        runs.append((fit, (yield from run_paths(fit, *arguments, **named))))
        return runs[-1][1]

    monkeypatch.setattr(learners, "run_paths", spy)
    y = np.maximum(X[:, :3].sum(axis=1) + rng.normal(size=150) - 1.5, 0)
    assert CalibratedQuantiles(DaskFSQR(n_folds=3), ridge=False).fit(X, y).converged_
    for fit, run in runs[:2]:
        beta, intercept, chosen = cp.Variable(40), cp.Variable(), run.chosen
        fitted = run.paths[0].problem.loss.deviation * cp.norm(fit.expected[0] - intercept - X @ beta) / np.sqrt(150)
        objective = fitted + chosen.alpha * deviations(X) @ cp.abs(beta)
        best = cp.Problem(cp.Minimize(objective)).solve()
        beta.value = np.bincount(chosen.support, chosen.coef, 40)
        intercept.value = np.mean(fit.expected[0] - X @ beta.value)
        assert len(chosen.support) >= 3
        assert -1e-7 <= objective.value / best - 1 <= chosen.gap + 1e-7
