"""From PLINK files to an 80% interval for each person.

python examples/plink_to_intervals.py COHORT.bed TRAITS RESPONSE [COVARIATE ...]
"""

import sys
import tempfile

import numpy as np
import xarray as xr

from fsqrppa_dask import CalibratedQuantiles, convert

if len(sys.argv) < 4:
    sys.exit(__doc__)
bed, traits, response, *covariates = sys.argv[1:]
with tempfile.TemporaryDirectory() as folder:
    store = convert(bed, f"{folder}/cohort.zarr", pheno=traits, response=response, covariates=covariates)
    y = xr.open_zarr(store)["phenotypes"].sel(phenotype=response).to_numpy()
    test = np.random.default_rng(0).random(len(y)) < 0.2
    model = CalibratedQuantiles().fit(store, np.where(test, np.nan, y))
    results = model.evaluate(store, np.where(test, y, np.nan), coverage=0.8)

print(results[["coverage", "width", "baseline_width", "gain", "n"]].round(3))
