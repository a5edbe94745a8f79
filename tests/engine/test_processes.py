"""Many traits of a small X, in processes of their own."""

import logging
import os
import subprocess
import sys
import time

import psutil
import pytest
from support import assert_as_alone, genotypes, many_traits

from fsqrppa_dask import DaskFSQR, fit_traits
from fsqrppa_dask.engine import processes
from fsqrppa_dask.engine.local import LocalEngine
from fsqrppa_dask.fitting import many

QUICK = DaskFSQR(alpha=0.05, n_threads=2)
UNGUARDED = """
import numpy as np, fsqrppa_dask as f
from fsqrppa_dask.engine import processes
print("began", flush=True)
processes._LEAST_SECONDS, rng = 0, np.random.default_rng(0)
f.fit_traits(f.DaskFSQR(n_threads=2, checkpoint="state"), rng.normal(size=(400, 300)), rng.normal(size=(400, 300)))
"""


@pytest.fixture
def data(rng, monkeypatch):
    monkeypatch.setattr(processes, "_LEAST_SECONDS", 0)
    calls, _, _ = genotypes(rng, 400, 120)
    return calls, many_traits(rng, calls, 4)


def test_the_models_are_those_of_single_fits_and_this_process_runs_no_round(data, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(LocalEngine, "run", None)
        models = fit_traits(QUICK, *data)
    assert_as_alone(models, QUICK, *data)


def test_what_a_lost_process_leaves_is_fitted_here(data, monkeypatch, caplog):
    monkeypatch.setattr(many._Errand, "work", lambda _: lambda *_: os._exit(9))
    with caplog.at_level(logging.INFO, "fsqrppa_dask"):
        assert_as_alone(fit_traits(QUICK, *data), QUICK, *data)
    assert "one of its helpers failed" in caplog.text


def test_a_script_needs_no_guard_and_no_process_outlives_a_killed_fit(tmp_path):
    (tmp_path / "script.py").write_text(UNGUARDED)
    with subprocess.Popen([sys.executable, "script.py"], cwd=tmp_path, stdout=subprocess.PIPE, text=True) as fit:
        while not list(tmp_path.glob("state/*/latest.zip")) and fit.poll() is None:
            time.sleep(0.1)
        helpers = psutil.Process(fit.pid).children()
        fit.kill()
        assert fit.stdout.read() == "began\n"  # the pipe ends only once every helper has
    assert len(helpers) >= 2
