"""Kill, freeze, slow and add workers and drop connections during fits, and compare each with an undisturbed one.

    python tests/soak.py [--runs 100] [--seed 0]

A run's seed decides its kind of fit, and what strikes before which message. It ends with the counts.
"""

import argparse
import logging
import os
import signal
import sys
import tempfile
import threading
import time
import warnings
from collections import Counter
from contextlib import suppress
from unittest.mock import patch

import dask
import numpy as np
from support import deafen, genotypes, loopback_cluster, many_traits

from fsqrppa_dask import CalibratedQuantiles, DaskFSQR, fit_traits, quantile_scan, read_scan, scan_traits, write_store
from fsqrppa_dask.engine import cluster, membership, pace
from fsqrppa_dask.engine.remote import RemoteWorker

ALPHAS, MOST_WORKERS, TIMEOUT = [0.08, 0.05, 0.03], 4, 2.0
CALLS, _, Y = genotypes(np.random.default_rng(0), 300, 480)
TRAITS = many_traits(np.random.default_rng(1), CALLS, 8)
FITS = {
    "single level": lambda store: DaskFSQR(0.7, alpha=0.02, solver="ppa").fit(store).path_.objective.values,
    "shared": lambda store: certified(DaskFSQR([0.2, 0.5, 0.8], alpha=0.02, shared=True).fit(store)),
    "cross-validated": lambda store: certified(DaskFSQR(alpha=ALPHAS, n_folds=3).fit(store)),
    "distribution": lambda store: (
        CalibratedQuantiles(DaskFSQR(n_folds=3, n_alphas=8), ridge=False).fit(store).predict_interval(store)
    ),
    "traits": lambda store: np.concatenate(
        [certified(model) for model in fit_traits(DaskFSQR(alpha=ALPHAS, n_folds=3), store, TRAITS).values()]
    ),
    "scan": lambda store: quantile_scan(store, progress=False)["p"].to_numpy(),
    "scans": lambda store: scanned(store),
}
TOLERANCES = {"distribution": {"atol": 0.05, "rtol": 0}, "scan": {"rtol": 1e-9}, "scans": {"rtol": 2e-5}}
"""Objectives must agree to `tol`. A distribution has none, so its bounds must, to 3% of the trait's deviation."""


def certified(model):
    assert np.all(model.converged_)
    return np.append(model.path_.objective.values, model.alpha_)


def scanned(store):
    with tempfile.TemporaryDirectory() as folder:
        return np.concatenate([read_scan(path)["p"] for path in scan_traits(store, TRAITS, out=folder).values()])


def send_signal(pid, number):
    with suppress(ProcessLookupError):
        os.kill(pid, number)


class Mischief:
    """Signals go only to the processes of our own cluster."""

    def __init__(self, client):
        self._client, self._over, self._threads = client, threading.Event(), []

    def strike(self, kind, worker):
        nannies, address = list(self._client.cluster.workers.values()), worker.address
        pid = next((nanny.pid for nanny in nannies if nanny.worker_address == address), None)
        if kind == "drop":
            deafen(worker.link)
        elif kind == "add":
            self._client.cluster.scale(min(len(nannies) + 1, MOST_WORKERS))
        elif pid is not None and kind == "kill":
            send_signal(pid, signal.SIGKILL)
        elif pid is not None:
            send_signal(pid, signal.SIGSTOP)
            self._threads.append(threading.Thread(target=getattr(self, f"_{kind}"), args=[pid]))
            self._threads[-1].start()

    def _freeze(self, pid):
        self._over.wait(2 * TIMEOUT)
        send_signal(pid, signal.SIGCONT)

    def _slow(self, pid):
        while not self._over.wait(0.02):
            send_signal(pid, signal.SIGCONT)
            time.sleep(0.005)
            send_signal(pid, signal.SIGSTOP)
        send_signal(pid, signal.SIGCONT)

    def end(self):
        self._over.set()
        for thread in self._threads:
            thread.join()


def disturbed(client, fit, plan):
    """The result, the number of messages, and what struck. `plan` maps numbers of messages to kinds of mischief."""
    mischief, send, count, struck = Mischief(client), RemoteWorker.send, 0, []

    def sending(worker, method, *arguments):
        nonlocal count
        if threading.current_thread() is threading.main_thread() and (count := count + 1) in plan:
            mischief.strike(plan[count], worker)
            struck.append(plan[count])
        return send(worker, method, *arguments)

    try:
        with patch.object(RemoteWorker, "send", sending), client.as_current():
            return fit(), count, struck
    finally:
        mischief.end()


def soak(seeds):
    cluster._SMALL_ITERATION, membership._LOOK_EVERY, pace._LEAST_WINDOW = 0, 0.2, 0.3
    counts = Counter()
    with (
        tempfile.TemporaryDirectory() as folder,
        dask.config.set({"fsqr.worker-timeout": TIMEOUT, "distributed.comm.timeouts.tcp": "12s"}),
        loopback_cluster(2) as client,
    ):
        store = write_store(f"{folder}/x.zarr", CALLS, Y, n_blocks=12)
        expected = {name: fit(store) for name, fit in FITS.items()}
        lengths = {name: disturbed(client, lambda fit=fit: fit(store), {})[1] for name, fit in FITS.items()}
        for seed in seeds:
            rng, name = np.random.default_rng(seed), list(FITS)[seed % len(FITS)]
            moments = rng.integers(1, lengths[name] // 2 + 1, rng.integers(1, 4))
            plan = {int(at): str(rng.choice(["kill", "freeze", "slow", "add", "drop"])) for at in moments}
            if len(client.cluster.workers) == MOST_WORKERS:
                client.cluster.scale(2)  # these close during the next fit
            with dask.config.set({"fsqr.most-direct-workers": int(rng.choice([1, 12]))}):
                result, _, struck = disturbed(client, lambda name=name: FITS[name](store), plan)
            same = np.shape(result) == np.shape(expected[name]) and np.allclose(
                result, expected[name], **TOLERANCES.get(name, {"rtol": 2e-4})
            )
            counts.update(["runs", name, *struck, "same" if same else "DIFFERENT"])
            print(f"{seed}: {name}, {plan}: off by {np.abs(result - expected[name]).max():.1e}", flush=True)
    return counts


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0, help="of the first run")
    args = parser.parse_args()
    warnings.filterwarnings("ignore", ".*At tau")
    logging.getLogger("fsqrppa_dask").setLevel(logging.ERROR)
    print(outcome := dict(soak(range(args.seed, args.seed + args.runs))))
    sys.exit("DIFFERENT" in outcome)
