"""Paths on simulated genotypes beside adelie's least-squares lasso, which runs in an environment of its own."""

import argparse
import json
import subprocess
import tempfile

import numpy as np
from common import SHARED, Table, hardware, timed

from fsqrppa_dask import DaskFSQR
from fsqrppa_dask.simulate import biobank

N, P, N_ALPHAS, NONZEROS, THREADS = 20_000, 40_000, 30, 3500, 2
ADELIE = f"""
import json, sys, time
import adelie as ad, numpy as np
calls, y = np.load(sys.argv[1] + "/X.npy"), np.load(sys.argv[1] + "/y.npy")
centres, scales = calls.mean(axis=0), np.array([column.std() for column in calls.T])
ad.io.snp_unphased(sys.argv[1] + "/x.snpdat").write(calls, n_threads={THREADS})
snp = ad.matrix.snp_unphased(ad.io.snp_unphased(sys.argv[1] + "/x.snpdat"), n_threads={THREADS})
dense = calls.astype(np.float32, order="F")
dense -= centres.astype(np.float32)
dense /= scales.astype(np.float32)
matrices = {{"SNP matrix": (ad.matrix.standardize(snp, centres, scales, n_threads={THREADS}), y)}}
matrices["dense float32"] = dense, y.astype(np.float32)

def path(X, y, ratio):
    began = time.perf_counter()
    options = dict(lmda_path_size={N_ALPHAS}, min_ratio=ratio, early_exit=False, progress_bar=False)
    state = ad.grpnet(X, ad.glm.gaussian(y), n_threads={THREADS}, **options)
    return time.perf_counter() - began, state.betas.getnnz(axis=1), state.lmdas

_, sizes, penalties = path(*matrices["dense float32"], 0.09)
ratio = float(np.interp({NONZEROS}, sizes, penalties) / penalties[0])
runs = {{name: path(*data, ratio) for name, data in matrices.items()}}
print(json.dumps({{name: [seconds, int(sizes[-1])] for name, (seconds, sizes, _) in runs.items()}}))
"""


def grid(X, y, params):
    """From α_max to where a loose pilot path has about `NONZEROS` nonzeros."""
    top = DaskFSQR(**params, n_alphas=1, tol=1e-2).fit(X, y).path_.alpha.item()
    pilot = DaskFSQR(**params, alpha=top * np.geomspace(1, 0.09, 12), tol=1e-2).fit(X, y).path_
    sizes = pilot.support_size.values.reshape(-1, 12)[0]
    return np.geomspace(top, np.interp(NONZEROS, sizes, pilot.alpha), N_ALPHAS)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("python", help="the interpreter of an environment that has adelie")
    args = parser.parse_args()
    print(hardware())
    cohort = biobank(N, P, n_causal=2000, missing=0).cohort
    X, y = np.asfortranarray(cohort.matrix.read(0, P)), cohort.phenotypes["trait"].to_numpy()
    with tempfile.TemporaryDirectory() as folder:
        np.save(f"{folder}/X.npy", X)
        np.save(f"{folder}/y.npy", y)
        theirs = json.loads(
            subprocess.run([args.python, "-c", ADELIE, folder], check=True, stdout=subprocess.PIPE).stdout
        )
    table, fastest = Table("Path", "Seconds", "Nonzeros at the end", "adelie's best / this"), min(theirs.values())[0]
    for name, (seconds, size) in theirs.items():
        table.row(f"adelie, {name}", seconds, size, f"{fastest / seconds:.2f}×")
    for title, params in ("19 shared levels", SHARED), ("τ = 0.5", {}):
        model = DaskFSQR(**params, alpha=grid(X, y, params), n_threads=THREADS)
        # With validation rows the selected point is a dense one, whose certificate is the costly part.
        seconds, _ = timed(lambda: model.fit(X, y, validation=0.02))
        title += f", selecting {np.count_nonzero(np.atleast_2d(model.coef_)[0]):,}"
        table.row(title, seconds, model.path_.support_size.values.ravel()[-1], f"{fastest / seconds:.2f}×")


if __name__ == "__main__":
    main()
