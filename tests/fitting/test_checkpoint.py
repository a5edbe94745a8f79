"""Stopping a fit and resuming it."""

import errno
import signal
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path

import dask
import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning
from support import eventually, fit_counting, genotypes

from fsqrppa_dask import DaskFSQR, write_store
from fsqrppa_dask.cli.main import main
from fsqrppa_dask.disk.archive import read_archive
from fsqrppa_dask.engine.local import LocalEngine
from fsqrppa_dask.fitting import checkpoint

pytestmark = pytest.mark.filterwarnings("ignore:At tau")


@pytest.fixture
def data(rng):
    return genotypes(rng, 300, 400)[1:]


@pytest.mark.parametrize(
    "params",
    [
        {"alpha": 0.01, "solver": "ppa", "tol": 1e-7},
        {"tau": [0.2, 0.8]},
        {"penalty": "mcp", "solver": "ppa", "n_alphas": 15},
        {"selection": "cv", "n_folds": 3, "relax": True, "n_alphas": 20},
        {"penalty": "group", "groups": np.arange(400) % 80, "alpha": [0.05, 0.03, 0.02]},
    ],
    ids=["within one alpha", "levels", "mcp", "cv", "groups"],
)
def test_ctrl_c_then_the_same_call(params, data, tmp_path):
    whole, resumed = DaskFSQR(**params), DaskFSQR(**params, checkpoint=tmp_path / "state")
    total = fit_counting(whole, data)
    with pytest.raises(KeyboardInterrupt):
        fit_counting(resumed, data, total * 4 // 5)
    assert fit_counting(resumed, data) < 0.8 * total
    np.testing.assert_allclose(resumed.alpha_, whole.alpha_)
    np.testing.assert_allclose(
        resumed.path_.objective, whole.path_.objective, rtol=3e-3 if params.get("penalty") == "mcp" else 1e-4
    )
    assert np.all(resumed.converged_)
    assert resumed.dual_coef_.shape == whole.dual_coef_.shape
    coef = resumed.coef_
    assert fit_counting(resumed, data) < 20
    np.testing.assert_array_equal(resumed.coef_, coef)


def test_a_killed_driver_resumes_on_workers(rng, tmp_path, client):
    calls, _, y = genotypes(rng, 300, 400)
    store, folder = write_store(tmp_path / "x.zarr", calls, y), tmp_path / "state"
    params = {"alpha": np.geomspace(0.1, 0.02, 40).tolist(), "checkpoint": str(folder)}
    code = f"""
import logging, time, fsqrppa_dask
log = logging.getLogger("fsqrppa_dask")
log.setLevel("DEBUG")
log.addFilter(lambda record: time.sleep(0.2))
fsqrppa_dask.DaskFSQR(**{params}).fit({store!r})
"""

    def saved_fits():
        try:
            return len(read_archive(folder / "latest.zip", "checkpoint", checkpoint.FORMAT_VERSION)["state"][0]["fits"])
        except FileNotFoundError:
            return 0

    with subprocess.Popen([sys.executable, "-c", code]) as driver:
        try:
            eventually(saved_fits, 120)
        finally:
            driver.send_signal(signal.SIGKILL)
    assert saved_fits() < 40
    resumed = DaskFSQR(**params, client=client).fit(store)
    np.testing.assert_allclose(
        resumed.path_.objective, DaskFSQR(alpha=params["alpha"]).fit(store).path_.objective, rtol=1e-4
    )


def test_other_settings_or_data_are_refused_by_name(data, tmp_path):
    X, y = data
    model = DaskFSQR(0.3, alpha=0.05, checkpoint=tmp_path).fit(X, y)
    changed = X.copy()
    changed[0, -1] = (np.nan_to_num(changed[0, -1]) + 1) % 3
    for arguments, name in [
        ((X, y + 1), "y"),
        ((changed, y), r"X \(its values\)"),
        ((X[::-1], y), r"X \(its values\)"),
        ((X[:, 1:], y), r"X \(its shape\)"),
    ]:
        with pytest.raises(ValueError, match=f"a fit with different {name}"):
            model.fit(*arguments)
    with pytest.raises(ValueError, match="different validation rows|different selection"):
        model.fit(X, y, validation=0.2)
    with pytest.raises(ValueError, match=r"different tau \(\[0.3\] then, \[0.4\] now\)"):
        model.set_params(tau=0.4).fit(X, y)


@pytest.mark.parametrize("change", ["validation rows", "sign"])
def test_no_change_of_x_goes_unnoticed(change, data, tmp_path):
    X, y, held = np.nan_to_num(data[0]), data[1], np.arange(300) >= 200
    X -= X[~held].mean(axis=0)
    model = DaskFSQR(alpha=[0.1, 0.05], checkpoint=tmp_path).fit(X, y, validation=held)
    with pytest.raises(ValueError, match=r"different X \(its values\)"):
        model.fit(-X if change == "sign" else np.r_[X[:200], X[:199:-1]], y, validation=held)


@pytest.mark.parametrize(
    "damage", [lambda data: data[: len(data) // 2], lambda data: data[:900] + b"?" + data[901:], lambda _: b""]
)
def test_a_torn_checkpoint_falls_back(damage, data, tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint, "_LEAST_INTERVAL", 0)
    monkeypatch.setattr(checkpoint, "_WORK_PER_SAVE", 0)
    model = DaskFSQR(checkpoint=tmp_path, n_alphas=20)
    total, objective = fit_counting(model, data), model.path_.objective
    (tmp_path / "latest.zip").write_bytes(damage((tmp_path / "latest.zip").read_bytes()))
    with pytest.warns(UserWarning, match="resumes from the one before it"):
        assert fit_counting(model, data) < total / 2
    np.testing.assert_allclose(model.path_.objective, objective)


def test_a_full_disk_does_not_end_the_fit(data, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    with pytest.warns(UserWarning, match="could not be updated.*No space"):
        assert DaskFSQR(alpha=0.05, checkpoint=tmp_path).fit(*data).converged_
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("alpha", [0.02, [0.1, 0.05, 0.02]])
@pytest.mark.filterwarnings("ignore:At tau")
def test_raising_max_iter_goes_on_from_a_fit_that_did_not_converge(alpha, data, tmp_path):
    fresh = DaskFSQR(alpha=alpha, solver="ppa").fit(*data)
    model = DaskFSQR(alpha=alpha, solver="ppa", checkpoint=tmp_path, max_iter=int(0.7 * fresh.path_.n_iter[-1]))
    with pytest.warns(ConvergenceWarning):
        model.set_params(tol=1e-6).fit(*data)
    model.set_params(max_iter=100_000).fit(*data)
    assert (model.path_.gap <= 1e-6).all()
    np.testing.assert_allclose(model.path_.objective, fresh.path_.objective, rtol=1e-4)


@pytest.mark.parametrize("failures", [2, 1000])
def test_a_fault_of_the_disk_does_not_condemn_a_checkpoint(failures, data, tmp_path, monkeypatch):
    model, read, left = DaskFSQR(n_alphas=20, checkpoint=tmp_path), Path.read_bytes, iter(range(failures))
    fit_counting(model, data)

    def failing(path):
        if path.suffix == ".zip" and next(left, None) is not None:
            raise OSError(errno.EIO, "Input/output error")
        return read(path)

    monkeypatch.setattr(Path, "read_bytes", failing)
    fails = (
        pytest.raises(OSError, match="latest.zip could not be read .*Input/output") if failures > 2 else nullcontext()
    )
    with dask.config.set({"fsqr.retry-for": "0.5s"}), fails:
        assert fit_counting(model, data) < 20
    assert {path.name for path in tmp_path.iterdir()} == {"latest.zip", "previous.zip"}


def test_the_command_says_at_once_that_it_cannot_save(data, tmp_path, monkeypatch, capsys):
    store, said, run = write_store(tmp_path / "x.zarr", *data), [], LocalEngine.run

    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    def listening(engine, requests):
        said.append(capsys.readouterr().err)
        if "could not be updated" in said[-1]:
            raise KeyboardInterrupt
        return run(engine, requests)

    monkeypatch.setattr("os.fsync", full)
    monkeypatch.setattr(LocalEngine, "run", listening)
    assert main(["fit", store, "--checkpoint", str(tmp_path / "state"), "--out", str(tmp_path / "m")]) == 130
    assert "must start from the beginning" in said[-1]
    assert "No checkpoint has been written" in capsys.readouterr().err
