"""Every block type against dense NumPy."""

import os
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sp
from support import genotypes, impute

from fsqrppa_dask.blocks import DenseBlock, GenotypeBlock, RowMajorBlock, SparseBlock
from fsqrppa_dask.blocks.encodings import CALLS, Numbers
from fsqrppa_dask.solver.iteration.beta_step import Columns, Move, RunPart

KINDS = {
    "float32": DenseBlock,
    "float64": DenseBlock,
    "calls": GenotypeBlock,
    "dosages": GenotypeBlock,
    "sparse": SparseBlock,
}


def build(kind, n, rng, rows=None):
    """A block of 11 columns, among them a constant and an all-missing one, and its values."""
    calls, values, _ = genotypes(rng, n, 11, missing=0.1)
    calls[:, 1], calls[:, 2], values[:, 1], values[:, 2] = 2, -1, 2, np.nan
    if KINDS[kind] is not GenotypeBlock:
        values = (
            (values * 0.37 * np.where(np.arange(11) == 1, 1, rng.normal(size=(n, 11)))).astype(np.float32).astype(float)
        )
    source = {"calls": calls, "sparse": sp.csr_array(values), "float32": values.astype(np.float32)}.get(kind, values)
    block = (CALLS if kind == "calls" else Numbers(source.dtype)).block(source, rows)
    assert type(block) is KINDS[kind]
    return block, values if rows is None else values[rows]


@pytest.fixture(params=[5, 64, 257, 1030])
def n(request):
    return request.param


@pytest.fixture(params=KINDS)
def kind(request):
    return request.param


@pytest.mark.parametrize("equal", [False, True])
def test_moments(equal, kind, n, rng):
    block, values = build(kind, n, rng)
    weights = (0.7 if equal else rng.random(n)) * (np.arange(n) % 3 > 0)
    filled = impute(values, weights)
    mean, variance = block.moments(weights)
    np.testing.assert_allclose(mean, np.average(filled, axis=0, weights=weights), atol=1e-13)
    np.testing.assert_allclose(variance, np.average((filled - mean) ** 2, axis=0, weights=weights), atol=1e-13)
    assert variance[1] == variance[2] == 0


@pytest.mark.parametrize("subset", [False, True])
def test_products(kind, n, subset, rng):
    block, values = build(kind, n, rng, np.flatnonzero(np.arange(n) % 7 != 3) if subset else None)
    means, vectors = rng.normal(size=(3, 11)), rng.normal(size=(3, len(values)))
    centred = np.nan_to_num(values - means[:, None])
    cols, rows, coef = np.array([9, 0, 2, 5, 10]), np.arange(0, len(values), 2), rng.normal(size=5)
    mean, part = means[0, cols], centred[0][:, cols]
    np.testing.assert_allclose(block.correlate(vectors, means), np.einsum("vi,vij->vj", vectors, centred), atol=1e-11)
    np.testing.assert_allclose(block.dot(cols, mean, vectors[0]), vectors[0] @ part, atol=1e-11)
    np.testing.assert_allclose(block.combine(cols, mean, coef), part @ coef, atol=1e-12)
    np.testing.assert_allclose(block.values(cols, mean, rows), part[rows].T, atol=1e-14)


@pytest.mark.parametrize("missing", [0, 0.001, 0.5])
@pytest.mark.parametrize("size", [0, 1e-200, 1, 1e9, 1e200])
@pytest.mark.parametrize("by_tables", [False, True], ids=["as this processor does", "as AVX-512 does"])
def test_products_of_calls_keep_their_precision_at_any_scale(missing, size, by_tables, rng, monkeypatch):
    if by_tables:
        monkeypatch.setattr("fsqrppa_dask.blocks.exponents.WANTED", False)
    calls, values, _ = genotypes(rng, 257, 14, missing=missing)
    block, mean, cols = CALLS.block(calls), rng.random(14), np.arange(14)
    centred, vector, coef = np.nan_to_num(values - mean), size * rng.normal(size=257), size * rng.normal(size=14)
    np.testing.assert_allclose(block.dot(cols, mean, vector), vector @ centred, rtol=0, atol=1e-12 * size)
    np.testing.assert_allclose(block.combine(cols, mean, coef), centred @ coef, rtol=0, atol=1e-13 * size)


@pytest.mark.parametrize("share", [0.02, 0.2, 0.5, 0.97, 1])
def test_any_rows_of_calls_can_be_taken(share, n, rng):
    block, values = build("calls", n, rng)
    rows = np.union1d(np.flatnonzero(rng.random(n) < share), [n - 2])
    taken = block.take_rows(rows).values(np.arange(11), np.full(11, 0.5), np.arange(len(rows)))
    np.testing.assert_array_equal(taken, np.nan_to_num(values[rows] - 0.5).T)


@pytest.mark.parametrize("share", [0, 0.1, 0.4])
def test_a_pass_with_vectors_that_are_mostly_zero(kind, n, share, rng, monkeypatch):
    monkeypatch.setattr("fsqrppa_dask.blocks.genotype._PACKED_AT_ONCE", 4)
    block, values = build(kind, n, rng)
    means, vectors = rng.normal(size=(3, 11)), rng.normal(size=(3, n)) * (rng.random((3, n)) < share)
    expected = np.einsum("vi,vij->vj", vectors, np.nan_to_num(values - means[:, None]))
    np.testing.assert_allclose(block.correlate(vectors, means), expected, atol=1e-11)


def test_take_and_extend(kind, n, rng):
    block, values = build(kind, n, rng)
    grown = block.take(np.array([4]))
    for cols in [7, 8], [0, 3, 10, 9, 5]:
        grown.extend(block.take(np.array(cols)))
    expected = np.nan_to_num(values[:, [4, 7, 8, 0, 3, 10, 9, 5]])
    np.testing.assert_array_equal(grown.values(np.arange(8), np.zeros(8), np.arange(n)), expected.T)


def test_panel_step_solves_the_proximal_problem(kind, rng):
    """With no penalty the step is β = M⁻¹Xᵀθ, which exercises a panel's products and its Gram matrix."""
    block, values = build(kind, 700, rng)
    cols, rows = np.array([0, 3, 4, 6, 7, 9]), np.flatnonzero(rng.random(700) < 0.6)
    mean, scale, shift = np.nanmean(values[:, cols], axis=0), rng.uniform(1, 2, 6), rng.normal(size=6) / 10
    X = np.nan_to_num(values[np.ix_(rows, cols)] - mean) * scale + shift
    weights, theta, zero = rng.uniform(0.5, 1.5, len(rows)), rng.normal(size=len(rows)).astype(np.float32), np.zeros(6)
    reply = RunPart(block.panel(cols, mean, rows), Columns(scale, shift, *[zero] * 5), weights).step(
        theta, Move(0.0, 1.0)
    )
    gram = X.T * weights @ X
    metric = gram + 0.05 * np.diag(np.maximum(np.diag(gram), weights.sum()))
    expected = X @ np.linalg.solve(metric, X.T @ theta)
    np.testing.assert_allclose(reply.fit, expected, atol=3e-3 * np.abs(expected).max())


@pytest.mark.parametrize("count", [1, 4, 5, 7, 45])
def test_calls_times_several_vectors_in_a_panel_pass(count, rng):
    calls, values, _ = genotypes(rng, 2500, 261, missing=0.1)
    block, vectors, mean = CALLS.block(calls), rng.normal(size=(count, 2500)), np.nanmean(values, axis=0)
    for level in range(5):  # further vectors change few rows, and others at each level
        vectors[7 + 8 * level :][:8, rng.random(2500) > 0.02 * level**2] = 0
    expected, means = vectors @ np.nan_to_num(values - mean), np.tile(mean, (count, 1))
    np.testing.assert_allclose(block.correlate(vectors, means), expected, atol=1e-10)
    np.testing.assert_allclose(block.correlate_roughly(vectors, means), expected, atol=1e-3)


@pytest.mark.parametrize("n_rows", [1537, 6000], ids=["all rows", "sampled Gram"])
def test_steps_on_a_large_panel_of_calls_keep_their_fit_true(n_rows, rng):
    """Most of these steps add rough products. Their errors must not pile up."""
    calls, values, _ = genotypes(rng, n_rows, 201, missing=0.05)
    mean, scale, zero = np.nanmean(values, axis=0), 1 / np.nanstd(values, axis=0), np.zeros(201)
    X, panel = np.nan_to_num(values - mean) * scale, CALLS.block(calls).panel
    part = RunPart(panel(np.arange(201), mean, np.arange(n_rows)), Columns(scale, *[zero] * 6), np.ones(n_rows))
    y, fit = rng.normal(size=n_rows), np.zeros(n_rows)
    for _ in range(50):
        before, fit = fit, part.step((y - fit).astype(np.float32), Move(0.0, 2.0, True)).fit
        np.testing.assert_allclose(before, X @ part.beta, atol=0.01)
    np.testing.assert_allclose(fit, X @ np.linalg.lstsq(X, y)[0], atol=2e-3)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_row_major_block(dtype, n, rng):
    matrix = (rng.normal(size=(n, 30)) + 1e4).astype(dtype)
    matrix[rng.random((n, 30)) < 0.05] = np.nan
    block, values, weights = RowMajorBlock(matrix, 7, 26), matrix[:, 7:26].astype(float), rng.random(n)
    mean, variance = block.moments(weights)
    centred = np.nan_to_num(values - mean)
    np.testing.assert_allclose(mean, np.average(impute(values, weights), axis=0, weights=weights))
    np.testing.assert_allclose(variance, np.average(centred**2, axis=0, weights=weights))
    vectors = rng.normal(size=(5, n))
    np.testing.assert_allclose(block.correlate(vectors, np.tile(mean, (5, 1))), vectors @ centred, atol=1e-10)
    taken = block.take(np.array([18, 2]))
    np.testing.assert_array_equal(taken.values(np.arange(2), mean[[18, 2]], np.arange(n)), centred[:, [18, 2]].T)


@pytest.mark.parametrize("value", [3, -2, 127, -127])
def test_values_that_are_no_genotypes_are_refused(value):
    calls = np.zeros((300, 2), np.int8)
    calls[299, 1] = value
    with pytest.raises(ValueError, match="holds other values"):
        CALLS.block(calls)


@pytest.mark.parametrize("features", ["", "+avx,+avx2,+fma,+bmi2"], ids=["portable", "avx2"])
def test_packed_kernels_on_other_processors(features):
    """They share this processor's cache, as the machines of a mixed cluster do."""
    from fsqrppa_dask.blocks.simd import FEATURES

    if features and "+avx512f" not in FEATURES:
        pytest.skip("this processor has no AVX2, or runs those kernels in every other test")
    env = {**os.environ, "NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": features}
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "-p",
        "no:cacheprovider",
        __file__,
        "-k",
        "calls and (257 or panel or scale)",
    ]
    result = subprocess.run(command, env=env, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout
