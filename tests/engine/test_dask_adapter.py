"""Each private part of Dask that the package uses. A failure here means that Dask has moved it."""

import os
import re
from pathlib import Path

import pytest
from distributed import get_worker

import fsqrppa_dask
from fsqrppa_dask.engine import dask_adapter
from fsqrppa_dask.engine.dask_adapter import Rpc, on_loop


def echo_class():
    class Echo:
        async def twice(self, message):
            return message * 2

    return Echo


def test_the_scheduler_lists_workers_with_their_resources(client):
    workers = on_loop(client, dask_adapter.list_workers(client)).result(10)
    assert workers.keys() == client.nthreads().keys()
    assert all(
        {"name", "nthreads", "memory_limit", "status", "last_seen"} <= about.keys() for about in workers.values()
    )
    assert len({dask_adapter.incarnation(about) for about in workers.values()}) == 2
    places = client.run(lambda dask_worker: dask_adapter.listening_place(dask_worker))
    assert set(places.values()) == {("127.0.0.1", None)}
    listed = [
        on_loop(client, dask_adapter.is_listed(client, a)).result(10) for a in (min(workers), "tcp://127.0.0.1:1")
    ]
    assert listed == [True, False]


@pytest.mark.parametrize("way", [Rpc.direct, Rpc.through_scheduler], ids=["direct", "through the scheduler"])
def test_a_line_reaches_a_worker_and_its_actor(way, client):
    address, key = min(client.nthreads()), f"echo-{way.__name__}"
    line, actor = way(client, address), client.submit(echo_class(), actor=True, key=key, workers=[address])
    actor.result(30)
    on_loop(client, line.ping()).result(10)
    assert on_loop(client, line.run(os.getpid)).result(10) == client.run(os.getpid)[address]
    assert on_loop(client, line.call_actor(key, "twice", b"ab")).result(10) == b"abab"


def test_workers_find_their_own_actors_and_each_others(client):
    first, second = sorted(client.nthreads())
    actor = client.submit(echo_class(), actor=True, key="echo", workers=[first])
    actor.result(30)

    def look():
        return type(dask_adapter.actor_here("echo")).__name__, dask_adapter.worker_is_open()

    async def relay():
        return await Rpc.between(get_worker(), first).call_actor("echo", "twice", b"c")

    assert client.submit(look, workers=[first]).result(30) == ("Echo", True)
    assert client.submit(relay, workers=[second]).result(30) == b"cc"


def test_jobs_are_submitted_and_forgotten_by_name(client):
    cluster = client.cluster
    before = set(cluster.worker_spec)
    dask_adapter.submit_jobs(cluster, len(before) + 1)
    (name,) = cluster.workers.keys() - before
    dask_adapter.forget_job(cluster, name)
    dask_adapter.submit_jobs(cluster, len(before))
    assert cluster.workers.keys() == before
    assert hasattr(dask_adapter.job_class(), "close")


def test_no_other_module_reaches_into_dask():
    private = re.compile(
        r"(client|worker|node)\.rpc\b|\.scheduler\.|\.state\.actors|asyncio_loop|worker_spec|actor_execute|ProxyRPC"
    )
    sources = Path(fsqrppa_dask.__file__).parent.rglob("*.py")
    assert [path.name for path in sources if private.search(path.read_text())] == ["dask_adapter.py"]
