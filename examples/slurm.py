"""Prediction intervals on a SLURM cluster: python examples/slurm.py STORE MODEL

Partition, account and network come from ~/.config/dask/jobqueue.yaml (see deploy/), or from arguments such as queue=.
"""

import sys

from fsqrppa_dask import ConformalInterval, DaskFSQR, slurm_cluster

if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    store, out = sys.argv[1:]
    with slurm_cluster(store, workers=2):
        interval = ConformalInterval(DaskFSQR(checkpoint=f"{out}.state")).fit(store, validation=0.2)
        print(interval.predict_interval(store)[:5])
    interval.save(out)
