"""Run a peer on one path, in a process of its own and within a time limit."""

import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

NOT_INSTALLED = 3


class Outcome(NamedTuple):
    status: str
    """One of: ok, over (the time limit), failed, not installed."""
    seconds: float = np.nan
    coefs: np.ndarray | None = None
    """A row per α: the intercept, then β."""

    def __str__(self):
        return {"ok": f"{self.seconds:.3g}", "over": f"> {self.seconds:g}"}.get(self.status, self.status)


@contextmanager
def shared_data(X, y, alphas, groups=()):
    with tempfile.TemporaryDirectory() as folder:
        for name, values in ("X", X.T), ("y", y), ("alphas", alphas), ("groups", groups):
            np.ascontiguousarray(values, float).tofile(Path(folder, name))
        yield folder


def run_peer(peer, folder, shape, tau, limit, repeats):
    """The median of `repeats` runs. Reading the data is not timed, and a run that does not finish is not repeated."""
    if peer != "scikit-learn" and not shutil.which("Rscript"):
        return Outcome("not installed")
    program = [sys.executable, __file__] if peer == "scikit-learn" else ["Rscript", Path(__file__).with_name("peers.R")]
    seconds = []
    for _ in range(repeats):
        with subprocess.Popen([*program, peer, folder, *map(str, (*shape, tau))], stdout=subprocess.PIPE) as process:
            process.stdout.readline()
            try:
                code = process.wait(limit)
            except subprocess.TimeoutExpired:
                process.kill()
                return Outcome("over", limit)
        if code:
            return Outcome("not installed" if code == NOT_INSTALLED else "failed")
        result = np.fromfile(Path(folder, "result"))
        seconds.append(result[0])
    return Outcome("ok", statistics.median(seconds), result[1:].reshape(-1, shape[1] + 1))


def _scikit_learn(folder, n, p, tau):
    from sklearn.linear_model import QuantileRegressor

    X, y, alphas = (np.fromfile(Path(folder, name)) for name in ("X", "y", "alphas"))
    print("ready", flush=True)
    began, X = time.perf_counter(), X.reshape(p, n).T
    scale = X.std(axis=0)
    fits = [QuantileRegressor(quantile=tau, alpha=alpha).fit(X / scale, y) for alpha in alphas]
    coefs = [np.r_[fit.intercept_, fit.coef_ / scale] for fit in fits]
    np.concatenate([[time.perf_counter() - began], *coefs]).tofile(Path(folder, "result"))


if __name__ == "__main__":
    _scikit_learn(sys.argv[2], int(sys.argv[3]), int(sys.argv[4]), float(sys.argv[5]))
