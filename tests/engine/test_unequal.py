"""Machines that differ, and fits that share one."""

import pickle
import threading
import time

import dask
import numpy as np
import pytest
from support import genotypes, loopback_cluster, regression

from fsqrppa_dask import DaskFSQR, load_model, write_store
from fsqrppa_dask._runtime import usable_cores, usable_memory
from fsqrppa_dask.blocks import simd_bytes
from fsqrppa_dask.cli.main import main
from fsqrppa_dask.disk.digests import differences, digest_of_all
from fsqrppa_dask.engine.memory import Plan
from fsqrppa_dask.engine.sharing import Claim
from fsqrppa_dask.solver.iteration.beta_step import PanelPart


def test_a_checkpoint_resumes_on_another_processor_and_not_on_other_data(rng, tmp_path):
    (X, y), grid = regression(rng)[:2], np.geomspace(0.2, 0.05, 4)
    first = DaskFSQR(alpha=grid, checkpoint=tmp_path).fit(X, y)
    again = DaskFSQR(alpha=np.nextafter(grid, 1), checkpoint=tmp_path)
    np.testing.assert_allclose(again.fit(X, np.nextafter(y, 0)).coef_, first.coef_)
    with pytest.raises(ValueError, match="different y"):
        again.fit(X, y + 1e-6 * (np.arange(len(y)) == 7))


def test_only_last_bits_are_forgiven(rng):
    values = np.append(rng.lognormal(size=200_000), [1e15, 0, np.nan])
    then, swapped, moved = digest_of_all({"y": values}), values.copy(), values.copy()
    swapped[[3, 4]], moved[9] = values[[4, 3]], values[9] + 1e-3
    assert not differences(then, digest_of_all({"y": np.nextafter(values, rng.choice([-1e99, 1e99], len(values)))}))
    for other in swapped, moved, 2 * values, values[::-1], values[:-1]:
        assert differences(then, digest_of_all({"y": other})) == ["y"]


@pytest.mark.skipif(not simd_bytes.AVAILABLE, reason="this processor has no rough products")
def test_an_iteration_that_travels_uses_only_what_its_new_processor_has(rng, monkeypatch):
    parts, step = [], PanelPart.step

    def until_rough(part, *own):
        if part._rough is None:
            return step(part, *own)
        parts.append(pickle.dumps(part))
        raise InterruptedError

    monkeypatch.setattr(PanelPart, "step", until_rough)
    X = rng.binomial(2, 0.3, (1500, 600)).astype(np.int8)
    with pytest.raises(InterruptedError):
        DaskFSQR(alpha=0.002, solver="ppa", n_threads=1).fit(X, X @ rng.normal(size=600))
    assert pickle.loads(parts[0])._rough is not None
    monkeypatch.setattr(simd_bytes, "AVAILABLE", False)
    assert pickle.loads(parts[0])._rough is None


def test_a_task_plans_within_its_worker():
    with dask.config.set({"distributed.worker.memory.pause": 0.6}), loopback_cluster(1, memory_limit="2GB") as client:
        assert client.submit(lambda: (usable_memory(), usable_cores())).result() == (pytest.approx(1.5e9), 1)


def needing(size):
    def make(in_use):
        if in_use + size > 100:
            raise MemoryError("too small")
        return Plan(0, 0, 100 - in_use - size), size

    return make


def test_a_fit_plans_with_what_others_leave_and_waits_for_more(monkeypatch):
    monkeypatch.setattr(Claim, "_all", set())
    first, second, third = Claim(10), Claim(55), Claim(70)
    assert [first.plan(needing(50)).panel_bytes, second.plan(needing(30)).panel_bytes] == [40, 10]
    with pytest.raises(MemoryError, match="too small"):
        third.plan(needing(95))
    with dask.config.set({"fsqr.wait-for-workers": 0.01}), pytest.raises(MemoryError, match="2 other fits hold"):
        third.plan(needing(50))
    threading.Timer(0.1, first.end).start()
    assert third.plan(needing(50)).panel_bytes == 10


def test_a_scheduler_file_is_waited_for(rng, tmp_path):
    calls, _, y = genotypes(rng, 60, 10)
    store, file = write_store(tmp_path / "x.zarr", calls, y), tmp_path / "scheduler.json"
    with loopback_cluster(1) as client:
        text = f'{{"address": "{client.scheduler.address}"}}'
        threading.Thread(target=lambda: time.sleep(0.5) or file.write_text(text)).start()
        assert not main(f"fit {store} --alpha 0.05 --scheduler {file} --out {tmp_path}/m".split())
    assert load_model(tmp_path / "m").converged_
