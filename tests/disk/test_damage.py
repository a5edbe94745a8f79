"""Damaged stores, interrupted writes, and paths that differ between workers."""

import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import zarr
from support import acting_at, assert_optimal, eventually, genotypes, with_room, write_bed

from fsqrppa_dask import DaskFSQR, write_store
from fsqrppa_dask.engine.local import LocalEngine
from fsqrppa_dask.formats import store_writer as writer
from fsqrppa_dask.opening.inputs import as_cohort
from fsqrppa_dask.opening.sources import open_source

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


def in_place(path, calls):
    if path.exists():
        zarr.open_array(path / "X", mode="r+")[:, -5:] = calls[:, -5:]
        return path
    return write_store(path, calls, n_blocks=3)


def as_vcf_zarr(path, calls):
    group, p = zarr.create_group(path, overwrite=True), calls.shape[1]
    arrays = {
        "call_genotype": np.stack([calls.T > 0, calls.T > 1], axis=2).astype(np.int8),
        "variant_contig": np.zeros(p, int),
        "variant_position": np.arange(p),
    }
    for name, values in arrays.items():
        group.create_array(name, data=values)
    for name, shape in ("sample_id", len(calls)), ("contig_id", 1), ("variant_allele", (p, 2)):
        group.create_array(name, shape=shape, dtype=str, fill_value="A")
    return path


def as_pgen(path, calls):
    import pgenlib

    bed = write_bed(path, calls)
    with pgenlib.PgenWriter(os.fsencode(bed.with_suffix(".pgen")), *calls.shape) as out:
        out.append_biallelic_batch(np.ascontiguousarray(np.where(calls < 0, -9, calls).T, np.int8))
    return bed.with_suffix(".pgen")


def as_parquet(path, calls):
    import pandas as pd

    pd.DataFrame(calls).add_prefix("v").to_parquet(path.with_suffix(".parquet"))
    return path.with_suffix(".parquet")


WRITERS = {
    "store": lambda path, calls: write_store(path, calls, n_blocks=3, overwrite=True),
    "store, in place": in_place,
    "foreign": lambda path, calls: [zarr.create_array(path, data=calls, chunks=(64, 30), overwrite=True), path][1],
    "vcf zarr": as_vcf_zarr,
    "bed": write_bed,
    "pgen": as_pgen,
    "npy": lambda path, calls: [np.save(path.with_suffix(".npy"), calls), path.with_suffix(".npy")][1],
    "parquet": as_parquet,
}


@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.parametrize("shrinks", [False, True])
def test_no_read_mixes_two_versions_of_a_source(kind, shrinks, data, tmp_path):
    matrix = open_source(WRITERS[kind](tmp_path / "x", data[0])).matrix
    assert matrix.read(60, 90).shape == (200, 30)
    WRITERS[kind](tmp_path / "x", data[0][::-1, : 40 if shrinks else None])
    for read in matrix.read, lambda *columns: matrix.block(*columns, None):
        with pytest.raises(OSError, match="has changed since it was opened"):
            read(60, 90)


def test_a_copy_of_a_store_is_the_same_data(data, tmp_path):
    store = write_store(tmp_path / "x.zarr", data[0])
    matrix = as_cohort(store).matrix
    shutil.copytree(shutil.move(store, tmp_path / "moved"), store, copy_function=shutil.copyfile)
    np.testing.assert_array_equal(matrix.read(0, 90), data[0])


def test_a_store_overwritten_while_it_is_streamed(data, tmp_path, monkeypatch):
    store, run = write_store(tmp_path / "x.zarr", data[0], data[2], n_blocks=5), LocalEngine.run

    def overwriting(engine, requests):
        if type(requests[0]).__name__ == "Screen":
            write_store(store, data[0][::-1], data[2], n_blocks=5, overwrite=True)
        return run(engine, requests)

    with_room(monkeypatch, 1, 60)
    monkeypatch.setattr(LocalEngine, "run", overwriting)
    with pytest.raises(OSError, match="has changed since it was opened"):
        DaskFSQR(alpha=0.05).fit(store)


def test_a_store_overwritten_before_a_lost_workers_blocks_are_read_again(data, tmp_path, client, monkeypatch):
    store = write_store(tmp_path / "x.zarr", data[0], data[2], n_blocks=6)

    def overwrite_and_kill(address):
        write_store(store, data[0][::-1], data[2], n_blocks=6, overwrite=True)
        os.kill(client.run(os.getpid)[address], 9)

    with acting_at(monkeypatch, ("Screen", 1, overwrite_and_kill)), pytest.raises(OSError, match="has changed since"):
        DaskFSQR(alpha=0.05, client=client).fit(store)
