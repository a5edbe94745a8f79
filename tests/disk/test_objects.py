"""Stores on a mock of S3 and on a web server, both on loopback."""

import functools
import http.server
import threading
from concurrent.futures import ThreadPoolExecutor

import dask
import numpy as np
import pytest
import xarray as xr
from support import assert_optimal, genotypes, loopback_cluster

from fsqrppa_dask import DaskFSQR, write_store
from fsqrppa_dask.disk import objects
from fsqrppa_dask.opening.inputs import as_cohort

URL = "s3://cohorts/x.zarr"


@pytest.fixture
def data(rng):
    return genotypes(rng)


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

    s3fs.S3FileSystem.clear_instance_cache()
    filesystem = s3fs.S3FileSystem()
    filesystem.mkdir("cohorts")
    yield filesystem
    filesystem.rm("cohorts", recursive=True)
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


def write_version(number):
    """X and y both say which version they belong to."""
    return write_store(URL, np.full((5, 4), float(number)), np.full(5, number), n_blocks=2, overwrite=True)


def version_there():
    cohort, dataset = as_cohort(URL), xr.open_zarr(URL)
    parts = cohort.matrix.read(0, 4), cohort.phenotype("y"), dataset["X"], dataset["phenotypes"]
    (number,) = np.unique(np.concatenate([np.ravel(part) for part in parts]))
    return number


def test_one_whole_store_is_there_at_every_moment_of_an_overwrite(bucket, monkeypatch):
    write_version(1)
    first, seen, put, names = as_cohort(URL).matrix, [], objects._put, set(bucket.find("cohorts"))

    def looking(*arguments):
        seen.append(version_there())
        put(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(objects, "_put", looking)
        write_version(2)
    assert seen == [1] + [2] * 7
    bucket.invalidate_cache()
    assert set(bucket.find("cohorts")) == names
    with pytest.raises(OSError, match="has changed since"):
        first.read(0, 4)


def test_writers_that_were_killed_do_not_stop_the_next(bucket, monkeypatch):
    monkeypatch.setattr(objects, "_LEASE", 0.5)
    put = objects._put
    for number, (survived, expected) in enumerate([(1, None), (None, 1), (0, 1), (2, 3), (0, 3), (None, 5)]):
        allowed = iter(range(99 if survived is None else survived))
        bucket.pipe_file("cohorts/x.zarr.lock/0", b"a writer that died")
        monkeypatch.setattr(objects, "_put", lambda *arguments, left=allowed: [next(left), put(*arguments)])
        if survived is None:
            write_version(number)
        else:
            with pytest.raises((StopIteration, RuntimeError)):
                write_version(number)
        if expected is None:
            with pytest.raises(OSError, match="did not finish"):
                version_there()
        else:
            assert version_there() == expected


def test_two_writers_at_once_take_turns(bucket, monkeypatch):
    write_version(1)
    together, publish = threading.Barrier(2), objects.publish
    monkeypatch.setattr(objects, "publish", lambda *arguments: [together.wait(60), publish(*arguments)])
    with ThreadPoolExecutor(2) as writers:
        list(writers.map(write_version, [2, 3]))
    assert version_there() in (2, 3)
    assert bucket.ls("cohorts", refresh=True) == ["cohorts/x.zarr"]


@pytest.fixture
def web(data, tmp_path):
    """The URL of a store on a server that lists no folders, and a dict from part of a path to the errors to give."""
    faults = {}

    class Handler(http.server.SimpleHTTPRequestHandler):
        def send_head(self):
            due = next((codes for part, codes in faults.items() if part in self.path and codes), None)
            return self.send_error(due.pop()) if due else super().send_head()

        def list_directory(self, path):
            self.send_error(403)

        def log_message(self, *_):
            pass

    write_store(tmp_path / "x.zarr", data[0], data[2], n_blocks=3)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), functools.partial(Handler, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/x.zarr", faults
        server.shutdown()


@pytest.mark.parametrize("part", ["X/c/0/1", "phenotypes/c", "zarr.json"])
def test_a_server_that_is_busy_for_a_moment_or_for_good(part, web, data):
    url, faults = web
    faults[part] = [503, 429, 502]
    assert_optimal(DaskFSQR(alpha=0.03).fit(url), *data[1:])
    assert not faults[part]
    faults[part] = [503] * 1000
    with dask.config.set({"fsqr.retry-for": "0.3s"}), pytest.raises(OSError, match="could not be read .* HTTP 503"):
        DaskFSQR(alpha=0.03).fit(url)


@pytest.mark.parametrize(("status", "message"), [(404, "X/c/0/1 is missing"), (403, "cannot be read: .* HTTP 403")])
def test_other_answers_are_not_waited_for(status, message, web):
    web[1]["X/c/0/1"] = [status]
    with pytest.raises(OSError, match=message):
        DaskFSQR(alpha=0.03).fit(web[0])
