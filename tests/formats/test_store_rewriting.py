"""Writing a store over what it is made from."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from support import genotypes

from fsqrppa_dask import convert, write_store
from fsqrppa_dask.formats.store import open_zarr

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")
IDS = [f"s{i}" for i in range(30)]


@pytest.fixture
def calls(rng):
    return genotypes(rng, 30, 8)[0]


@pytest.fixture(params=["disk", "memory"])
def store(request, calls, tmp_path):
    path = tmp_path / "s.zarr" if request.param == "disk" else f"memory://{tmp_path.name}/s.zarr"
    return write_store(path, pd.DataFrame(calls, IDS), np.arange(30.0))


LOSSES = {
    "samples": lambda s: convert(s, s, keep=IDS[:9], overwrite=True),
    "a trait": lambda s: write_store(s, s, np.ones(30), overwrite=True),
    "all but X": lambda s: convert(f"{s}/X", s, overwrite=True),
    "a Zarr array": lambda s: write_store(s, zarr.open(s, mode="r")["X"], overwrite=True),
    "a Dask array": lambda s: write_store(s, da.from_zarr(s, "X")[:9], overwrite=True),
    "a lazy dataset": lambda s: write_store(s, xr.open_zarr(s, chunks=None).isel(feature=[0]), overwrite=True),
    "other values": lambda s: write_store(s, (d := xr.open_zarr(s)).assign(X=d["X"] * 0), overwrite=True),
}


@pytest.mark.parametrize("loss", LOSSES)
def test_a_rewrite_that_would_lose_data_is_refused(loss, store, calls):
    with pytest.raises(ValueError, match="also an input"):
        LOSSES[loss](store)
    cohort = open_zarr(store)
    np.testing.assert_array_equal(cohort.matrix.read(0, 8), calls)
    assert cohort.phenotype("y").tolist() == list(range(30))


def test_a_store_may_gain_columns_and_other_blocks(store, calls):
    convert(store, store, covar=pd.DataFrame({"IID": IDS, "age": np.arange(30) * 2}), overwrite=True)
    write_store(store, xr.open_zarr(store), n_blocks=2, overwrite=True)
    cohort = open_zarr(store)
    np.testing.assert_array_equal(cohort.matrix.read(0, 8), calls)
    assert (list(cohort.phenotypes), cohort.matrix.width(1)) == (["y", "age"], 4)


def test_what_another_program_wrote_is_not_replaced_by_its_conversion(calls, tmp_path):
    own, foreign = write_store(tmp_path / "own.zarr", calls), tmp_path / "foreign.zarr"
    xr.Dataset({"note": ("sample", np.arange(30))}).to_zarr(own, mode="a")
    xr.Dataset({"X": (("sample", "feature"), calls)}).to_zarr(foreign)
    for path, lost in (own, "its 'note'"), (foreign, "another program"):
        with pytest.raises(ValueError, match=f"would lose.*{lost}"):
            convert(path, path, overwrite=True)
