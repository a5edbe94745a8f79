"""A whole analysis of simulated data, on a local cluster."""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from .._runtime import usable_cores
from ..estimators.calibrated import CalibratedQuantiles
from ..estimators.dask_fsqr import DaskFSQR
from ..opening.convert import write_store
from ..simulate import biobank
from .clusters import local_cluster

_TRAINING, _TEST, _VARIANTS, _CAUSAL = 5000, 2000, 20_000, 10
_TAUS = [0.1, 0.5, 0.9]


def run_demo(progress: bool | None) -> None:
    began = time.perf_counter()
    print(f"Simulating {_TRAINING + _TEST:,} people × {_VARIANTS:,} variants, {_CAUSAL} of them causal.", flush=True)
    simulated = biobank(_TRAINING + _TEST, _VARIANTS, n_causal=_CAUSAL, seed=1)
    trait, is_test = simulated.cohort.phenotypes["trait"], np.arange(_TRAINING + _TEST) >= _TRAINING
    with tempfile.TemporaryDirectory() as folder:
        store = write_store(Path(folder) / "demo.zarr", simulated.cohort, progress=progress)
        print(f"Fitting {_TRAINING:,} of them on two Dask workers (a first run also compiles the kernels).", flush=True)
        with local_cluster(2, max(usable_cores() // 2, 1)):
            distribution = CalibratedQuantiles(DaskFSQR(progress=progress), by="sex", ridge=False)
            results = distribution.fit(store, trait.mask(is_test)).evaluate(store, trait.where(is_test), by="sex")
            separate = DaskFSQR(_TAUS, progress=progress).fit(store, trait.mask(is_test))
    print(f"\n80% prediction intervals for the other {_TEST:,}, beside those from sex and age alone:")
    print(results[["n", "coverage", "width", "baseline_coverage", "baseline_width"]].rename_axis(None).round(2))
    _show_effects(separate, simulated.truth)
    print(f"\nDone in {time.perf_counter() - began:.0f} s.")


def _show_effects(model: DaskFSQR, truth: pd.DataFrame) -> None:
    table = pd.DataFrame({"true mean effect": truth["location"], "true effect on spread": truth["log_spread"]})
    table[[f"τ = {tau}" for tau in _TAUS]] = model.coef_[:, truth.index].T
    print("\nEffects per allele at three separate levels; the lasso shrinks them towards zero.")
    print(table.set_index(truth["feature_id"].rename(None)).round(3), end="\n\n")
    for tau, found, gap in zip(_TAUS, model.coef_ != 0, model.dual_gap_, strict=True):
        hits = found[truth.index].sum()
        print(f"τ = {tau}: found {hits} of {_CAUSAL} causal variants and {found.sum() - hits} others; gap {gap:.0e}")
