"""The time of a fit on a cluster, from its rounds. `hosts.py` fits this model and checks it."""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls
from tracing import PHASES

MOST_DIRECT = 4
"""The setting `most-direct-workers` that suits a biobank's long vectors."""
TERMS = [*(f"{title}, an entry" for title in PHASES.values()), "A message", "A byte"]


class Cluster(NamedTuple):
    workers: int
    cores: float
    """Of all workers together."""
    delay: float = 0.0
    """Seconds, one way."""
    rate: float = math.inf
    """Bytes a second on each node's link."""


def terms(one, cluster):
    """For one round: how much of each of `TERMS` lies on its critical path, and the seconds that the network adds."""
    direct = cluster.workers <= MOST_DIRECT
    hops = 1 if direct else math.ceil(math.log2(cluster.workers))
    messages = cluster.workers if direct else hops + 1
    size = messages * one.bytes_a_row * one.rows + one.bytes_a_column * one.columns * (1 if direct else 2)
    work = [(one.phase == phase) * one.rows * one.columns * one.products / cluster.cores for phase in PHASES]
    return np.array([*work, messages, size]), 2 * hops * cluster.delay + size / cluster.rate


def driver_terms(trace):
    return [len(trace), sum(one.rows for one in trace)]


class CostModel:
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


def _fit(design, target):
    scale = np.abs(design).max(axis=0)
    return nnls(design / scale, target)[0] / scale


def enlarged(trace, factor):
    """The same rounds for so many times the rows, the columns and the nonzeros."""
    return [one._replace(rows=factor * one.rows, columns=factor * one.columns) for one in trace]
