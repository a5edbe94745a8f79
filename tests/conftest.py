import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import pytest
from hypothesis import Phase, settings
from support import LONG_FIT, genotypes, loopback_cluster

from fsqrppa_dask import DaskFSQR, write_store

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=30, database=None, phases=[Phase.explicit, Phase.generate]
)
settings.load_profile("seeded")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="module")
def client():
    """Two worker processes. It is not the default client, so tests choose whether to use it."""
    with loopback_cluster(2) as client:
        yield client


@pytest.fixture(scope="module")
def problem(tmp_path_factory):
    """A store, and its undisturbed `LONG_FIT`."""
    calls, _, y = genotypes(np.random.default_rng(0), 400, 600)
    store = write_store(tmp_path_factory.mktemp("recovery") / "x.zarr", calls, y, n_blocks=12)
    return store, DaskFSQR(**LONG_FIT).fit(store)
