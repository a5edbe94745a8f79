"""Traits at home on real worker processes."""

import logging
import signal
import threading

import dask
import numpy as np
import pytest
import scipy.sparse as sp
from support import acting_at, assert_as_alone, eventually, genotypes, many_traits, record_traffic, signalling

from fsqrppa_dask import CalibratedQuantiles, ConformalInterval, DaskFSQR, fit_traits, write_store
from fsqrppa_dask.engine.remote import RemoteWorker
from fsqrppa_dask.engine.turn import Turn
from fsqrppa_dask.fitting import many

pytestmark = pytest.mark.filterwarnings("ignore:.*At tau", "ignore:.*too small for a 95% interval")
SLOW = DaskFSQR(0.7, alpha=0.02, solver="ppa")


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    rng = np.random.default_rng(0)
    calls, _, _ = genotypes(rng, 300, 360)
    return write_store(tmp_path_factory.mktemp("homes") / "x.zarr", calls, n_blocks=12), many_traits(rng, calls, 6)


@pytest.fixture
def whole(client):
    eventually(lambda: len(client.nthreads()) == 2, 60)
    return client


def on(client, estimator, *data, **arguments):
    with client.as_current():
        return fit_traits(estimator, *data, **arguments)


@pytest.mark.parametrize(
    "estimator",
    [
        DaskFSQR([0.3, 0.7], n_alphas=8, n_folds=2),
        DaskFSQR(alpha=0.05, penalty="group", groups=np.arange(360) % 60),
        ConformalInterval(DaskFSQR(alpha=0.03)),
        CalibratedQuantiles(DaskFSQR(n_folds=2, n_alphas=8)),
    ],
    ids=["levels", "groups", "interval", "distribution"],
)
def test_the_driver_carries_no_round_and_each_model_is_that_of_its_trait_alone(estimator, whole, data, monkeypatch):
    store, Y = data[0], data[1].iloc[:, :3].copy()
    Y.loc[150:, "t0"] = Y.loc[:149, "t1"] = np.nan
    sent = record_traffic(monkeypatch)
    models = on(whole, estimator, store, Y)
    assert {method for _, methods, _ in sent for method in methods} == {"begin", "adopt", "open_home", "meet", "visit"}
    assert_as_alone(models, estimator, store, Y)


@pytest.mark.parametrize("kind", ["dosages and calls", "sparse", "through Dask"])
def test_other_blocks_and_other_links(kind, whole, rng):
    calls, X, _ = genotypes(rng, 200, 120)
    X[:, 60:] = np.nan_to_num(X[:, 60:]) * rng.uniform(0.9, 1, (200, 60))
    X[:, 119] = 1e-3 * (np.arange(200) == 0)
    X, Y = sp.csc_array(np.nan_to_num(X)) if kind == "sparse" else X, many_traits(rng, calls, 3)
    with dask.config.set({"fsqr.own-sockets": kind != "through Dask"}), pytest.warns(UserWarning, match="almost const"):
        assert_as_alone(on(whole, DaskFSQR(alpha=0.05), X, Y), DaskFSQR(alpha=0.05), X, Y)


def test_a_trait_too_dense_for_one_worker_is_fitted_by_all(whole, data, caplog):
    def leave_room_for(count):
        from fsqrppa_dask.engine.borrowing import BorrowedColumns as Borrowed

        usual = Borrowed.usual = getattr(Borrowed, "usual", Borrowed.__init__)
        Borrowed.__init__ = lambda own, *rest: usual(own, *rest[:-1], count * rest[-2]) if count else usual(own, *rest)

    whole.run(leave_room_for, 20)
    try:
        with caplog.at_level(logging.INFO, "fsqrppa_dask"):
            models = on(whole, SLOW, data[0], data[1].iloc[:, :2])
    finally:
        whole.run(leave_room_for, 0)
    assert caplog.text.count("hands a trait back") == 2
    assert_as_alone(models, SLOW, data[0], data[1].iloc[:, :2])


def test_checkpoints_of_homes_are_written_by_the_driver(whole, data, tmp_path, caplog):
    estimator = DaskFSQR(alpha=0.05, checkpoint=tmp_path / "state")
    models = on(whole, estimator, *data)
    assert len(list(tmp_path.glob("state/*/latest.zip"))) == 6
    with caplog.at_level(logging.DEBUG, "fsqrppa_dask"):
        resumed = fit_traits(estimator, *data)
    assert "iterations" not in caplog.text
    np.testing.assert_array_equal(resumed["t5"].coef_, models["t5"].coef_)


def test_a_lost_worker_costs_only_the_traits_at_home_there(whole, data, monkeypatch, caplog):
    begun, work, send = [], many._Errand.work, RemoteWorker.send
    homes, kill = {}, signalling(whole, signal.SIGKILL)

    def noting(worker, method, *arguments):
        for number in arguments[0] if method.__name__ == "visit" else ():
            homes.setdefault(f"t{number}", worker.address)
        return send(worker, method, *arguments)

    monkeypatch.setattr(many._Errand, "work", lambda errand: begun.append(errand.pending.name) or work(errand))
    monkeypatch.setattr(RemoteWorker, "send", noting)
    with acting_at(monkeypatch, ("visit", 9, lambda address: [kill(address), homes.update(lost=address)])):
        models = on(whole, SLOW, *data)
    again = {name for name in begun if begun.count(name) > 1}
    assert "is lost" in caplog.text
    assert 1 <= len(again) <= 2
    assert {homes[name] for name in again} == {homes["lost"]}
    assert_as_alone(models, SLOW, *data)


def test_an_answer_comes_before_a_waiting_errand_and_the_holder_goes_on_after_it():
    turn, order = Turn(), []

    def take(name, urgently):
        with turn.taken(urgently):
            order.append(name)

    threads = [threading.Thread(target=take, args=args) for args in (("errand", False), ("answer", True))]
    with turn.taken(False):
        for thread in threads:
            thread.start()
        eventually(lambda: turn.give_way() or order)
        order.append("holder")
    for thread in threads:
        thread.join()
    assert order == ["answer", "holder", "errand"]
