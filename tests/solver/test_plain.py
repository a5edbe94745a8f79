"""The paper's Algorithm 1."""

import numpy as np
import pytest
from support import assert_optimal, highs, regression

from fsqrppa_dask import DaskFSQR

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


def algorithm_1(blocks, y, tau, penalties, mu):
    """From the best constant, with its residuals and its dual vector. The first block is the intercept."""
    n, G = len(y), len(blocks)
    eta = [1.01 * mu * np.linalg.norm(X, 2) ** 2 for X in blocks]
    beta = [np.zeros(X.shape[1]) for X in blocks]
    beta[0] += np.quantile(y, tau, method="inverted_cdf")
    z = y - beta[0]
    theta = (tau - (z < 0)) / n
    theta[z == 0] -= theta.sum()
    while True:
        before = np.hstack(blocks) @ np.concatenate(beta) + z - y
        for g, X in enumerate(blocks):
            v = eta[g] * beta[g] + X.T @ theta
            beta[g] = (np.maximum(v - penalties[g], 0) - np.maximum(-v - penalties[g], 0)) / eta[g]
        z = np.maximum(z + theta / mu - tau / (n * mu), 0) - np.maximum(-z - theta / mu - (1 - tau) / (n * mu), 0)
        theta = theta - mu / (G + 1) * (2 * (np.hstack(blocks) @ np.concatenate(beta) + z - y) - before)
        yield np.concatenate(beta)


@pytest.fixture
def data(rng):
    X, y = regression(rng, 41, 12)
    return (X - X.mean(axis=0)) / X.std(axis=0), y


def plain(**params):
    return DaskFSQR(0.3, alpha=0.05, solver="ppa-plain", mu=0.02, n_blocks=3, **params)


def test_iterates_are_the_papers(data):
    X, y = data
    expected = algorithm_1([np.ones((41, 1)), *np.hsplit(X, 3)], y, 0.3, [0, 0.05, 0.05, 0.05], 0.02)
    for k in range(1, 61):
        model = plain(max_iter=k).fit(X, y)
        np.testing.assert_allclose([model.intercept_, *model.coef_], next(expected), atol=1e-9)


def test_convergence_is_linear(rng):
    """Equal numbers of iterations gain similar numbers of digits; a sublinear rate would gain ever fewer."""
    X, y = regression(rng, 21, 6)
    _, solution = highs(X, y, 0.3, 0.05 * X.std(axis=0))
    steps = np.arange(1000, 16_000, 2000)
    errors = np.log10([np.linalg.norm(plain(max_iter=k, tol=1e-15).fit(X, y).coef_ - solution) for k in steps])
    assert errors[-1] < errors[0] - 6
    assert np.corrcoef(steps, errors)[0, 1] < -0.97


def test_it_reaches_the_optimum(rng):
    X, y = regression(rng)
    covariates = rng.normal(size=(120, 2))
    assert_optimal(DaskFSQR(0.6, alpha=0.03, solver="ppa-plain").fit(X, y, covariates=covariates), X, y, covariates)
