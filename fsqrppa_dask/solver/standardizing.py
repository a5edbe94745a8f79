"""The workers' half of a design: the moments of their columns, and from them the standardized columns.

A request names a design by its `Recipe`. A worker that does not have it, as after blocks have moved, makes it anew.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from .._types import Floats, Indices, Mask
from ..blocks import Block
from ..blocks.estimating import Rounded
from ..engine.requests import Broadcast
from ..engine.worker import Handle, Worker, new_handle
from ..penalties import Weighting
from .scheduling import SharedPass, Steps
from .sifting import can_estimate, estimates

NONE = np.empty(0, np.intp)
_BINS = 256
_PROBE_DIGITS = 3
"""With two, some of the many columns that have the same counts would pass for copies."""


class Rows(NamedTuple):
    """A trait's rows among those that are loaded. The solver's vectors have only the first, and the workers' all."""

    n_loaded: int
    places: Indices | None = None
    """Ascending; None for all."""

    def spread(self, vectors: Floats) -> Floats:
        """With zeros in the other rows."""
        if self.places is None:
            return vectors
        out = np.zeros((*vectors.shape[:-1], self.n_loaded))
        out[..., self.places] = vectors
        return out

    def pick(self, vector: Floats | float) -> Floats | float:
        return vector if self.places is None or isinstance(vector, float) else vector[self.places]

    def among_loaded(self, rows: Indices) -> Indices:
        return rows if self.places is None else self.places[rows]


@dataclass(frozen=True, eq=False)
class Recipe:
    """All that a worker needs to standardize its columns for one split."""

    rows: Rows
    weights: Floats
    """Zero for a row that is held out."""
    fit_intercept: bool
    unit_variance: bool
    """The estimator's `standardize`."""
    aside: Indices = field(default_factory=lambda: NONE)
    """Columns that vary, but too little to be used. They can be given once the moments are known."""
    handle: Handle = field(default_factory=new_handle)


class Moments(NamedTuple):
    """Of a worker's columns, over one set of rows."""

    mean: Floats
    variance: Floats
    probes: Floats
    """The product of each centred column with a fixed random vector."""
    probe_sum: float
    """The sum of that vector over the rows."""


class Facts(NamedTuple):
    """Of some ascending `columns`. Column j is (x_j − mean_j) × scale_j + shift_j, with mean square 1 in training."""

    columns: Indices
    table: Floats
    """A row for each of the properties."""

    @property
    def mean(self) -> Floats:
        return self.table[0]

    @property
    def scale(self) -> Floats:
        """Zero for a column that can explain nothing."""
        return self.table[1]

    @property
    def unit(self) -> Floats:
        """The coefficient that is penalized, per unit of this column's."""
        return self.table[2]

    @property
    def fingerprint(self) -> Floats:
        """Its size is equal for columns that are equal up to sign. It is negative for those that are copies."""
        return self.table[3]

    def shift(self, fit_intercept: bool) -> Floats:
        """It undoes the centring in a model without an intercept."""
        return np.zeros(len(self.columns)) if fit_intercept else self.mean * self.scale

    def eligible(self, skips_copies: bool) -> Mask:
        """A copy repeats another column of no greater penalty. A lasso has a solution that uses none."""
        return (self.scale > 0) & ~np.signbit(self.fingerprint) if skips_copies else self.scale > 0

    def take(self, at: Indices) -> "Facts":
        return Facts(self.columns[at], self.table.take(at, axis=1))

    def join(self, other: "Facts") -> "Facts":
        """Of a column that is in both, ours are kept."""
        if not len(self.columns) or not len(other.columns):
            return self if len(self.columns) else other
        both = Facts(np.concatenate([self.columns, other.columns]), np.hstack([self.table, other.table]))
        order = both.columns.argsort(kind="stable")
        return both.take(order[np.diff(both.columns[order], prepend=-1) > 0])

    def mark_copies(self, weighting: Weighting) -> None:
        """A column that is wrongly taken for a copy, or is not, costs only time: the certificate covers it."""
        size = np.abs(self.fingerprint)
        order = np.argsort(size)
        if (close := np.diff(size[order]) < 1e-12).any():
            kind = np.empty(len(size), np.intp)
            kind[order] = np.concatenate([[0], np.cumsum(~close)])
            cost = (weighting.factor[self.columns] * self.unit).astype(
                np.float32
            )  # so that equal ones keep their order
            ranked = np.lexsort((cost, kind))
            copies = ranked[1:][np.diff(kind[ranked]) == 0]
            self.fingerprint[copies] = -size[copies]


NO_FACTS = Facts(NONE, np.empty((4, 0)))


def moments_of(worker: Worker, recipes: Sequence[Recipe], exactly: bool = False) -> list[Moments]:
    """In one pass for all that the worker does not have."""
    found: dict[Handle, Any] = {recipe.handle: worker.designs.get(recipe.handle) for recipe in recipes}
    if absent := [recipe for recipe in recipes if not isinstance(found[recipe.handle], Moments)]:
        for recipe, moments in zip(absent, _measure(worker, absent, exactly), strict=True):
            found[recipe.handle] = moments
            worker.designs.setdefault(recipe.handle, moments)
    return [found[recipe.handle] for recipe in recipes]


def facts_of(worker: Worker, recipes: Sequence[Recipe]) -> list[Facts]:
    """Of all the worker's columns. They take the place of the moments."""
    absent = [recipe for recipe in dict.fromkeys(recipes) if not isinstance(worker.designs.get(recipe.handle), Facts)]
    for recipe, moments in zip(absent, moments_of(worker, absent), strict=True):
        worker.designs[recipe.handle] = standardize(worker.columns.features, moments, recipe, worker.briefing.weighting)
    return [worker.designs[recipe.handle] for recipe in recipes]


def _measure(worker: Worker, recipes: Sequence[Recipe], exactly: bool) -> list[Moments]:
    """Estimated probes are still equal for columns that are."""
    weights = np.array([recipe.rows.spread(recipe.weights) for recipe in recipes])
    probes = np.array([recipe.rows.spread(_probe(len(recipe.weights)) * (recipe.weights > 0)) for recipe in recipes])
    exactly = exactly or not can_estimate(worker)
    tables = [np.empty((3, worker.columns.n_columns)) for _ in recipes]

    def of_block(block: Block, at: Indices) -> None:
        for table, probe, (mean, variance) in zip(tables, probes, block.moments_of_each(weights), strict=True):
            table[0, at], table[1, at] = mean, variance
            if exactly:
                table[2, at] = block.correlate(probe[None], mean[None])[0]

    worker.columns.scan(of_block)
    if not exactly:
        rounded = Rounded.of(list(probes), [_PROBE_DIGITS] * len(probes), worker.threads.map)
        probes = rounded.values
        for table, product, probe in zip(tables, estimates(worker, rounded)[0], probes, strict=True):
            table[2] = product - table[0] * probe.sum()
    return [Moments._make([*table, probe.sum()]) for table, probe in zip(tables, probes, strict=True)]


def _probe(n: int) -> Floats:
    return np.random.default_rng(0).normal(size=n) / np.sqrt(n)


def standardize(columns: Indices, moments: Moments, recipe: Recipe, weighting: Weighting) -> Facts:
    mean, variance = moments.mean, moments.variance
    penalized = np.sqrt(np.where(variance > 0, variance, 1)) if recipe.unit_variance else np.ones(len(mean))
    norm = np.sqrt(variance if recipe.fit_intercept else variance + mean**2) * ~np.isin(columns, recipe.aside)
    if weighting.group is not None:
        norm = penalized * _pooled(norm / penalized, weighting.group[columns])
    scale = np.divide(1, norm, out=np.zeros(len(mean)), where=norm > 0)
    probes = moments.probes if recipe.fit_intercept else moments.probes + mean * moments.probe_sum
    facts = Facts(columns, np.array([mean, scale, scale * penalized, np.abs(probes * scale)]))
    facts.mark_copies(weighting)
    return facts


def _pooled(norm: Floats, group: Indices) -> Floats:
    """One norm for the usable columns of a group, which keeps its penalty a plain Euclidean length."""
    common = np.sqrt(np.bincount(group, norm**2) / np.maximum(np.bincount(group, norm > 0), 1))
    return np.where((group > 0) & (norm > 0), common[group], norm)


class Measured(NamedTuple):
    """What the driver learns of the moments."""

    infinite: Indices
    """The first feature, if any, whose values or their squares are not finite."""
    summary: Floats
    """For each recipe, a few numbers that change with any value of X in its rows, and not with how X was cut."""
    first_summary: Floats
    """The same as the first format of checkpoints has it."""

    def join(self, other: "Measured") -> "Measured":
        infinite = np.union1d(self.infinite, other.infinite)[:1]
        return Measured(infinite, self.summary + other.summary, self.first_summary + other.first_summary)


@dataclass(eq=False)
class Measuring(SharedPass):
    """One trait's part of the first pass."""

    recipes: Sequence[Recipe]
    summarise: bool

    @classmethod
    def together(cls, passes: Sequence["Measuring"]) -> "Measure":
        return Measure(passes)


def measure(recipes: Sequence[Recipe], summarise: bool) -> Steps[Measured]:
    return (yield Measuring(recipes, summarise))


@dataclass(eq=False)
class Measure(Broadcast[list[Measured]]):
    traits: Sequence[Measuring]
    is_pass = True

    def run(self, worker: Worker) -> list[Measured]:
        recipes = [recipe for trait in self.traits for recipe in trait.recipes]
        moments = iter(moments_of(worker, recipes, any(trait.summarise for trait in self.traits)))
        return [_measured(worker, trait, [next(moments) for _ in trait.recipes]) for trait in self.traits]

    def merge(self, replies: Sequence[list[Measured]], positions: Sequence[Indices]) -> list[Measured]:
        return [reduce(Measured.join, parts) for parts in zip(*replies, strict=True)]


def _measured(worker: Worker, trait: Measuring, moments: list[Moments]) -> Measured:
    columns, n_bins = worker.columns.features, min(worker.briefing.n_features, _BINS)
    finite = np.all([np.isfinite(values) for own in moments for values in own[:3]], axis=0)
    if not trait.summarise or not finite.all():
        return Measured(columns[~finite][:1], np.zeros(1), np.zeros(1))

    def binned(*by_column: Floats) -> Floats:
        factors = 1 + columns * 0.6180339887 % 1
        return np.array([np.bincount(columns % _BINS, part * factors, n_bins) for part in by_column])

    def summary(own: Moments) -> Floats:
        norm = np.sqrt(np.where(own.variance > 0, own.variance, 1))
        return binned(np.arcsinh(own.mean / norm), np.log(norm), own.probes / norm)

    facts = standardize(columns, moments[0], trait.recipes[0], worker.briefing.weighting)
    log_scale = np.log(np.where(facts.scale > 0, facts.scale, 1))
    first = binned(np.arcsinh(facts.mean * facts.scale), log_scale, np.abs(facts.fingerprint))
    return Measured(NONE, np.concatenate([summary(own) for own in moments]), first)
