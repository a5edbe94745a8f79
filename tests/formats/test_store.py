"""Writing and opening stores."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr
import zarr
from support import assert_optimal, genotypes, regression, write_bed

from fsqrppa_dask import DaskFSQR, convert, write_store
from fsqrppa_dask.blocks.encodings import CALLS
from fsqrppa_dask.data import parallel
from fsqrppa_dask.formats import store_writer as writer
from fsqrppa_dask.formats.bit_planes import genotypes_of
from fsqrppa_dask.opening.inputs import as_cohort
from fsqrppa_dask.simulate import biobank


def test_xarray_opens_a_converted_fileset(rng, tmp_path):
    calls, X, y = genotypes(rng, 203, 90)
    y[:5] = np.nan
    store = convert(write_bed(tmp_path / "g", calls, y), tmp_path / "g.zarr", n_blocks=4)
    data = xr.open_zarr(store)
    assert (data.X.dims, data.X.dtype, data.X.chunks) == (("sample", "feature"), np.int8, ((203,), (23, 23, 23, 21)))
    assert data.attrs["format_version"] == 1
    np.testing.assert_array_equal(data.X, calls)
    assert (data.sample_id.values[7], data.feature_id.values[2], data.allele.values[0]) == ("s7", "rs2", "A")
    assert_optimal(DaskFSQR(0.9).fit(store), X[5:], y[5:])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_floats_keep_their_precision(dtype, rng, tmp_path):
    X = rng.normal(size=(30, 20)).astype(dtype)
    X[:, 5:10] = np.nan
    for given in X, sp.csr_array(X):
        stored = zarr.open(write_store(tmp_path / "x.zarr", given, n_blocks=4, overwrite=True))["X"]
        assert (stored.dtype, stored.nchunks_initialized) == (dtype, 4)
        np.testing.assert_array_equal(stored[:], X)


def test_the_store_supplies_response_and_covariates(rng, tmp_path):
    X, y = regression(rng)
    covariates = pd.DataFrame({"sex/m": rng.choice(["F", "M"], 120), "age": rng.normal(size=120)})
    store = write_store(tmp_path / "x.zarr", X, y, covariates=covariates)
    numbers = np.column_stack([covariates["sex/m"] == "M", covariates.age])
    model = DaskFSQR(alpha=0.03).fit(store)
    assert_optimal(model, X, y, numbers)
    np.testing.assert_allclose(model.predict(store), model.predict(X, covariates))
    assert_optimal(DaskFSQR(alpha=0.03).fit(store, covariates=["age"]), X, y, numbers[:, 1:])
    assert_optimal(DaskFSQR(alpha=0.03).fit(store, "age", covariates=[]), X, numbers[:, 1])


def test_nothing_is_overwritten_unless_told(rng, tmp_path):
    X, _ = regression(rng)
    store = write_store(tmp_path / "x.zarr", X)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        write_store(store, X + 1)
    with pytest.raises(ValueError, match="infinite value in row 0, column 39"):
        write_store(store, np.where(np.arange(40) == 39, np.inf, X), overwrite=True, n_blocks=4)
    np.testing.assert_array_equal(zarr.open(store)["X"][:], X)
    assert [path.name for path in tmp_path.iterdir()] == ["x.zarr"]
    write_store(store, store, X[:, 0], overwrite=True)
    np.testing.assert_array_equal(zarr.open(store)["X"][:], X)
    with pytest.raises(FileExistsError, match="not a Zarr store"):
        write_store(tmp_path, X, overwrite=True)


def test_writing_holds_only_a_few_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr(parallel, "_MOST_THREADS", 2)
    cohort = biobank(10_000, 10_000, n_causal=1).cohort
    tracemalloc.start()
    write_store(tmp_path / "x.zarr", cohort, n_blocks=100)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10_000 * 10_000 / 4


def test_huge_blocks_become_shards(rng, tmp_path, monkeypatch):
    monkeypatch.setattr(writer, "BLOCK_BYTES", 2000)
    monkeypatch.setattr(writer, "_LARGEST_CHUNK", 4000)
    calls, X, y = genotypes(rng)
    store = write_store(tmp_path / "x.zarr", calls, y, n_blocks=2)
    assert zarr.open(store)["X"].shards == (200, 45)
    assert_optimal(DaskFSQR(alpha=0.03).fit(store), X, y)


def test_paths_that_are_no_stores(rng, tmp_path):
    with pytest.raises(FileNotFoundError, match="absent.zarr does not exist"):
        DaskFSQR().fit(tmp_path / "absent.zarr")
    with pytest.raises(ValueError, match=r"not a Zarr store.*convert\(\)"):
        DaskFSQR().fit(tmp_path)
    with pytest.raises(ValueError, match="No response is chosen"):
        DaskFSQR().fit(write_store(tmp_path / "x.zarr", regression(rng)[0]))
    zarr.open_group(tmp_path / "x.zarr", mode="r+").attrs["format_version"] = 99
    with pytest.raises(ValueError, match="version 99.*Upgrade"):
        DaskFSQR().fit(tmp_path / "x.zarr")


def test_a_truncated_bed(rng, tmp_path):
    bed = write_bed(tmp_path / "g", genotypes(rng)[0])
    bed.write_bytes(bed.read_bytes()[:-10])
    with pytest.raises(ValueError, match="has 4493 bytes, but 200 samples and 90 variants need 4503"):
        convert(bed, tmp_path / "g.zarr")
    assert not list(tmp_path.glob("*.zarr*"))


@pytest.mark.parametrize(("n", "p"), [(1, 1), (40, 8), (257, 64), (1001, 301), (1002, 300), (4099, 97), (4096, 64)])
def test_blocks_from_bit_planes_are_what_zarr_decodes(n, p, rng, tmp_path):
    """The shapes end Blosc's last block at, and off, a multiple of eight, and columns at every place in a byte."""
    calls = rng.choice(np.array([2, 0, 1, -1], np.int8), (n, p), p=[0.2, 0.5, 0.25, 0.05])
    calls[0, 0] = 2
    matrix = as_cohort(write_store(tmp_path / "x.zarr", calls, n_blocks=1)).matrix
    if n > 1000:
        assert genotypes_of(matrix._frame(f"{tmp_path}/x.zarr/X/c/0/0"), n, p) is not None
    for start in 0, p // 2:
        block, expected = matrix.block(start, p, None), CALLS.block(calls[:, start:])
        np.testing.assert_array_equal(block._columns, expected._columns)
    for value, row in (3, 0), (-2, n - 1), (4, n // 2):
        changed = calls.copy()
        changed[row, -1] = value
        zarr.open_array(tmp_path / "x.zarr/X", mode="r+")[:] = changed
        with pytest.raises(ValueError, match="holds other values"):
            as_cohort(tmp_path / "x.zarr").matrix.block(0, p, None)
