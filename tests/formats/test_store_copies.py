"""Our stores after xarray has copied or extended them."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

from fsqrppa_dask import write_store
from fsqrppa_dask.formats.bit_planes import genotypes_of
from fsqrppa_dask.opening.inputs import as_cohort

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")
IDS = [f"s{i}" for i in range(12)]
SITES = ["north", "south"] * 6
OLD = Path(__file__).parents[1] / "fixtures" / "v2" / "store.zarr"


@pytest.fixture(params=[np.int8, np.float32])
def X(request, rng):
    values = rng.integers(0, 3, (12, 9)).astype(request.param)
    values[:, :3], values[:, 3:6] = -1 if request.param == np.int8 else np.nan, 0
    return values


@pytest.fixture
def store(X, tmp_path):
    return write_store(tmp_path / "s.zarr", pd.DataFrame(X, IDS), np.zeros(12), n_blocks=3)


def whole(source):
    matrix = as_cohort(source).matrix
    return matrix.read(0, matrix.shape[1])


EDITS = {
    "none": lambda data: data,
    "reversed": lambda data: data.isel(feature=slice(None, None, -1)),
    "some samples": lambda data: data.isel(sample=[5, 1]),
    "new encoding": lambda data: data.drop_encoding(),
    "IDs as the index": lambda data: data.set_index(sample="sample_id"),
}


@pytest.mark.parametrize("edit", EDITS)
@pytest.mark.filterwarnings("ignore::zarr.errors.UnstableSpecificationWarning")
def test_a_sound_copy_is_read(edit, store, tmp_path):
    data = EDITS[edit](xr.open_zarr(store)).compute()
    data.to_zarr(tmp_path / "copy.zarr")
    cohort = as_cohort(tmp_path / "copy.zarr")
    np.testing.assert_array_equal(whole(cohort), data["X"])
    assert cohort.samples["sample_id"].tolist() == (["s5", "s1"] if edit == "some samples" else IDS)
    assert (cohort.phenotype("y") == 0).all()


@pytest.mark.parametrize("chunk", ["X/c/0/0", "X/c/1/2", "phenotypes/c/1/0"])
def test_an_appended_store_is_read_until_it_loses_a_chunk(chunk, store, X):
    xr.open_zarr(store).load().to_zarr(store, append_dim="sample")
    np.testing.assert_array_equal(whole(store), np.vstack([X, X]))
    Path(store, chunk).unlink()
    with pytest.raises(OSError, match=f"{chunk} is missing"):
        whole(store)


def test_appending_to_x_alone_is_an_error(store):
    xr.open_zarr(store)[["X"]].load().to_zarr(store, append_dim="sample")
    with pytest.raises(OSError, match="12 values of sample_id for an X of 24"):
        as_cohort(store)


def test_an_added_variable_costs_nothing(X, tmp_path):
    store = write_store(
        tmp_path / "s.zarr", pd.DataFrame(X, IDS), np.arange(12), covariates=pd.Series(SITES, name="site")
    )
    xr.Dataset({"extra": ("sample", np.ones(12))}).to_zarr(store, mode="a")
    for cohort in as_cohort(store), as_cohort(xr.open_zarr(store)):
        assert (cohort.response, cohort.covariates) == ("y", ("site",))
        assert (cohort.samples["sample_id"].tolist(), cohort.phenotype("site").tolist()) == (IDS, SITES)


def test_an_older_store_that_lost_its_attributes(tmp_path):
    store = shutil.copytree(OLD, tmp_path / "s.zarr")
    xr.Dataset({"extra": ("other", np.ones(2))}).to_zarr(store, mode="a")
    with pytest.warns(UserWarning, match="lost its attributes"):
        pd.testing.assert_frame_equal(as_cohort(store).samples, as_cohort(OLD).samples)


def test_an_older_store_is_told_from_its_copy(tmp_path):
    data = xr.open_zarr(OLD).load()
    data["X"][:] = -1
    data.to_zarr(tmp_path / "copy.zarr")
    assert zarr.open(tmp_path / "copy.zarr")["X"].nchunks_initialized == 0
    assert (whole(tmp_path / "copy.zarr") == -1).all()
    store = shutil.copytree(OLD, tmp_path / "s.zarr")
    (store / "X/c/0/0").unlink()
    with pytest.raises(OSError, match="is missing"):
        whole(store)


def test_the_padded_last_chunk_is_read_by_bit_planes(rng, tmp_path):
    store = write_store(tmp_path / "s.zarr", rng.integers(0, 3, (1024, 127), np.int8), n_blocks=2)
    assert genotypes_of(as_cohort(store).matrix._frame(f"{store}/X/c/0/1"), 1024, 64) is not None
