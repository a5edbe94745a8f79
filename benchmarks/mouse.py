"""The mouse genotypes from a store, on threads and on two worker processes."""

import argparse
import tempfile
from contextlib import nullcontext

import numpy as np
from common import Table, alpha_grid, hardware, mouse_data, timed

from fsqrppa_dask import DaskFSQR, convert
from fsqrppa_dask.cli.clusters import local_cluster

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("bed", help="GEMMA's mouse_hs1940.bed")
    bed = parser.parse_args().bed
    print(hardware())
    table = Table(
        "τ 0.9", "Solver", "Where", "Seconds", "Iterations and pivots", "Largest gap", "Selected", "At the end"
    )
    paths = {
        "PHENO1": ("First trait, automatic path", None),
        "PHENO6": ("Sixth trait, 30 α to 0.2 α₀", alpha_grid(*mouse_data(bed), 0.9, 30, 0.2)),
    }
    with tempfile.TemporaryDirectory() as folder:
        store = convert(bed, f"{folder}/mouse.zarr")
        for where in "2 threads", "2 workers":
            with local_cluster(2, 1) if where == "2 workers" else nullcontext():
                for trait, solver in ("PHENO1", "auto"), ("PHENO6", "auto"), ("PHENO6", "ppa"):
                    title, alphas = paths[trait]
                    seconds, model = timed(lambda: DaskFSQR(0.9, alpha=alphas, solver=solver).fit(store, trait))
                    sizes = np.count_nonzero(model.coef_), int(model.path_.support_size[-1])
                    table.row(
                        title, solver, where, seconds, model.n_iter_, f"{model.path_.gap.max().item():.0e}", *sizes
                    )
