"""Fit a store on SLURM from Python: python deploy/launch.py STORE MODEL. Copy it, and change the model."""

import logging
import sys

from fsqrppa_dask import DaskFSQR, slurm_cluster

if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    store, out = sys.argv[1:]
    notes = logging.getLogger("fsqrppa_dask")
    notes.addHandler(logging.StreamHandler())
    notes.setLevel("INFO")
    with slurm_cluster(store):  # sized from the store and from jobqueue.yaml
        model = DaskFSQR([0.1, 0.5, 0.9], checkpoint=f"{out}.state").fit(store, validation=0.2)
    model.save(out)
