"""Real worker processes that are killed, frozen, closed and added during a fit."""

import os
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import dask
import numpy as np
import psutil
import pytest
from support import LONG_FIT, acting_at, assert_same_fit, eventually, loopback_cluster, signalling

from fsqrppa_dask import DaskFSQR
from fsqrppa_dask.engine.placement import place
from fsqrppa_dask.engine.remote import RemoteWorker


@pytest.fixture
def whole(client):
    """The client, once the nannies have replaced the workers that earlier tests killed."""
    client.cluster.scale(2)
    eventually(lambda: len(client.nthreads()) == 2, 60)
    return client


@pytest.mark.parametrize(
    "moment", [("adopt", 1), ("Measure", 2), ("Screen", 3), ("StartSteps", 4), ("Step", 300)], ids=str
)
def test_a_killed_worker(moment, whole, problem, monkeypatch, caplog):
    with acting_at(monkeypatch, (*moment, signalling(whole, signal.SIGKILL))):
        model = assert_same_fit(whole, problem)
    assert "is lost" in caplog.text
    assert model.n_iter_ < 2 * problem[1].n_iter_


def test_two_failures_in_one_fit(whole, problem, monkeypatch, caplog):
    kill = signalling(whole, signal.SIGKILL)
    with acting_at(monkeypatch, ("Step", 100, kill), ("Step", 110, kill)):
        assert_same_fit(whole, problem)
    assert caplog.text.count("is lost") == 2


def test_a_worker_killed_during_a_descent(whole, problem, monkeypatch, caplog):
    monkeypatch.setattr("fsqrppa_dask.engine.cluster._SMALL_ITERATION", 0)
    params = {"tau": [0.2, 0.5, 0.8], "shared": True, "alpha": 0.03}
    with acting_at(monkeypatch, ("Step", 8, signalling(whole, signal.SIGKILL))):
        model = DaskFSQR(**params, client=whole).fit(problem[0])
    assert "is lost" in caplog.text
    np.testing.assert_allclose(model.path_.objective, DaskFSQR(**params).fit(problem[0]).path_.objective, rtol=1e-4)


def test_a_worker_killed_during_predict(whole, problem, monkeypatch):
    store, local = problem
    remote = DaskFSQR(**LONG_FIT).fit(store).set_params(client=whole)
    with acting_at(monkeypatch, ("ApplyInPassing", 1, signalling(whole, signal.SIGKILL))):
        np.testing.assert_allclose(remote.predict(store), local.predict(store))


def test_a_frozen_worker(whole, problem, monkeypatch, caplog):
    assert_same_fit(whole, problem)  # so that no worker is still compiling
    freeze = signalling(whole, signal.SIGSTOP)
    try:
        with dask.config.set({"fsqr.worker-timeout": "3s"}), acting_at(monkeypatch, ("Step", 100, freeze)):
            assert_same_fit(whole, problem)
    finally:
        os.kill(freeze.pid, signal.SIGCONT)
    assert "no answer for 3 s" in caplog.text
    eventually(lambda: not any(whole.run(lambda dask_worker: len(dask_worker.state.actors)).values()))


def test_a_slow_worker_is_not_taken_for_dead(whole, problem, caplog):
    def slow_down():
        from fsqrppa_dask.solver.standardizing import Measure

        run = Measure.run

        def once(*args):
            Measure.run = run
            time.sleep(7)
            return run(*args)

        Measure.run = once

    whole.run(slow_down)
    with dask.config.set({"fsqr.worker-timeout": "3s"}):
        assert_same_fit(whole, problem)
    assert "is lost" not in caplog.text


def test_two_fits_share_a_cluster(whole, problem):
    with ThreadPoolExecutor(2) as threads:
        other = threads.submit(DaskFSQR(0.2, alpha=0.03, solver="ppa", client=whole).fit, problem[0])
        assert_same_fit(whole, problem)
    alone = DaskFSQR(0.2, alpha=0.03).fit(problem[0])
    assert other.result().path_.objective.item() == pytest.approx(alone.path_.objective.item(), rel=1e-4)


def test_workers_that_join_get_a_share_and_one_may_close_gracefully(problem, monkeypatch, caplog):
    monkeypatch.setattr("fsqrppa_dask.engine.membership._LOOK_EVERY", 0.05)
    with loopback_cluster(1) as client:
        (first,) = client.nthreads()

        def join(_):
            client.cluster.scale(2)
            client.wait_for_workers(2, timeout=60)
            client.run(__import__, "fsqrppa_dask.engine.actor")

        def close(_):
            pid = client.run(os.getpid)[first]
            client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.close_worker(first))
            eventually(lambda: not psutil.pid_exists(pid))  # until then it still answers

        plans = [("Step", 50, join), ("Step", 55, lambda _: time.sleep(2)), ("Step", 400, close)]
        with caplog.at_level("DEBUG", "fsqrppa_dask"), acting_at(monkeypatch, *plans):
            assert_same_fit(client, problem)
    assert "Blocks per worker: [6, 6]" in caplog.text
    assert f"{first} is lost" in caplog.text


def test_without_workers_it_waits_and_then_says_so(problem, monkeypatch, tmp_path, caplog):
    with loopback_cluster(1) as client:
        model = DaskFSQR(**LONG_FIT, client=client, checkpoint=tmp_path / "state")

        def remove_all(_):
            client.cluster.scale(0)
            eventually(lambda: not client.nthreads())

        with (
            dask.config.set({"fsqr.wait-for-workers": "2s"}),
            acting_at(monkeypatch, ("Step", 300, remove_all)),
            pytest.raises(TimeoutError, match="no workers, after 2 s"),
        ):
            model.fit(problem[0])
        assert "waiting up to 2 s" in caplog.text
        threading.Timer(0.5, client.cluster.scale, [2]).start()
        with acting_at(monkeypatch) as resumed:
            model.fit(problem[0])
    assert model.path_.objective.item() == pytest.approx(problem[1].path_.objective.item(), rel=1e-4)
    assert resumed["Step"] > 0


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("import fsqrppa_dask; fsqrppa_dask.__version__ = '0.0.1'", "has version 0.0.1"),
        ("import sys; sys.modules['fsqrppa_dask'] = None", "has no working copy"),
    ],
)
def test_a_worker_with_the_wrong_package_is_named(statement, message, problem):
    with loopback_cluster(1) as client:
        client.run(lambda: exec(statement))
        with pytest.raises(RuntimeError, match=f"{next(iter(client.nthreads()))} {message}"):
            DaskFSQR(client=client).fit(problem[0])


def test_the_scheduler_relays_when_told_to(whole, problem, monkeypatch):
    monkeypatch.setattr(whole, "direct_to_workers", False)
    assert_same_fit(whole, problem)


@pytest.mark.parametrize("own_sockets", [True, False])
def test_requests_go_through_a_tree_and_survive_the_loss_of_a_leaf(own_sockets, problem, monkeypatch, caplog):
    with loopback_cluster(5, processes=own_sockets, protocol="tcp://") as client:
        send, led = RemoteWorker.send, []

        def leading(worker, method, *args):
            if method.__name__ == "lead":
                led.append((type(args[0].requests[0]).__name__, len(args[0].actors)))
                if len(led) == 201 and own_sockets:
                    signalling(client, signal.SIGKILL)(args[0].actors[-1].address)
            return send(worker, method, *args)

        client.run(__import__, "fsqrppa_dask.engine.actor")
        monkeypatch.setattr(RemoteWorker, "send", leading)
        with dask.config.set({"fsqr.most-direct-workers": 2, "fsqr.own-sockets": own_sockets}):
            assert_same_fit(client, problem)
    assert {name for name, size in led if size == 3} >= {"Measure", "Screen", "Multiply", "StartSteps", "Step"}
    assert len(led) > 400
    assert ("is lost" in caplog.text) == own_sockets


def test_placement_is_proportional_and_moves_little():
    first = place([None] * 12, {"a": 1, "b": 1})
    assert first == ["a", "b"] * 6
    grown = place(first, {"a": 1, "b": 1, "c": 2})
    assert [grown.count(worker) for worker in "abc"] == [3, 3, 6]
    assert all(new in (old, "c") for old, new in zip(first, grown, strict=True))
    assert place(grown, {"a": 1, "c": 2}).count("a") == 4
