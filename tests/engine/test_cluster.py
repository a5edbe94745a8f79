"""Fits on worker processes."""

import gc
import logging
import pickle
import time

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.base import clone
from support import (
    acting_at,
    assert_optimal,
    eventually,
    genotypes,
    impute,
    loopback_cluster,
    record_traffic,
    regression,
)

from fsqrppa_dask import DaskFSQR, write_store


@pytest.fixture
def cohort(rng, tmp_path):
    calls, X, y = genotypes(rng, 300, 400)
    return write_store(tmp_path / "g.zarr", calls, y, n_blocks=8), X, y


@pytest.mark.parametrize("solver", ["auto", "ppa", "ppa-plain"])
def test_workers_reach_the_optimum(solver, client, cohort):
    store, X, y = cohort
    model = DaskFSQR(0.7, alpha=0.06, solver=solver, client=client, tol=1e-3 if solver == "ppa-plain" else 1e-4).fit(
        store
    )
    assert_optimal(model, X, y)
    np.testing.assert_allclose(model.predict(store), model.intercept_ + impute(X) @ model.coef_)


def test_the_active_client_gives_the_answer_of_threads(client, cohort, monkeypatch):
    store, sent = cohort[0], record_traffic(monkeypatch)
    local = DaskFSQR([0.1, 0.9]).fit(store, validation=0.3)
    assert not sent
    with client.as_current():
        remote = DaskFSQR([0.1, 0.9]).fit(store, validation=0.3)
    assert len({address for address, _, _ in sent}) == 2
    np.testing.assert_allclose(remote.alpha_, local.alpha_)
    np.testing.assert_allclose(remote.coef_, local.coef_, atol=1e-8)


@pytest.mark.parametrize("form", ["numpy", "sparse", "dask", "persisted dask", "one column"])
def test_inputs_in_memory(form, client, rng):
    X, y = regression(rng, 100, 1 if form == "one column" else 70)
    given = sp.csr_array(X) if form == "sparse" else da.from_array(X, chunks=(30, 20)) if "dask" in form else X
    given = client.persist(given) if form == "persisted dask" else given
    model = DaskFSQR(alpha=0.03, solver="ppa", client=client).fit(given, y)
    assert_optimal(model, X, y)
    np.testing.assert_allclose(model.predict(given), model.intercept_ + X @ model.coef_)


def test_workers_that_are_threads_of_this_process(cohort):
    store, X, y = cohort
    with loopback_cluster(2, processes=False, protocol="tcp://") as client:
        assert_optimal(DaskFSQR(alpha=0.05, solver="ppa", client=client).fit(store), X, y)


def test_small_iterations_are_run_in_the_driver_unless_ppa_is_asked_for(client, rng, monkeypatch):
    X, y = regression(rng, 100, 70)
    sent = record_traffic(monkeypatch)
    fits = [DaskFSQR(alpha=0.03, penalty="elasticnet", client=where).fit(X, y) for where in (client, None)]
    assert fits[0].path_.objective.item() == pytest.approx(fits[1].path_.objective.item(), rel=1e-4)
    methods = {method for _, methods, _ in sent for method in methods}
    assert "surrender" in methods
    assert "Step" not in methods


def test_x_stays_on_the_workers_and_a_round_is_one_vector_each_way(client, rng, tmp_path, monkeypatch):
    X, y = regression(rng, 1000, 4000)
    store, sent = write_store(tmp_path / "x.zarr", X, y), record_traffic(monkeypatch)
    DaskFSQR([0.3, 0.6], alpha=0.05, solver="ppa", client=client).fit(store)
    assert sum(size for _, _, size in sent) < X.nbytes / 3
    steps = [size for _, methods, size in sent if methods == ["Step", "Step"]]
    assert len(steps) > 50
    assert max(steps) < 2 * 2 * 4 * 1000 + 2000


def blocks_alive():
    from fsqrppa_dask.blocks import Block

    gc.collect()
    return sum(Block in type(thing).__mro__ for thing in gc.get_objects())


def assert_released(client):
    eventually(lambda: not any(client.run(lambda dask_worker: len(dask_worker.state.actors)).values()))
    eventually(lambda: not any(client.run(blocks_alive).values()))


class Interrupt(logging.Handler):
    def emit(self, record):
        if "alpha" in record.msg:
            raise KeyboardInterrupt


def test_memory_is_released_after_success_failure_and_interrupt(client, cohort, caplog):
    store, X, y = cohort
    DaskFSQR(client=client).fit(store)
    assert_released(client)
    with pytest.raises(ValueError, match="infinite") as kept_traceback:
        DaskFSQR(client=client).fit(np.where(np.arange(400) == 7, np.inf, X), y)
    assert_released(client)
    logger, handler = logging.getLogger("fsqrppa_dask"), Interrupt()
    logger.addHandler(handler)
    try:
        with caplog.at_level("DEBUG", "fsqrppa_dask"), pytest.raises(KeyboardInterrupt) as kept_traceback:  # noqa: F841
            DaskFSQR(client=client).fit(store)
    finally:
        logger.removeHandler(handler)
    assert_released(client)


def test_pickle_leaves_the_client_and_clone_keeps_it(client, cohort):
    model = DaskFSQR(alpha=0.05, client=client).fit(cohort[0])
    restored = pickle.loads(pickle.dumps(model))
    assert restored.client is None
    assert model.client is clone(model).client is client
    np.testing.assert_allclose(restored.predict(cohort[0]), model.predict(cohort[0]))


def test_an_adaptive_cluster_with_an_idle_timeout_serves_a_whole_fit(cohort, monkeypatch, caplog):
    store, X, y = cohort
    with loopback_cluster(0) as client:
        client.cluster.adapt(minimum=0, maximum=1, interval="100ms", wait_count=2)

        def dawdle(_):
            time.sleep(2)
            assert client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.check_idle()) is None

        with acting_at(monkeypatch, ("Step", 5, dawdle)), dask.config.set({"fsqr.wait-for-workers": "60s"}):
            assert_optimal(DaskFSQR(alpha=0.05, solver="ppa", client=client).fit(store), X, y)
        assert "is lost" not in caplog.text
        eventually(lambda: not client.nthreads() and not client.cluster.workers)


@pytest.mark.filterwarnings("ignore:At tau")
def test_traffic_does_not_grow_with_features_times_splits(client, rng, tmp_path, monkeypatch):
    sent, sizes = record_traffic(monkeypatch), []
    for p in 2000, 200_000:
        calls = rng.integers(0, 3, (60, p), np.int8)
        store = write_store(tmp_path / f"{p}.zarr", calls, 3.0 * calls[:, 0] + rng.normal(size=60))
        sent.clear()
        DaskFSQR(alpha=[0.35, 0.3], n_folds=10, client=client).fit(store)
        sizes.append(sum(size for _, methods, size in sent if methods != ["begin"]))
    assert sizes[1] - sizes[0] < 8 * 200_000 * 11  # one float for each feature and split, in the whole fit
