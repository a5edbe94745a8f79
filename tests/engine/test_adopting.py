"""A worker that streams, inherits blocks, and then has room for them all."""

import os
import signal

import numpy as np
import pytest
from support import acting_at, genotypes, loopback_cluster

from fsqrppa_dask import DaskFSQR, write_store


def stream_until_inheriting():
    """On a worker. Room comes back when it plans for a second time, as it does when another process ends."""
    from fsqrppa_dask.engine import memory

    plans = iter([memory.Plan(0, 2000)])
    memory.plan = lambda pieces, *_: next(plans, memory.Plan(len(pieces), 0))


@pytest.mark.filterwarnings("ignore:At tau")
@pytest.mark.parametrize("lost", [0, 1])
def test_the_optimum_is_that_of_threads(lost, rng, tmp_path, monkeypatch):
    calls, _, y = genotypes(rng, 200, 2600)
    store, params = write_store(tmp_path / "x.zarr", calls, y, n_blocks=26), {"alpha": [0.1, 0.06, 0.04]}
    with loopback_cluster(2) as client:
        client.run(stream_until_inheriting)
        leaving = list(client.run(os.getpid).values())[lost]
        with acting_at(monkeypatch, ("Screen", 3, lambda _: os.kill(leaving, signal.SIGKILL))):
            model = DaskFSQR(**params, client=client).fit(store)
    np.testing.assert_allclose(model.path_.objective, DaskFSQR(**params).fit(store).path_.objective, rtol=1e-4)
