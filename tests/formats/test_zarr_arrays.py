"""Zarr as other programs write it, and in awkward places."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from support import genotypes, regression

from fsqrppa_dask import DaskFSQR, write_store
from fsqrppa_dask.formats.store import open_zarr
from fsqrppa_dask.opening.inputs import as_cohort

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")


def whole(cohort):
    return cohort.matrix.read(0, cohort.matrix.shape[1])


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("dimensions", [("samples", "variants"), ("variants", "samples")])
@pytest.mark.parametrize(
    "encoding",
    [
        {},
        {"dtype": "int16", "scale_factor": 0.001, "add_offset": 1.0, "_FillValue": -9999},
        {"dtype": "float32", "_FillValue": -9.0},
    ],
)
def test_an_array_reads_as_xarray_reads_it(zarr_format, dimensions, encoding, rng, tmp_path):
    X = np.where(rng.random((6, 4)) < 0.2, np.nan, rng.uniform(0, 2, (6, 4)))
    data = xr.Dataset({"dosage": (("samples", "variants"), X)}).transpose(*dimensions)
    data.to_zarr(tmp_path / "x.zarr", zarr_format=zarr_format, encoding={"dosage": encoding})
    np.testing.assert_allclose(whole(open_zarr(tmp_path / "x.zarr")), X, atol=1e-3)


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("transposed", [False, True])
def test_our_store_after_xarray_saved_it_again(zarr_format, transposed, rng, tmp_path):
    calls, _, y = genotypes(rng, 30, 20)
    data = xr.open_zarr(write_store(tmp_path / "a.zarr", calls, y, covariates=y * 2)).load().drop_encoding()
    data = data.transpose() if transposed else data
    data.assign_coords(phenotype=data["phenotype"].astype(object)).to_zarr(tmp_path / "b.zarr", zarr_format=zarr_format)
    for cohort in open_zarr(tmp_path / "b.zarr"), as_cohort(data):
        assert cohort.matrix.encoding.holds_calls
        np.testing.assert_array_equal(whole(cohort), calls)
        np.testing.assert_array_equal(cohort.phenotype("y"), y)


@pytest.mark.parametrize("name", ["run#2", "run?2", "run;2", "run::2", "run[2]", "run %20 2"])
def test_a_local_path_is_taken_literally(name, rng, tmp_path):
    write_store(tmp_path / "run", np.ones((5, 3)))
    X = rng.normal(size=(9, 4))
    for _ in range(2):
        store = write_store(tmp_path / name, X, X[:, 0], overwrite=True)
    np.testing.assert_array_equal(whole(open_zarr(store)), X)
    assert {path.name for path in tmp_path.iterdir()} == {"run", name}


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("suffix", ["", "/dosage"])
def test_coordinates_are_ids(zarr_format, suffix, rng, tmp_path):
    X, y = regression(rng, 40, 6)
    frame = pd.DataFrame(X, [f"s{i}" for i in range(40)], list("abcdef"))
    model = DaskFSQR(alpha=0.02).fit(frame, y)
    array = xr.DataArray(frame.iloc[:, ::-1].T, dims=("variants", "samples"), name="dosage")
    array.to_zarr(tmp_path / "x.zarr", zarr_format=zarr_format)
    np.testing.assert_allclose(model.predict(f"{tmp_path}/x.zarr{suffix}"), model.predict(frame))
    assert open_zarr(f"{tmp_path}/x.zarr{suffix}").samples["sample_id"].tolist() == frame.index.tolist()


def test_stores_are_format_3_whatever_zarrs_default(tmp_path):
    with zarr.config.set({"default_zarr_format": 2}):
        write_store(tmp_path / "x.zarr", np.eye(3))
    assert zarr.open(tmp_path / "x.zarr", mode="r").metadata.zarr_format == 3
