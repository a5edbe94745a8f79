"""All that tests share: independent references, small data, and ways to watch or disturb a fit."""

import ctypes
import inspect
import logging
import os
import pickle
import shutil
import socket
import struct
import subprocess
import time
from collections import Counter
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog
from sklearn.base import clone

from fsqrppa_dask import DaskFSQR
from fsqrppa_dask.engine import memory
from fsqrppa_dask.engine.local import LocalEngine
from fsqrppa_dask.engine.remote import RemoteWorker

LONG_FIT = {"tau": 0.7, "alpha": 0.02, "solver": "ppa"}
"""It takes enough rounds to be disturbed."""
needs_plink2 = pytest.mark.skipif(not shutil.which("plink2"), reason="plink2 is not installed")


def pinball(residual, tau, weights=None):
    return np.average(np.maximum(tau * residual, (tau - 1) * residual), weights=weights)


def impute(X, weights=None):
    X = np.array(X, dtype=float)
    w = (np.ones(len(X)) if weights is None else weights)[:, None] * ~np.isnan(X)
    means = (w * np.nan_to_num(X)).sum(axis=0) / np.maximum(w.sum(axis=0), 1e-300)
    return np.where(np.isnan(X), means, X)


def deviations(X, weights=None):
    """Weighted standard deviations, and 1 for a constant column."""
    centred = X - np.average(X, axis=0, weights=weights)
    return np.where(
        np.ptp(X, axis=0) > 1e-14 * np.abs(X).max(axis=0), np.sqrt(np.average(centred**2, axis=0, weights=weights)), 1
    )


def highs(X, y, tau, l1, covariates=None, weights=None, fit_intercept=True):
    """The optimum and solution of mean_w ρ(y − b0 − Cγ − Xβ) + Σ l1_j |β_j|, by HiGHS on a rescaled program."""
    n, p = X.shape
    w = np.full(n, 1.0) if weights is None else weights / weights.mean()
    free = np.column_stack([np.ones((n, int(fit_intercept))), np.empty((n, 0)) if covariates is None else covariates])
    scale = deviations(X)
    Z = (X - X.mean(axis=0) * fit_intercept) / scale
    centred = y - np.median(y) * fit_intercept
    unit = np.median(np.abs(centred)) or np.abs(centred).max() or 1.0
    cost = np.concatenate([np.zeros(free.shape[1]), *[n * l1 / scale] * 2, tau * w, (1 - tau) * w])
    matrix = sp.hstack([sp.csc_array(np.hstack([free, Z, -Z])), sp.eye(n), -sp.eye(n)])
    bounds = [(None, None)] * free.shape[1] + [(0, None)] * (2 * p + 2 * n)
    options = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    result = linprog(cost, A_eq=matrix, b_eq=centred / unit, bounds=bounds, method="highs", options=options)
    assert result.success, result.message
    plus, minus = result.x[free.shape[1] :][: 2 * p].reshape(2, p)
    return result.fun * unit / n, (plus - minus) * unit / scale


def lasso_weights(model, X, weights=None):
    factor = 1 if model.penalty_factor is None else np.asarray(model.penalty_factor)
    return model.alpha_ * factor * (deviations(X, weights) if model.standardize else np.ones(X.shape[1]))


def residuals(model, X, y, covariates=None):
    fitted = X @ model.coef_ + (0 if covariates is None else covariates @ model.covariate_coef_)
    return y - model.intercept_ - fitted


def objective(model, X, y, covariates=None, weights=None):
    """The lasso objective of a fitted model, from its public attributes."""
    X = impute(X, weights)
    return pinball(residuals(model, X, y, covariates), model.tau, weights) + lasso_weights(model, X, weights) @ np.abs(
        model.coef_
    )


def assert_optimal(model, X, y, covariates=None, weights=None, rounding=1e-8):
    """Within `tol` of HiGHS, with a reported gap that is no less than the true excess."""
    filled = impute(X, weights)
    best, _ = highs(
        filled, y, model.tau, lasso_weights(model, filled, weights), covariates, weights, model.fit_intercept
    )
    excess = objective(model, X, y, covariates, weights) - best
    slack = rounding * best + 1e-12 * np.abs(y - np.median(y)).mean()
    assert model.converged_
    assert model.dual_gap_ <= model.tol
    assert -slack - 1e-7 * best <= excess <= model.dual_gap_ * best + slack


def regression(rng, n=120, p=40, signal=4):
    X = rng.normal(size=(n, p)) + 0.5 * rng.normal(size=(n, 1))
    return X, X[:, :signal] @ np.resize([2.0, -1.5, 1.0], min(signal, p)) + rng.standard_t(4, n)


def genotypes(rng, n=200, p=90, missing=0.03):
    """int8 calls with −1 for missing, the same as floats with NaN, and a trait."""
    calls = rng.binomial(2, rng.uniform(0.1, 0.5, p), (n, p)).astype(np.int8)
    y = calls[:, [3, p // 2, p - 1]] @ [1.5, -1.0, 1.2] + 0.7 * rng.normal(size=n)
    calls[rng.random((n, p)) < missing] = -1
    return calls, np.where(calls < 0, np.nan, calls), y


def many_traits(rng, calls, count):
    """Each has three causal variants of its own, and lacks its own tenth of the rows."""
    n, p = calls.shape
    values = [np.maximum(calls[:, rng.choice(p, 3)], 0) @ [1.5, -1.0, 1.2] + rng.normal(size=n) for _ in range(count)]
    return pd.DataFrame({f"t{k}": np.where(rng.random(n) < 0.1, np.nan, y) for k, y in enumerate(values)})


def assert_as_alone(models, estimator, X, Y, **arguments):
    """Each trait's model has the rows and the objective of a fit of that trait alone, and its own certificate."""
    assert list(models) == list(Y)
    for name, model in models.items():
        alone = clone(estimator).fit(X, Y[name], **arguments)
        model, alone = getattr(model, "estimator_", model), getattr(alone, "estimator_", alone)
        assert np.all(model.converged_)
        assert (model.n_samples_, model.dropped_) == (alone.n_samples_, alone.dropped_)
        if isinstance(alone, DaskFSQR):
            np.testing.assert_allclose(model.alpha_, alone.alpha_, rtol=1e-6)
            np.testing.assert_allclose(model.path_.objective.min(), alone.path_.objective.min(), rtol=2e-4)
        else:
            np.testing.assert_allclose(model.components_["alpha"], alone.components_["alpha"], rtol=0.01)
            np.testing.assert_allclose(model.predict_interval(X), alone.predict_interval(X), atol=0.05)


def write_bed(prefix, calls, y=None, ids=None, variants=None):
    """A PLINK 1 fileset that counts allele A, written from the format's description."""
    n, p = calls.shape
    codes = np.zeros((p, -(-n // 4) * 4), np.uint8)
    codes[:, :n] = np.select([calls.T == 2, calls.T == 1, calls.T == 0], [0b00, 0b10, 0b11], 0b01)
    packed = codes[:, 0::4] | codes[:, 1::4] << 2 | codes[:, 2::4] << 4 | codes[:, 3::4] << 6
    bed = prefix.with_name(prefix.name + ".bed")
    bed.write_bytes(b"\x6c\x1b\x01" + packed.tobytes())
    variants = variants or [(1, f"rs{j}", 100 * (j + 1), "A", "G") for j in range(p)]
    bed.with_suffix(".bim").write_text("".join(f"{c}\t{name}\t0\t{at}\t{a}\t{b}\n" for c, name, at, a, b in variants))
    ids, y = ids or [f"s{i}" for i in range(n)], np.full(n, np.nan) if y is None else y
    rows = (
        f"{name} {name} 0 0 {1 + i % 2} {-9 if np.isnan(y[i]) else repr(float(y[i]))}\n" for i, name in enumerate(ids)
    )
    bed.with_suffix(".fam").write_text("".join(rows))
    return bed


def write_bgen(path, dosages, ids=None, chromosomes=None):
    """With an index, by the library bgen. The second allele is A."""
    from bgen import BgenWriter

    ids = [f"s{i}" for i in range(len(dosages))] if ids is None else list(ids)
    with BgenWriter(path, len(dosages), ids, "zlib") as file:
        for j, half in enumerate(np.asarray(dosages, float).T / 2):
            probabilities = np.column_stack([(1 - half) ** 2, 2 * half * (1 - half), half**2])
            chromosome = chromosomes[j] if chromosomes else "1"
            file.add_variant(f"v{j}", f"rs{j}", chromosome, 100 * (j + 1), ["G", "A"], probabilities, bit_depth=16)
    return path


@contextmanager
def loopback_cluster(n_workers, threads=1, **options):
    import dask
    from distributed import Client, LocalCluster

    with (
        # Or Dask closes, 15 s after a kill, whichever worker of that name is then restarting.
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"}),
        LocalCluster(
            n_workers=n_workers, threads_per_worker=threads, host="127.0.0.1", dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0", scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL, **options,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):  # fmt: skip
        yield client
        # Closing can hang while a nanny is restarting a worker that a test killed.
        eventually(
            lambda: len(client.nthreads()) >= sum(w.status.name == "running" for w in cluster.workers.values()), 90
        )


def eventually(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.05)


@contextmanager
def acting_at(monkeypatch, *plans):
    """Each plan is (name, n, action): run `action(worker address)` just before the n-th such request or message."""
    send, seen, waiting = RemoteWorker.send, Counter(), list(plans)

    def send_after_acting(worker, method, *args):
        name = type(args[0][0]).__name__ if method.__name__ == "run" else method.__name__
        seen[name] += 1
        for plan in [plan for plan in waiting if plan[:2] == (name, seen[name])]:
            waiting.remove(plan)
            plan[2](worker.address)
        return send(worker, method, *args)

    with monkeypatch.context() as patch:
        patch.setattr(RemoteWorker, "send", send_after_acting)
        yield seen
    assert not waiting, f"the fit ended before {waiting}"


def assert_same_fit(client, problem):
    model = DaskFSQR(**LONG_FIT, client=client).fit(problem[0])
    assert model.converged_
    assert model.path_.objective.item() == pytest.approx(problem[1].path_.objective.item(), rel=1e-4)
    return model


def signalling(client, number):
    def act(address):
        act.pid = client.run(os.getpid, workers=[address])[address]
        os.kill(act.pid, number)

    return act


def count_rounds(monkeypatch, interrupt_at=None):
    run, rounds = LocalEngine.run, []

    def counted(engine, calls):
        rounds.append(type(calls[0]).__name__)
        if len(rounds) == interrupt_at:
            raise KeyboardInterrupt
        return run(engine, calls)

    monkeypatch.setattr(LocalEngine, "run", counted)
    return rounds


def fit_counting(model, data, interrupt_at=None):
    with pytest.MonkeyPatch.context() as patch:
        rounds = count_rounds(patch, interrupt_at)
        model.fit(*data)
    return len(rounds)


def record_traffic(monkeypatch):
    """A list that receives (worker, methods, bytes both ways) of every message."""
    sent, under_way, send, receive = [], {}, RemoteWorker.send, RemoteWorker.receive

    def sending(worker, method, *args):
        methods = [type(request).__name__ for request in args[0]] if method.__name__ == "run" else [method.__name__]
        under_way[worker] = methods, len(pickle.dumps(args))
        return send(worker, method, *args)

    def receiving(worker, pending):
        result, (methods, size) = receive(worker, pending), under_way.pop(worker)
        sent.append((worker.address, methods, size + len(pickle.dumps(result))))
        return result

    monkeypatch.setattr(RemoteWorker, "send", sending)
    monkeypatch.setattr(RemoteWorker, "receive", receiving)
    return sent


def with_room(monkeypatch, *plan):
    monkeypatch.setattr("fsqrppa_dask.engine.local._WORTH_PLANNING", 0)
    monkeypatch.setattr(memory, "plan", lambda *_: memory.Plan(*plan))


def deafen(link):
    """Linux then drops all that comes to the link's socket, as a firewall does once it has forgotten a connection."""
    drop_all, attach_filter = ctypes.create_string_buffer(struct.pack("HBBI", 0x06, 0, 0, 0)), 26
    if link._socket is not None:
        program = struct.pack("HL", 1, ctypes.addressof(drop_all))
        link._socket._stream.setsockopt(socket.SOL_SOCKET, attach_filter, program)


def plink2(*arguments):
    subprocess.run(["plink2", "--memory", "1000", "--threads", "1", "--silent", *map(str, arguments)], check=True)


def public_callables():
    import fsqrppa_dask as package
    from fsqrppa_dask.estimators.published import PublishedScore
    from fsqrppa_dask.estimators.trait_models import TraitModels
    from fsqrppa_dask.stats.scan.many import TraitScans

    things = {name: getattr(package, name) for name in package.__all__ if name != "__version__"}
    things |= {f"plots.{name}": getattr(package.plots, name) for name in package.plots.__all__}
    estimators = package.DaskFSQR, package.ConformalInterval, package.CalibratedQuantiles
    for kind in *estimators, PublishedScore, TraitModels, TraitScans:
        own = {name: member for name, member in vars(kind).items() if inspect.isfunction(member)}
        things |= {f"{kind.__name__}.{name}": member for name, member in own.items() if not name.startswith("_")}
    return things
