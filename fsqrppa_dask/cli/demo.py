"""A whole analysis of simulated data, on a local cluster."""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from .._runtime import usable_cores
from ..estimator import DaskFSQR
from ..opening.convert import write_store
from ..simulate import biobank
from .clusters import local_cluster

_SAMPLES, _VARIANTS, _CAUSAL = 5000, 20_000, 10
_TAUS = [0.1, 0.5, 0.9]


def run_demo(progress: bool | None) -> None:
    began = time.perf_counter()
    print(f"Simulating {_SAMPLES:,} people × {_VARIANTS:,} variants, {_CAUSAL} of them causal.", flush=True)
    simulated = biobank(_SAMPLES, _VARIANTS, n_causal=_CAUSAL, seed=1)
    with tempfile.TemporaryDirectory() as folder:
        store = write_store(Path(folder) / "demo.zarr", simulated.cohort, progress=progress)
        print("Fitting three quantiles on two Dask workers (a first run also compiles the kernels).", flush=True)
        with local_cluster(2, max(usable_cores() // 2, 1)):
            model = DaskFSQR(_TAUS, progress=progress).fit(store)
            predictions = model.predict(store)
    truth, found = simulated.truth, model.coef_ != 0
    table = pd.DataFrame({"true mean effect": truth["location"], "true effect on spread": truth["log_spread"]})
    table[[f"τ = {tau}" for tau in _TAUS]] = model.coef_[:, truth.index].T
    print("\nEffects per allele; the lasso shrinks them towards zero.")
    print(table.set_index(truth["feature_id"].rename(None)).round(3), end="\n\n")
    below = np.mean(simulated.cohort.phenotypes["trait"].to_numpy()[:, None] < predictions, axis=0)
    for i, tau in enumerate(_TAUS):
        hits = found[i, truth.index].sum()
        print(
            f"τ = {tau}: found {hits} of {_CAUSAL} causal variants and {found[i].sum() - hits} others; "
            f"{below[i]:.1%} of people lie below the fit; duality gap {model.dual_gap_[i]:.0e}"
        )
    print(f"\nDone in {time.perf_counter() - began:.0f} s.")
