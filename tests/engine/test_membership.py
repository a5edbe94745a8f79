"""Worker processes that come late, are paused, busy or slow, or return at an old address."""

import logging
import socket
import subprocess
import sys
import time
from contextlib import ExitStack

import dask
import pytest
from distributed import Event
from support import LONG_FIT, acting_at, assert_same_fit, eventually, loopback_cluster

from fsqrppa_dask import DaskFSQR
from fsqrppa_dask.engine import memory


@pytest.fixture(autouse=True)
def attentive(monkeypatch, caplog):
    monkeypatch.setattr("fsqrppa_dask.engine.membership._LOOK_EVERY", 0.05)
    monkeypatch.setattr("fsqrppa_dask.engine.membership._GRACE", 0.5)
    caplog.set_level(logging.DEBUG, "fsqrppa_dask")


def shares(caplog):
    return [sorted(record.args[0]) for record in caplog.records if record.msg.startswith("Blocks per")]


@pytest.fixture
def warm(client, problem, caplog):
    """Both workers have loaded their code."""
    client.run(__import__, "fsqrppa_dask.estimators.dask_fsqr")
    assert_same_fit(client, problem)
    caplog.clear()
    return client


def set_paused(paused, dask_worker):
    dask_worker.memory_manager.memory_pause_fraction = 1e-9 if paused else 0.8


def test_a_paused_worker_stalls_nothing(warm, problem, caplog):
    one = min(warm.nthreads())
    warm.run(set_paused, True, workers=[one])
    eventually(lambda: warm.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.running)) == 1)
    try:
        assert_same_fit(warm, problem)
    finally:
        warm.run(set_paused, False, workers=[one])
        eventually(lambda: warm.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.running)) == 2)
    assert shares(caplog) == [[12]]


def test_a_busy_worker_joins_when_it_is_free(warm, problem, caplog, monkeypatch):
    begun, free = Event(client=warm), Event(client=warm)
    task = warm.submit(lambda: [begun.set(), free.wait()], workers=[min(warm.nthreads())])
    begun.wait(30)
    with acting_at(monkeypatch, ("Step", 20, lambda _: [free.set(), task.result(30), time.sleep(1)])):
        assert_same_fit(warm, problem)
    assert shares(caplog) == [[12], [6, 6]]


def test_a_slow_worker_loses_blocks(warm, problem, caplog, monkeypatch):
    def slow_down(delay):
        from fsqrppa_dask.engine import actor

        run = actor.usual_run = getattr(actor, "usual_run", actor.carry_out)
        actor.carry_out = lambda own, requests: [time.sleep(delay * own.columns.n_columns), run(own, requests)][1]

    monkeypatch.setattr("fsqrppa_dask.engine.pace._LEAST_WINDOW", 0.3)
    warm.run(slow_down, 2e-5, workers=[min(warm.nthreads())])
    try:
        assert_same_fit(warm, problem)
    finally:
        warm.run(slow_down, 0)
    assert f"{min(warm.nthreads())} is slow" in caplog.text
    assert shares(caplog)[-1][0] <= 2


def test_the_first_worker_plans_again_when_others_come(warm, problem, caplog, monkeypatch):
    first, late = sorted(warm.nthreads())

    def room_for_half(wanted):
        usual = memory.usual_plan = getattr(memory, "usual_plan", memory.plan)

        def plan(pieces, n_rows, n_threads, limit, in_use, held, _):
            total = held / pieces[0].matrix.column_bytes(n_rows) + sum(len(piece.features) for piece in pieces)
            return memory.Plan(len(pieces), 0) if total <= 300 else memory.Plan(1, 400)

        memory.plan = plan if wanted else usual

    def streamed(dask_worker):
        return sum(getattr(actor._worker, "columns", None).n_streamed for actor in dask_worker.state.actors.values())

    def look(_):
        seen.append(warm.run(streamed, workers=[first])[first])

    seen, begun, free = [], Event(client=warm), Event(client=warm)
    warm.run(room_for_half, True)
    task = warm.submit(lambda: [begun.set(), free.wait()], workers=[late])
    begun.wait(30)
    plans = (
        ("Step", 10, look),
        ("Step", 20, lambda _: [free.set(), task.result(30), time.sleep(1)]),
        ("Step", 200, look),
    )
    try:
        with acting_at(monkeypatch, *plans):
            assert_same_fit(warm, problem)
    finally:
        warm.run(room_for_half, False)
    assert seen == [550, 0]


def test_a_worker_that_returns_at_its_address_is_used(problem, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    with loopback_cluster(0) as client, ExitStack() as stack:
        options = f"--host 127.0.0.1 --worker-port {port} --no-nanny --no-dashboard --dashboard-address 127.0.0.1:0"

        def start():
            command = [sys.executable, "-m", "distributed.cli.dask_worker", client.scheduler.address, *options.split()]
            process = stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL))
            stack.callback(process.kill)
            return process

        first = start()
        with (
            dask.config.set({"fsqr.wait-for-workers": "60s"}),
            acting_at(monkeypatch, ("Step", 50, lambda _: [first.kill(), first.wait(), start()])),
        ):
            model = DaskFSQR(**LONG_FIT, client=client).fit(problem[0])
    assert model.path_.objective.item() == pytest.approx(problem[1].path_.objective.item(), rel=1e-4)
