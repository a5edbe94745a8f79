"""Against real SLURM daemons, which tests/slurm_local.sh starts."""

import os
import shutil
import socket
import ssl
import stat
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask
import numpy as np
import pytest
import yaml
from distributed import Client, Security
from support import acting_at, assert_as_alone, eventually, genotypes, many_traits, record_traffic

from fsqrppa_dask import DaskFSQR, fit_traits, load_model, slurm_cluster, write_store
from fsqrppa_dask.formats.store import open_zarr
from fsqrppa_dask.simulate import SimulatedGenotypes
from fsqrppa_dask.slurm import JobSize, _job_options, _private_folder, _seconds, size_jobs

ROOT = Path(__file__).parents[1]
needs_slurm = pytest.mark.skipif(
    not (os.environ.get("FSQR_TEST_SLURM") and shutil.which("sbatch")),
    reason="no private SLURM: run under tests/slurm_local.sh",
)


def queued():
    environment = {name: value for name, value in os.environ.items() if name != "SQUEUE_NAMES"}
    return subprocess.check_output(["squeue", "--noheader", "--format=%i"], text=True, env=environment).split()


@pytest.fixture
def store(rng, tmp_path, monkeypatch):
    """With the site configuration of deploy/, changed to one core and loopback, here and in child processes."""
    site = yaml.safe_load((ROOT / "deploy/jobqueue.yaml").read_text())
    site["jobqueue"]["slurm"] |= {
        "cores": 1, "shared-temp-directory": str(tmp_path), "scheduler-options": {"host": "127.0.0.1"},
        "worker-extra-args": ["--host", "127.0.0.1"],
    }  # fmt: skip
    (tmp_path / "config").mkdir()
    (tmp_path / "config/jobqueue.yaml").write_text(yaml.safe_dump(site))
    monkeypatch.setenv("DASK_CONFIG", str(tmp_path / "config"))
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    monkeypatch.chdir(tmp_path)
    calls, _, y = genotypes(rng, 400, 600)
    import dask_jobqueue  # noqa: F401  (it installs its defaults when first imported)

    with dask.config.set({f"jobqueue.slurm.{name}": value for name, value in site["jobqueue"]["slurm"].items()}):
        yield write_store(tmp_path / "x.zarr", calls, y)
    eventually(lambda: not queued(), 60)


@needs_slurm
def test_two_jobs_with_one_cancelled(store, tmp_path, monkeypatch, caplog):
    model = DaskFSQR(0.7, alpha=0.02, solver="ppa")
    expected = model.fit(store).path_.objective.item()
    with slurm_cluster(store, workers=2, wait=120) as client:
        first_jobs = queued()

        def cancel(_):
            subprocess.run(["scancel", first_jobs[0]], check=True)
            eventually(lambda: len(client.nthreads()) < 2)

        with acting_at(monkeypatch, ("Step", 200, cancel)):
            assert model.fit(store).path_.objective.item() == pytest.approx(expected, rel=1e-4)
        assert "is lost" in caplog.text
        eventually(lambda: len(client.nthreads()) == 2 and set(queued()) != set(first_jobs), 90)

        environment = next(iter(client.run(lambda: dict(os.environ)).values()))
        assert environment["OPENBLAS_NUM_THREADS"] == "1"
        assert "fsqr-numba" in environment["NUMBA_CACHE_DIR"]
        (keys,) = tmp_path.glob("keys-*")
        assert all(not path.stat().st_mode & (stat.S_IRWXG | stat.S_IRWXO) for path in [keys, *keys.iterdir()])
        assert_turned_away(client.scheduler.address)
    assert not keys.exists()


@needs_slurm
def test_many_traits_on_jobs_that_reach_each_other_through_tls(store, rng, monkeypatch):
    Y = many_traits(rng, open_zarr(store).matrix.read(0, 600), 9)
    sent, estimator = record_traffic(monkeypatch), DaskFSQR(alpha=0.05)
    with slurm_cluster(store, traits=9, wait=120):
        assert len(queued()) == 2
        models = fit_traits(estimator, store, Y)
    assert "Screen" not in {method for _, methods, _ in sent for method in methods}
    assert_as_alone(models, estimator, store, Y)


def assert_turned_away(address):
    """Neither no certificate nor one of its own lets a client in."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    with socket.create_connection(("127.0.0.1", int(address.rsplit(":", 1)[1])), 10) as line:
        try:
            greeting = context.wrap_socket(line).recv(1)
        except (ssl.SSLError, ConnectionError):
            greeting = b""
    assert not greeting
    with pytest.raises((OSError, RuntimeError)):
        Client(address, security=Security.temporary(), timeout=2, set_as_default=False)


@needs_slurm
def test_the_driver_as_a_job(store, tmp_path):
    command = [
        "sbatch",
        "--wait",
        ROOT / "deploy/driver.sbatch",
        store,
        "--workers",
        "1",
        "--checkpoint",
        "state",
        "--out",
        "m.fsqr",
    ]
    assert subprocess.run(command, timeout=200).returncode == 0, [
        path.read_text() for path in tmp_path.glob("slurm-*.out")
    ]
    np.testing.assert_allclose(load_model("m.fsqr").coef_, DaskFSQR().fit(store).coef_, atol=1e-8)


@needs_slurm
@pytest.mark.parametrize("script", ["deploy/launch.py", "examples/slurm.py"])
def test_scripts(script, store):
    subprocess.run([sys.executable, ROOT / script, store, "m.fsqr"], check=True, timeout=200)
    assert np.any(load_model("m.fsqr").coef_) if "launch" in script else load_model("m.fsqr").n_calibration_ == 80


@needs_slurm
def test_jobs_that_never_start_or_are_refused(store):
    with (
        pytest.raises(TimeoutError, match="None of 1 SLURM jobs started within 1 s"),
        slurm_cluster(store, wait=1, job_extra_directives=["--hold"]),
    ):
        pass
    with pytest.raises(RuntimeError, match="partition"), slurm_cluster(store, queue="absent"):
        pass


@needs_slurm
def test_a_job_that_ends_in_the_queue_is_replaced(store, monkeypatch, caplog):
    monkeypatch.setattr("fsqrppa_dask.engine.jobs._WATCH_EVERY", 0.5)
    caplog.set_level("INFO", "fsqrppa_dask")
    cancelled = []

    def cancel_the_first_and_release_the_next():
        eventually(queued)
        cancelled.extend(queued())
        time.sleep(1.5)
        assert queued() == cancelled
        subprocess.run(["scancel", *cancelled], check=True)
        eventually(lambda: set(queued()) - set(cancelled))
        subprocess.run(["scontrol", "release", *set(queued()) - set(cancelled)], check=True)

    monkeypatch.setenv("SQUEUE_NAMES", "another-name")
    with ThreadPoolExecutor(1) as pool:
        meddling = pool.submit(cancel_the_first_and_release_the_next)
        with slurm_cluster(store, workers=1, wait=60, job_extra_directives=["--hold"]) as client:
            assert len(client.nthreads()) == 1
        meddling.result()
    assert caplog.text.count("submitting another") == 1
    assert f"job {cancelled[0]} is pending: JobHeld" in caplog.text


def shim(folder, monkeypatch, **scripts):
    """Shell scripts in front of SLURM's commands. In them, $REAL is the command itself."""
    for name, script in scripts.items():
        (folder / name).write_text(f"#!/bin/bash\ncd {folder}; REAL={shutil.which(name)}\n{script}\n")
        (folder / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{folder}:{os.environ['PATH']}")
    monkeypatch.setattr("fsqrppa_dask.engine.jobs._WATCH_EVERY", 0.2)


@needs_slurm
@pytest.mark.parametrize("answer", ["Submitted batch job $id on cluster far", "$id;far"])
def test_jobs_on_another_cluster(answer, store, tmp_path, caplog):
    """Real federation needs a database. So the private SLURM plays "far", and the default cluster takes notes."""
    elsewhere = """
[[ " $* " == *" --clusters=far "* ]] || { echo "$0 $*" >>default.log; exit; }
echo "CLUSTER: far"; $REAL $(printf '%s\\n' "$@" | grep -v ^--clusters)"""
    with pytest.MonkeyPatch.context() as patch:
        sbatch = f'id=$($REAL --parsable "$@"); echo "Closed for 2 hours on Friday."; echo "{answer}"'
        shim(tmp_path, patch, sbatch=sbatch, squeue=elsewhere, scancel=elsewhere)
        with pytest.raises(TimeoutError), slurm_cluster(store, workers=2, wait=1.5, job_extra_directives=["--hold"]):
            pass
    assert not (tmp_path / "default.log").exists()
    assert "has ended" not in caplog.text
    assert not queued()


@needs_slurm
def test_refusals_that_pass_are_waited_out(store, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr("fsqrppa_dask.engine.jobs._LONGEST_PAUSE", 0.2)
    sbatch = """
echo >>calls
case $(wc -l <calls) in
    [1-5]) echo "sbatch: error: QOSMaxSubmitJobPerUserLimit" >&2; exit 1;;
    [6-9]) echo "sbatch: error: Socket timed out on send/recv operation" >&2; exit 1;;
esac
$REAL "$@\""""
    shim(tmp_path, monkeypatch, sbatch=sbatch)
    with slurm_cluster(store, workers=1, wait=60) as client:
        assert len(client.nthreads()) == len(queued()) == 1
    assert caplog.text.count("trying again") == 2


def test_the_sites_settings_are_honoured(tmp_path, monkeypatch):
    site = {"job_mem": "9G", "job_script_prologue": ["module load python"], "scheduler_options": {"port": 1}}
    options = _job_options(JobSize(1, 2**30), site, {"scheduler_options": {"host": "h"}})
    assert (options["job_mem"], options["job_script_prologue"][-1]) == ("9G", "module load python")
    assert options["scheduler_options"] == {"dashboard_address": "127.0.0.1:0", "port": 1, "host": "h"}
    monkeypatch.setenv("SCRATCH", str(tmp_path))
    with _private_folder("$SCRATCH/dask") as folder:
        assert folder.parent == tmp_path / "dask"
    with pytest.raises(ValueError, match="cannot name the folder"), _private_folder("$SCRATCH/a b"):
        pass


def test_jobs_are_sized_for_the_store():
    biobank = SimulatedGenotypes(500_000, 800_000, 0.01, 0)  # 100 GB in two bits
    by_memory, by_count = size_jobs(biobank, 16, None, 64 * 2**30), size_jobs(biobank, 16, 8, None)
    assert by_memory.workers == 3
    assert 100e9 / 8 / 0.64 < by_count.memory < 30e9
    with pytest.raises(ValueError, match="needs at least"):
        size_jobs(biobank, 16, None, 2**28)
    for_traits = size_jobs(biobank, 16, 8, None, 64)
    assert 0.8 * (for_traits.memory - by_count.memory) > 5000 * 500_000 / 4  # at least the columns of one model
    assert [size_jobs(biobank, 16, None, 2**37, traits).workers for traits in (2, 64, 3000)] == [2, 8, 32]


@pytest.mark.parametrize(
    ("wait", "seconds"), [("01:00:00", 3600), ("2:30", 150), ("1-2", 93_600), ("2h", 7200), (5, 5)]
)
def test_times_are_read_as_dask_or_slurm_write_them(wait, seconds):
    assert _seconds(wait) == seconds


def test_a_time_that_is_none_is_refused_before_any_job():
    with pytest.raises(ValueError, match="such as 90m"), slurm_cluster(np.zeros((4, 4)), wait="soon"):
        pass


@needs_slurm
def test_a_sites_own_section_and_older_names_are_kept_and_the_partition_sets_the_time(store):
    section = dask.config.get("jobqueue.slurm") | {
        "env-extra": ["echo module load x"],
        "extra": ["--host", "127.0.0.1"],
    }
    section |= {"job-script-prologue": [], "worker-extra-args": [], "walltime": "00:30:00"}
    with (
        dask.config.set({"jobqueue.ours": section}),
        slurm_cluster(store, config_name="ours", wait="1:00:00") as client,
    ):
        script = client.cluster.job_script()
        assert dask.config.get("fsqr.wait-for-workers") == 3600
    assert "echo module load x" in script
    assert "--host 127.0.0.1" in script
    assert "#SBATCH -t" not in script
