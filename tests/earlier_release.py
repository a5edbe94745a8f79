"""Have an earlier release write stores, models and killed checkpoints, and use them with this code.

    python tests/earlier_release.py PYTHON

That interpreter has the earlier release installed.
"""

import contextlib
import logging.handlers
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import fsqrppa_dask as fsqr

N, P = 600, 1500


def estimators(**where):
    """Those that this version has."""
    DaskFSQR = fsqr.DaskFSQR
    found = {
        "levels": DaskFSQR([0.2, 0.8], n_folds=3, solver="ppa", **where),
        "scad": DaskFSQR(0.3, penalty="scad", n_folds=5, solver="ppa", **where),
        "groups": DaskFSQR(penalty="group", groups=np.arange(P) // 5, n_folds=3, **where),
        "interval": fsqr.ConformalInterval(DaskFSQR(n_folds=3, solver="ppa", **where)),
    }
    if hasattr(fsqr, "CalibratedQuantiles"):
        found["shared"] = DaskFSQR([0.1, 0.5, 0.9], shared=True, n_folds=10, **where)
        found["distribution"] = fsqr.CalibratedQuantiles(DaskFSQR(**where), by="sex")
    return found


def predictions(model):
    return (model.predict if isinstance(model, fsqr.DaskFSQR) else model.predict_interval)("x.zarr")


def data():
    rng = np.random.default_rng(0)
    X = rng.binomial(2, 0.3, (N, P)).astype(np.int8)
    y = X[:, :8].sum(axis=1) + (1 + X[:, 8] / 2) * rng.normal(size=N)
    X[rng.random(X.shape) < 0.01] = -1
    return X, y, pd.DataFrame({"sex": rng.choice(["F", "M"], N), "age": rng.normal(50, 8, N)})


def write():
    X, y, covariates = data()
    fsqr.write_store("x.zarr", X, y, covariates=covariates)
    for name, estimator in estimators().items():
        estimator.fit("x.zarr").save(f"{name}.fsqr")
        np.save(name, predictions(estimator))


def killed(python, name):
    """Whether it was still running at its second checkpoint."""
    with subprocess.Popen([python, "-P", __file__, "--fit", name]) as process:
        while process.poll() is None and not Path(name, "previous.zip").exists():
            time.sleep(0.01)
        process.kill()
        return process.wait() < 0


def check(python):
    subprocess.run([python, "-P", __file__, "--write"], check=True)
    X, y, covariates = data()
    from_store, from_arrays = fsqr.DaskFSQR().fit("x.zarr"), fsqr.DaskFSQR().fit(X, y, covariates=covariates)
    np.testing.assert_allclose(from_store.coef_, from_arrays.coef_, atol=1e-9)
    notes = logging.handlers.BufferingHandler(10**6)
    logging.getLogger("fsqrppa_dask").addHandler(notes)
    logging.getLogger("fsqrppa_dask").setLevel("INFO")
    for name in (path.stem for path in sorted(Path().glob("*.fsqr"))):
        then, model = np.load(f"{name}.npy"), fsqr.load_model(f"{name}.fsqr")
        model.save("again")
        for opened in model, fsqr.load_model("again"):
            np.testing.assert_allclose(predictions(opened), then, atol=1e-9)
        assert killed(python, name), f"{name} ended before it could be killed"
        notes.flush()
        difference = np.abs(predictions(estimators(checkpoint=name)[name].fit("x.zarr")) - then).mean() / y.std()
        said = [record.getMessage() for record in notes.buffer if "checkpoint" in record.getMessage()]
        print(f"{name}: predicts as it did, and resumes to within {difference:.0e} deviations. {' '.join(said)}")
        assert said
        assert difference < 0.01


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    match sys.argv[1:]:
        case ["--write"]:
            write()
        case ["--fit", name]:
            estimators(checkpoint=name)[name].fit("x.zarr")
        case [python]:
            python = os.path.abspath(python)
            with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
                check(python)
        case _:
            sys.exit(__doc__)
