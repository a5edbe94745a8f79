"""Damaged stores, interrupted writes, and paths that differ between workers."""

import errno
import os
import subprocess
import sys
from pathlib import Path

import pytest
import zarr
from support import assert_optimal, eventually, genotypes, loopback_cluster

from fsqrppa_dask import DaskFSQR, write_store
from fsqrppa_dask.persist import writer

DAMAGE = {
    "deleted": lambda path: path.unlink(),
    "emptied": lambda path: path.write_bytes(b""),
    "truncated": lambda path: path.write_bytes(path.read_bytes()[:-30]),
    "flipped": lambda path: path.write_bytes(bytes(byte ^ (i == 40) for i, byte in enumerate(path.read_bytes()))),
}


@pytest.fixture
def data(rng):
    return genotypes(rng)


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("chunk", ["X/c/0/2", "phenotypes/c/0/0"])
@pytest.mark.parametrize("where", ["threads", "other blocks", "workers"])
def test_a_damaged_chunk_is_named(damage, chunk, where, data, tmp_path, client):
    store = write_store(tmp_path / "x.zarr", data[0], data[2], n_blocks=5)
    DAMAGE[damage](Path(store, chunk))
    with pytest.raises(OSError, match=f"Chunk {store}/{chunk} is"):
        DaskFSQR(client=client if where == "workers" else None, n_blocks=2 if where == "other blocks" else None).fit(
            store
        )


def test_a_foreign_store_may_leave_chunks_out(data, tmp_path):
    _, X, y = data
    X[:, 30:60] = 0
    array = zarr.create_array(tmp_path / "x.zarr", data=X, chunks=(200, 30), fill_value=0)
    assert array.nchunks_initialized == 2
    assert_optimal(DaskFSQR(alpha=0.03).fit(tmp_path / "x.zarr", y), X, y)


def test_a_killed_write_leaves_nothing_that_looks_whole(tmp_path):
    command = [
        sys.executable,
        "-m",
        "fsqrppa_dask",
        "simulate",
        tmp_path / "x.zarr",
        "--samples",
        "20000",
        "--variants",
        "200000",
        "--causal",
        "1",
    ]
    with subprocess.Popen(command) as process:
        try:
            eventually(lambda: list(tmp_path.glob("*/X/c/0/*")), 120)
        finally:
            process.kill()
    (left,) = tmp_path.iterdir()
    assert left.name.startswith("x.zarr.partial")
    with pytest.raises(OSError, match="did not finish"):
        DaskFSQR().fit(left)


def test_a_full_disk_loses_nothing(data, tmp_path, monkeypatch):
    calls, X, y = data
    store, write = write_store(tmp_path / "x.zarr", calls, y), writer._write_piece

    def until_full(piece, url):
        if piece.start:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(piece, url)

    monkeypatch.setattr(writer, "_write_piece", until_full)
    with pytest.raises(OSError, match="No space left"):
        write_store(store, calls[:, ::-1], y, overwrite=True, n_blocks=3)
    assert os.listdir(tmp_path) == ["x.zarr"]
    assert_optimal(DaskFSQR(alpha=0.03).fit(store), X, y)


def test_relative_paths_mean_the_drivers(data, tmp_path, client, monkeypatch):
    calls, X, y = data
    monkeypatch.chdir(tmp_path)
    write_store("x.zarr", calls, y)
    assert_optimal(DaskFSQR(alpha=0.03, client=client).fit("x.zarr"), X, y)


@pytest.mark.skipif(not Path("/proc/self/cwd").exists(), reason="needs a path that differs between processes")
def test_a_path_that_a_worker_cannot_see(data, tmp_path, client, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_store("x.zarr", data[0], data[2])
    with pytest.raises(FileNotFoundError, match=r"Worker \d at tcp://127.0.0.1:\d+ cannot see .*/proc/self/cwd/x.zarr"):
        DaskFSQR(client=client).fit("/proc/self/cwd/x.zarr")


@pytest.fixture
def bucket(monkeypatch):
    """An S3 server on loopback, with made-up credentials so that none are looked for."""
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    settings = {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_ACCESS_KEY_ID": "test",
        "AWS_SECRET_ACCESS_KEY": "test",
        "AWS_DEFAULT_REGION": "us-east-1",
        "NO_PROXY": "127.0.0.1",
    }
    for name, value in settings.items():
        monkeypatch.setenv(name, value)
    import s3fs

    filesystem = s3fs.S3FileSystem()
    filesystem.mkdir("cohorts")
    yield filesystem
    server.stop()


def test_a_store_on_s3(bucket, data):
    calls, X, y = data
    url = write_store("s3://cohorts/x.zarr", calls[::-1], y, n_blocks=6)
    with pytest.raises(FileExistsError):
        write_store(url, calls, y)
    write_store(url, calls, y, n_blocks=3, overwrite=True)
    assert bucket.ls("cohorts", refresh=True) == ["cohorts/x.zarr"]
    with loopback_cluster(1) as client:
        assert_optimal(DaskFSQR(alpha=0.03, client=client).fit(url), X, y)
    bucket.rm("cohorts/x.zarr/X/c/0/1")
    with pytest.raises(OSError, match="x.zarr/X/c/0/1 is missing"):
        DaskFSQR().fit(url)
