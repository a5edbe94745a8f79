"""The first pass over X: the moments of its columns, and from them a standardized design."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._types import Floats, Indices, Mask
from ..blocks import Block
from ..engine.requests import ColumnRequest, in_order
from ..engine.worker import Worker
from ..penalties import Family
from .design import Design
from .scheduling import Steps, ask


class InfiniteFeatureError(ValueError):
    def __init__(self, feature: int) -> None:
        super().__init__(feature)
        self.feature = feature


class Moments(NamedTuple):
    """Of some columns, over one set of rows."""

    mean: Floats
    variance: Floats
    probes: Floats
    """The product of each centred column with a fixed random vector."""
    probe_sum: float
    """The sum of that vector over the rows."""

    def summary(self) -> Floats:
        """A few numbers that change with any value of X in these rows, and not with how X was cut."""
        norm = np.sqrt(np.where(self.variance > 0, self.variance, 1))
        return binned(np.arcsinh(self.mean / norm), np.log(norm), self.probes / norm)

    def fingerprints(self, scale: Floats, shift: Floats) -> Floats:
        """A number for each standardized column that is equal for columns that are equal up to sign."""
        return np.abs(self.probes * scale + shift * self.probe_sum)


def binned(*by_column: Floats) -> Floats:
    """256 weighted sums of each vector."""
    columns = np.arange(len(by_column[0]))
    return np.array([np.bincount(columns % 256, part * (1 + columns * 0.6180339887 % 1)) for part in by_column])


@dataclass(eq=False)
class Measure(ColumnRequest[list[Moments]]):
    """The moments under each row of `weights`."""

    weights: Floats
    probe: Floats
    is_pass = True

    def part(self, positions: Indices) -> "Measure":
        return Measure(self.columns[positions], self.weights, self.probe)

    def run(self, worker: Worker) -> list[Moments]:
        return self.merge(*worker.columns.scan(self.columns, self._of_block))

    def _of_block(self, block: Block, _: Indices) -> list[Moments]:
        moments = []
        for weights in self.weights:
            (mean, variance), probe = block.moments(weights), self.probe * (weights > 0)
            moments.append(Moments(mean, variance, block.correlate(probe[None], mean[None])[0], probe.sum()))
        return moments

    def merge(self, replies: Sequence[list[Moments]], positions: Sequence[Indices]) -> list[Moments]:
        merged = []
        for parts in zip(*replies, strict=True):
            means, variances, probes, sums = zip(*parts, strict=True)
            merged.append(
                Moments(
                    in_order(means, positions), in_order(variances, positions), in_order(probes, positions), sums[0]
                )
            )
        return merged


def measure(n_features: int, weights: Floats) -> Steps[list[Moments]]:
    probe = np.random.default_rng(0).normal(size=weights.shape[1]) / np.sqrt(weights.shape[1])
    moments = yield from ask(Measure(np.arange(n_features), weights, probe))
    for part in moments:
        if not (finite := np.isfinite(part.mean) & np.isfinite(part.variance) & np.isfinite(part.probes)).all():
            raise InfiniteFeatureError(int(np.argmin(finite)))
    return moments


def standardize(moments: Moments, aside: Mask, fit_intercept: bool, unit_variance: bool, family: Family) -> Design:
    """`unit_variance` is the estimator's `standardize`. The columns `aside` are treated as constant."""
    mean, variance, n_features = moments.mean, moments.variance, len(aside)
    penalized = np.sqrt(np.where(variance > 0, variance, 1)) if unit_variance else np.ones(n_features)
    norm = np.sqrt(variance if fit_intercept else variance + mean**2) * ~aside
    norm = norm if family.group is None else penalized * _pooled(norm / penalized, family.group)
    scale = np.divide(1, norm, out=np.zeros(n_features), where=norm > 0)
    shift, unit = np.zeros(n_features) if fit_intercept else mean * scale, scale * penalized
    copies = _copies(moments.fingerprints(scale, shift), family.factor * unit)
    return Design(mean, scale, shift, unit, copies, np.flatnonzero(aside))


def _pooled(norm: Floats, group: Indices) -> Floats:
    """One norm for the usable columns of a group, which keeps its penalty a plain Euclidean length."""
    common = np.sqrt(np.bincount(group, norm**2) / np.maximum(np.bincount(group, norm > 0), 1))
    return np.where((group > 0) & (norm > 0), common[group], norm)


def _copies(fingerprints: Floats, cost: Floats) -> Mask:
    """A column that is wrongly taken for a copy costs only time: the certificate covers it all the same."""
    order, copies = np.argsort(fingerprints), np.zeros(len(cost), bool)
    close = np.diff(fingerprints[order]) < 1e-12
    if close.any():
        kind = np.empty(len(cost), np.intp)
        kind[order] = np.concatenate([[0], np.cumsum(~close)])
        ranked = np.lexsort((cost.astype(np.float32), kind))  # rounded, so that equal costs keep feature order
        copies[ranked[1:]] = np.diff(kind[ranked]) == 0
    return copies
