"""The time of one fit, or of many traits, on a cluster, from their rounds. `hosts.py` fits and checks both models."""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls
from tracing import PASSES, PHASES, Round

MOST_DIRECT = 4
"""The setting `most-direct-workers` that suits a biobank's long vectors."""


class Cluster(NamedTuple):
    workers: int
    cores: float
    """Of all workers together."""
    delay: float = 0.0
    """Seconds, one way."""
    rate: float = math.inf
    """Bytes a second on each node's link."""


def terms(one, cluster):
    """For one round: the entries by phase, messages and bytes on its critical path, and the network's seconds."""
    direct = cluster.workers <= MOST_DIRECT
    hops = 1 if direct else math.ceil(math.log2(cluster.workers))
    messages = cluster.workers if direct else hops + 1
    size = messages * one.bytes_a_row * one.rows + one.bytes_a_column * one.columns * (1 if direct else 2)
    work = [(one.phase == phase) * one.rows * one.columns * one.products / cluster.cores for phase in PHASES]
    return np.array([*work, messages, size]), 2 * hops * cluster.delay + size / cluster.rate


def driver_terms(trace):
    return [len(trace), sum(one.rows for one in trace)]


class FitModel:
    def __init__(self, runs):
        """From (trace, seconds in all, cluster) of each run, by least squares on each phase's share of that time."""
        design, target = [], []
        for trace, total, cluster in runs:
            for phase in {one.phase for one in trace}:
                own = [one for one in trace if one.phase == phase]
                amounts, waits = zip(*(terms(one, cluster) for one in own), strict=True)
                design.append(sum(amounts) / total)
                target.append((sum(one.seconds for one in own) - sum(waits)) / total)
        self.prices = _fit(design, target)
        self.driver = _fit(
            [np.divide(driver_terms(trace), total) for trace, total, _ in runs],
            [1 - sum(one.seconds for one in trace) / total for trace, total, _ in runs],
        )

    def parts(self, trace, cluster):
        """Seconds of the workers' computation, of communication, and of the driver's own work."""
        amounts, waits = zip(*(terms(one, cluster) for one in trace), strict=True)
        costs = sum(amounts) * self.prices
        return costs[:-2].sum(), costs[-2:].sum() + sum(waits), self.driver @ driver_terms(trace)


class TraitsRun(NamedTuple):
    load: Round
    traits: list[tuple[list[Round], float]]
    """The rounds of each, and all its CPU seconds."""
    driver: float


class TraitsModel:
    """Passes are shared among all cores, and a trait's other kernels among those of its home. One core there does the
    rest. Every worker prepares every vector of a pass, one on each core. Nothing overlaps with the network or the
    driver."""

    PARTS = ("Reading", "Passes", "Their vectors", "Rounds at home", "Network", "Driver")
    _KERNELS = ("Multiply", "StartSteps", "Step", "Lend")

    def __init__(self, runs, crowded):
        """From runs on one worker of one thread, and from the (run, seconds, cluster) of one on two workers."""
        traits = [trait for run in runs for trait in run.traits]
        self.prices = {
            phase: _relative_fit([(self._amounts(trace, phase), self._seconds(trace, [phase])) for trace, _ in traits])
            for phase in (*PASSES, "Prepare", *self._KERNELS)
        }
        self.serial = _relative_fit(
            [(driver_terms(trace), total - self._seconds(trace, self.prices)) for trace, total in traits]
        )
        (self.reading,) = _relative_fit([([run.load.rows * run.load.columns], run.load.seconds) for run in runs])
        self.driver = _relative_fit([(self._of_driver(run), run.driver) for run in runs])
        self.crowding, (run, seconds, cluster) = 1.0, crowded
        """How much slower work is among several workers, which share the memory's bandwidth and wait for each other."""
        *work, network, driver = self.parts(run, cluster)
        self.crowding = max((seconds - network - driver) / sum(work), 1)

    def parts(self, run, cluster):
        workers, count = cluster.workers, len(run.traits)
        rounds = [one for trace, _ in run.traits for one in trace]
        passes = sum(self.prices[phase] @ self._amounts(rounds, phase) for phase in PASSES)
        kernels, rows = sum(self.prices[phase] * self._amounts(rounds, phase) for phase in self._KERNELS)
        each, turns = cluster.cores / workers, math.ceil(count / workers) / count  # of the traits, in the busiest home
        in_a_row = [one.rows * math.ceil(one.products / max(each, 1)) for one in rounds if one.phase == "Prepare"]
        at_home = turns * (kernels / each + (rows + self.serial @ driver_terms(rounds)) / min(each, 1))
        sent = sum(one.bytes_a_row * one.rows for one in rounds if one.phase in PASSES)
        borrowed = sum(one.rows * one.columns / 4 for one in rounds if one.phase == "Lend")
        n_trips = sum(one.phase not in ("Prepare", "Multiply", "StartSteps", "Step", "Coefficients") for one in rounds)
        network = (workers - 1) * turns * (sent + borrowed / workers) / cluster.rate
        work = (
            self.reading * run.load.rows * run.load.columns / cluster.cores,
            passes / cluster.cores,
            self.prices["Prepare"][1] * sum(in_a_row) / min(each, 1),
            at_home,
        )
        return (
            *np.multiply(work, self.crowding if workers > 1 else 1),
            network + 2 * cluster.delay * n_trips * turns,
            self.driver @ self._of_driver(run),
        )

    @staticmethod
    def _amounts(trace, phase):
        """Entries, and the lengths of vectors: of the products in a pass, and else of the rows."""
        own = [one for one in trace if one.phase == phase]
        by_length = [(r.columns if phase in PASSES else r.rows) * r.products for r in own]
        return np.array([sum(r.rows * r.columns * r.products for r in own), sum(by_length)], float)

    @staticmethod
    def _seconds(trace, phases):
        return sum(one.seconds for one in trace if one.phase in phases)

    @staticmethod
    def _of_driver(run):
        return [run.load.rows * len(run.traits), len(run.traits), run.load.columns]


def _relative_fit(pairs):
    return _fit([np.divide(amounts, seconds) for amounts, seconds in pairs], np.ones(len(pairs)))


def _fit(design, target):
    scale = np.maximum(np.abs(design).max(axis=0), 1e-300)
    return nnls(design / scale, target)[0] / scale


def enlarged(trace, rows, columns):
    """The same rounds for so many times the rows, and so many times the columns and the nonzeros."""
    return [one._replace(rows=rows * one.rows, columns=columns * one.columns) for one in trace]
