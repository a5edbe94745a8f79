import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import gc
import logging

import numpy as np
import pytest
from hypothesis import Phase, settings
from hypothesis.internal.conjecture import providers
from support import LONG_FIT, genotypes, loopback_cluster

from fsqrppa_dask import DaskFSQR, write_store
from fsqrppa_dask.cli.main import main

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=30, database=None, phases=[Phase.explicit, Phase.generate]
)
settings.load_profile("seeded")
for name in "distributed", "bokeh":  # or pytest adds caplog's handler to them, and a cluster's `silence_logs` mutes it
    logging.getLogger(name).propagate = True
if hasattr(providers, "_get_local_constants"):  # or the examples depend on which of our modules have been imported
    providers._get_local_constants = providers.Constants


def pytest_collection_finish():
    """The collector would go through the libraries' objects again and again."""
    gc.freeze()
    gc.set_threshold(20_000)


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


@pytest.fixture
def fsqr(capsys, tmp_path, monkeypatch):
    """Runs a command line in an empty folder, and checks its exit code."""
    monkeypatch.chdir(tmp_path)

    def run(line, code=0):
        assert main(line.split()) == code, capsys.readouterr().err
        output = capsys.readouterr()
        assert "Traceback" not in output.err
        assert "may be a fault" not in output.err
        return output

    return run
