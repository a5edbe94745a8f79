"""Other programs' Zarr arrays hold what xarray says they do."""

import warnings

import numpy as np
import pytest
import xarray as xr
import zarr

from fsqrppa_dask.opening.inputs import as_cohort

pytestmark = pytest.mark.filterwarnings(
    "ignore:Consolidated metadata", "ignore::zarr.errors.UnstableSpecificationWarning"
)
STORED = np.array([[0, 1, -1], [2, -56, 100]])


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize(
    ("dtype", "attributes"),
    [
        ("i1", {"_Unsigned": "true"}),
        ("i1", {"_Unsigned": "true", "_FillValue": -1}),
        ("i2", {"_Unsigned": "true", "_FillValue": -1, "scale_factor": 0.01}),
        ("u1", {"_Unsigned": "false", "scale_factor": 0.5}),
        ("u1", {"_FillValue": 0, "scale_factor": 0.01, "add_offset": -0.01}),
        ("i2", {"scale_factor": 0.001, "add_offset": 1e6}),
        ("i2", {"_FillValue": -1, "missing_value": [100, -56]}),
        ("f4", {"missing_value": -56.0}),
        ("i1", {"dtype": "bool"}),
        (">f8", {}),
    ],
)
def test_values(dtype, attributes, zarr_format, tmp_path):
    path, attributes = tmp_path / "x.zarr", dict(attributes)
    if zarr_format == 2:
        options = {"fill_value": attributes.pop("_FillValue", None)}
        attributes["_ARRAY_DIMENSIONS"] = ["sample", "feature"]
    else:
        options = {"dimension_names": ["sample", "feature"]}
    group = zarr.create_group(path, zarr_format=zarr_format)
    group.create_array("X", data=STORED.astype(dtype), attributes=attributes, **options)
    with warnings.catch_warnings(action="ignore"):
        expected = xr.open_zarr(path, consolidated=False)["X"].values
    matrix = as_cohort(path).matrix
    values = matrix.read(0, 3)
    np.testing.assert_allclose(values - values[0, 1], expected.astype(float) - expected[0, 1], rtol=1e-6)
    assert values[0, 1] == pytest.approx(float(expected[0, 1]))
    assert values.dtype == matrix.dtype


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("encoding", [{}, {"dtype": "S1"}])
def test_coordinates_of_bytes_are_text(zarr_format, encoding, tmp_path):
    coordinates = {"sample": np.array([b"a", "zoë".encode()]), "feature_id": ("feature", ["u", "v", "w"])}
    data = xr.Dataset({"X": (("sample", "feature"), STORED * 0.5)}, coordinates)
    data.to_zarr(tmp_path / "x.zarr", zarr_format=zarr_format, encoding={"sample": encoding})
    for cohort in as_cohort(tmp_path / "x.zarr"), as_cohort(data):
        assert cohort.samples["sample_id"].tolist() == ["a", "zoë"]
        assert cohort.features["feature_id"].tolist() == ["u", "v", "w"]
