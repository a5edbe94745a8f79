"""Planning memory, and streaming what does not fit."""

import os
import platform
import subprocess
import sys
import threading
import time
import warnings

import dask
import numpy as np
import pytest
from support import genotypes, loopback_cluster, regression, with_room

from fsqrppa_dask import DaskFSQR, write_store
from fsqrppa_dask.blocks.encodings import Numbers
from fsqrppa_dask.data.matrix import InMemory, Matrix
from fsqrppa_dask.data.parallel import map_pieces
from fsqrppa_dask.engine.columns import OwnColumns
from fsqrppa_dask.engine.threads import Threads


@pytest.mark.parametrize("kind", ["genotypes", "floats"])
@pytest.mark.parametrize("params", [{"tau": [0.3, 0.8]}, {"alpha": 0.05, "solver": "ppa"}])
def test_streaming_with_evictions_gives_the_same_path(kind, params, rng, tmp_path, monkeypatch):
    X, *_, y = genotypes(rng, 300, 2000) if kind == "genotypes" else regression(rng, 300, 2000)
    store = write_store(tmp_path / "x.zarr", X, y, n_blocks=10)
    resident = DaskFSQR(**params).fit(store)
    with_room(monkeypatch, 2, 150)
    np.testing.assert_allclose(DaskFSQR(**params).fit(store).path_.objective, resident.path_.objective, rtol=1e-4)


@pytest.mark.parametrize("plan", [(2, 300, 1e9), (10, 0, 2e4)], ids=["streamed", "no room for panels"])
@pytest.mark.parametrize("params", [{"alpha": [30, 3]}, {"alpha": [0.01], "tau": [0.2, 0.6], "shared": True}])
def test_a_ridge_takes_its_columns_in_turns(plan, params, rng, tmp_path, monkeypatch):
    calls, _, y = genotypes(rng, 200, 900)
    store, model = write_store(tmp_path / "x.zarr", calls, y, n_blocks=10), DaskFSQR(penalty="elasticnet", l1_ratio=0)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        expected = model.set_params(**params).fit(store).path_.objective
        with_room(monkeypatch, *plan)
        fetch, widths = OwnColumns.fetch, []
        monkeypatch.setattr(OwnColumns, "fetch", lambda own, wanted: [widths.append(len(wanted)), fetch(own, wanted)])
        np.testing.assert_allclose(model.fit(store).path_.objective, expected, rtol=1e-4)
    assert np.all(model.converged_)
    assert np.median(widths) <= 312


def test_a_working_set_that_outgrows_the_cache(rng, tmp_path, monkeypatch):
    store = write_store(tmp_path / "x.zarr", *regression(rng, 300, 2000))
    with_room(monkeypatch, 0, 40)
    with pytest.raises(MemoryError, match=r"room for 40 .* at least [\d.e-]+ GB more"):
        DaskFSQR(alpha=0.01).fit(store)


class Repeating(Matrix):
    """A large matrix that is cheap to make and to store: column j is a cycle of small numbers, shifted and scaled."""

    encoding, shape = Numbers(np.dtype(np.float32)), (10_000, 90_000)

    def read(self, start, stop):
        columns = [np.resize(np.random.default_rng(j).integers(3, 9, 150 + j % 97), 10_000) for j in range(start, stop)]
        return np.array(columns, np.float32).T


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    from fsqrppa_dask.data.cohort import Cohort

    matrix = Repeating()
    y = sum(matrix.read(j, j + 1)[:, 0] for j in (5, 40_000, 89_999)) + np.random.default_rng(0).normal(size=10_000)
    return write_store(tmp_path_factory.mktemp("large") / "x.zarr", Cohort(matrix), y, n_blocks=400)


def test_a_store_three_times_the_workers_memory(large):
    """3.6 GB on two workers of 600 MB. Dask would kill one that went over, and the log would show it."""
    resident = DaskFSQR(alpha=0.1).fit(large)
    with loopback_cluster(2, memory_limit="600MB") as client:
        before = set(client.nthreads())
        streamed = DaskFSQR(alpha=0.1, client=client).fit(large)
        assert set(client.nthreads()) == before
        with pytest.raises(MemoryError, match=r"Worker .*0.6 GB is too small.*needs [\d.]+ GB.*all features at once"):
            DaskFSQR(alpha=0, client=client).fit(large)
    assert {5, 40_000, 89_999} <= set(np.flatnonzero(streamed.coef_))
    assert streamed.path_.objective.item() == pytest.approx(resident.path_.objective.item(), rel=1e-4)


def test_the_jobs_limit_is_checked_before_loading(large, monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "100")
    monkeypatch.setattr("fsqrppa_dask.formats.zarr_arrays.StoreMatrix.block", lambda *_: pytest.fail("X was read"))
    with pytest.raises(MemoryError, match=r"0.105 GB is too small.*streaming it needs [\d.]+ GB"):
        DaskFSQR().fit(large)


def test_a_streaming_worker_goes_on_after_giving_blocks_away(rng):
    X, threads = rng.normal(size=(20, 12)), Threads(1)
    own = OwnColumns(12, None, threads)
    own.stream(InMemory(X).pieces(4, 1))
    own.release(np.arange(6, 12))
    own.fetch(np.array([4]))
    ((block, slots, _),) = own.shares(np.array([4]), split=False)
    threads.close()
    np.testing.assert_array_equal(block.values(slots, np.zeros(1), np.arange(20)), X[:, [4]].T)


@pytest.mark.parametrize(("limit", "n_threads"), [("1MB", 1), (None, 4)])
def test_a_memory_limit_bounds_the_threads_that_read(limit, n_threads):
    def reader(_):
        time.sleep(0.05)
        return threading.get_ident()

    with dask.config.set({"fsqr.memory-limit": limit, "fsqr.threads": 4}):
        assert len(set(map_pieces(reader, InMemory(np.eye(8)).pieces(8, 1), "reading", False))) == n_threads


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the setting is glibc's")
def test_a_worker_uses_freed_arrays_again_until_its_fit_ends():
    program = """
import resource
from fsqrppa_dask.engine import heap

def faults():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(50):
        bytearray(2**20)
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

heap.keep_freed_arrays(1e10)
kept = faults()
heap.release_freed_arrays()
assert 10 * kept < faults()
"""
    subprocess.run([sys.executable, "-c", program], env=os.environ | {"MALLOC_TRIM_THRESHOLD_": "65536"}, check=True)
