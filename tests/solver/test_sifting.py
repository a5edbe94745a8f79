"""Products in bytes, against dense NumPy."""

import numpy as np
import pytest
from support import genotypes, impute

from fsqrppa_dask import DaskFSQR
from fsqrppa_dask.blocks import GenotypeBlock, simd_bytes
from fsqrppa_dask.blocks.estimating import Rounded
from fsqrppa_dask.data.matrix import InMemory
from fsqrppa_dask.engine.worker import Briefing, Needs, Worker
from fsqrppa_dask.penalties import Penalty
from fsqrppa_dask.solver import sifting

pytestmark = pytest.mark.skipif(not simd_bytes.AVAILABLE, reason="the processor has no AVX2")


@pytest.mark.parametrize(
    ("n", "p", "digits"), [(7, 1, [1]), (300, 67, [1, 2, 3]), (9000, 131, [1] * 9), (257, 4, [3, 2])]
)
def test_estimates_are_the_products_of_the_rounded_vectors(n, p, digits, rng):
    calls = rng.integers(-1, 3, (n, p)).astype(np.int8)
    vectors, block = rng.normal(size=(len(digits), n)), GenotypeBlock.from_calls(calls)
    rounded = Rounded.of(vectors, digits)
    np.testing.assert_array_equal(block.gaps.n_missing, (calls < 0).sum(axis=0))
    np.testing.assert_allclose(
        block.estimate(rounded), rounded.values @ np.where(calls < 0, block.gaps.stand_in, calls), atol=1e-9
    )
    assert (np.abs(rounded.values - vectors).max(axis=1) <= 5 / 254.0 ** np.array(digits)).all()


@pytest.mark.parametrize("only_worst", [False, True])
@pytest.mark.parametrize("kind", ["plain", "uneven weights", "gaps that follow θ", "rounding that follows a column"])
def test_no_column_near_its_bound_is_left_with_an_estimate(kind, only_worst, rng):
    calls, _, _ = genotypes(rng, 2000, 300, 0.05)
    weights = (np.exp(2 * rng.normal(size=2000)) if kind == "uneven weights" else 1.0) * (rng.random(2000) < 0.7)
    theta = weights * rng.uniform(-1, 1, 2000)
    if kind == "gaps that follow θ":
        calls[theta > 0.5, :50], calls[weights == 0, :50] = -1, 2
    if kind == "rounding that follows a column":
        theta = weights * (rng.integers(-126, 126, 2000) + 0.49 * np.sign(calls[:, 0] - 0.5)) / 127
        theta[np.argmax(weights)] = 1
    X = impute(np.where(calls < 0, np.nan, calls), weights)
    mean = np.average(X, 0, weights)
    scale = np.average((X - mean) ** 2, 0, weights) ** -0.5
    exact = theta @ (X - mean) * scale
    bound = np.abs(exact) * rng.choice([1 - 1e-7, 3, 30], 300)
    bound[0] = abs(exact[0]) * (1 - 2e-7)
    worker = Worker(Briefing(300, None, Needs.WORKING_SET), 2, None)
    worker.adopt(InMemory(calls).pieces(3, 1))
    sought = sifting.Sought(theta, weights, mean, scale, lambda: Penalty(bound, 0 * bound), True, only_worst)
    (found,) = sifting.sifted(worker, [sought])
    worker.close()
    over = np.abs(exact) > bound
    np.testing.assert_array_equal(np.abs(found) > bound, over)
    np.testing.assert_allclose(found[over], exact[over], rtol=1e-9)
    assert not np.allclose(found, exact, rtol=1e-9)


@pytest.mark.filterwarnings("ignore:At tau")
@pytest.mark.parametrize("params", [{}, {"penalty": "elasticnet"}, {"penalty": "mcp"}, {"standardize": False}], ids=str)
@pytest.mark.parametrize("rows_for_one_digit", [0, 1000])
def test_a_fit_is_the_same_with_estimates(params, rows_for_one_digit, rng, monkeypatch):
    calls, _, y = genotypes(rng, 400, 1500)
    calls[:, 700] = calls[:, 3]
    model, weights = DaskFSQR([0.2, 0.5, 0.8], shared=True, n_alphas=8, **params), rng.uniform(0.5, 2, 400)
    exact = model.fit(calls, y, validation=0.2, sample_weight=weights).path_, model.alpha_
    monkeypatch.setattr(sifting, "_LEAST_ENTRIES", 0)
    monkeypatch.setattr(sifting, "_ROWS_FOR_ONE_DIGIT", rows_for_one_digit)
    monkeypatch.setattr(GenotypeBlock, "correlate", None)
    model.fit(calls, y, validation=0.2, sample_weight=weights)
    assert model.converged_.all()
    np.testing.assert_allclose(model.alpha_, exact[1], rtol=1e-9)
    ours, theirs = (path.objective.where(model.path_.certified) for path in (model.path_, exact[0]))
    np.testing.assert_allclose(ours, theirs, rtol=2e-4)
