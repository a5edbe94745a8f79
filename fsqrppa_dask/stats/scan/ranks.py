"""Where rows lie among the quantiles that the covariates give them.

A row's rank score ψ at level τ is τ above the quantile and τ − 1 below it. An interval that holds the quantile gets
the expected value of that.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from ..._types import Array, Floats, Mask
from ...blocks.jit import kernel
from ...engine.threads import Threads
from ...methods.latent import Regression, settled
from ...models.scale import Bounds
from ...models.settling import Shape
from ...solver import simplex
from ..bandwidth import hall_sheather

_AT_THE_FIT, _TABLE, _ROWS_AT_ONCE = 1e-10, 4096, 2048


@dataclass
class Ranks(ABC):
    taus: Floats
    windows: Floats
    """For each level, half the distance between the quantiles that lie its `steps` above and below."""
    steps: Floats
    is_seen: Mask
    """Whether each quantile is mostly among known values, and not beyond a floor or a limit."""
    deviation: float
    """Of a normal noise with the same quartiles."""

    @abstractmethod
    def products(self, bounds: Bounds, vector: Floats) -> Floats:
        """If the rows lay at `bounds`, each level's product of ψ with `vector`."""

    @abstractmethod
    def mixed(self, bounds: Bounds, mix: Floats) -> Floats:
        """Likewise, each row's product of ψ with `mix`."""

    def along(self, bounds: Bounds, direction: Floats, vector: Floats) -> Callable[[float], Floats]:
        """From a step, to the `products` after the rows have moved so far in `direction`."""
        return lambda step: self.products(bounds.standardized(-step * direction), vector)


def rank_scores(
    bounds: Bounds, basis: Floats, weights: Floats, taus: Floats, threads: Threads
) -> tuple[Ranks, Floats, Floats | None]:
    """With ψ, a row for each level, and its variances if theory gives them.

    The rows of `basis` have mean square 1 under the `weights`, whose mean is 1. Under them ψ is orthogonal to it.
    """
    steps = np.array([hall_sheather(tau, len(weights)) for tau in taus])
    if bounds.is_exact.all():
        return _Fitted.of(bounds.low, basis, weights, taus, steps, threads)
    ranks = _Latent.of(bounds, basis, weights, taus, steps)
    psi = np.array([ranks.mixed(bounds, level) for level in np.eye(len(taus))])
    return ranks, psi - (psi * weights) @ basis.T / len(weights) @ basis, None


@dataclass
class _Fitted(Ranks):
    """A quantile regression for each level."""

    centre: float
    unit: float
    quantiles: Array

    @staticmethod
    def of(
        y: Floats, basis: Floats, weights: Floats, taus: Floats, steps: Floats, threads: Threads
    ) -> tuple["_Fitted", Floats, Floats]:
        centred = y - (centre := float(np.median(y)))
        unit = float(np.median(np.abs(centred[centred != 0])))
        fits = threads.map(lambda tau: _fit_level(centred / unit, basis, weights, tau), taus.tolist())
        residuals, psi, variances = (np.array(part) for part in zip(*fits, strict=True))
        windows = np.array([_window(*each, weights) for each in zip(residuals, taus, steps, strict=True)])
        deviation = _window(residuals[np.argmin(np.abs(taus - 0.5))], 0.5, 0.25, weights) / ndtri(0.75)
        quantiles, is_seen = (centred / unit - residuals).astype(np.float32), windows > 0
        windows = unit * np.where(is_seen, windows, 1)
        return _Fitted(taus, windows, steps, is_seen, unit * deviation, centre, unit, quantiles), psi, variances

    def products(self, bounds: Bounds, vector: Floats) -> Floats:
        return self.taus * vector.sum() - _sums_below(self._values(bounds), self.quantiles, vector)

    def along(self, bounds: Bounds, direction: Floats, vector: Floats) -> Callable[[float], Floats]:
        """In float32, which is twice as quick."""
        values, moves = self._values(bounds), _in_units(direction, 0.0, self.unit)
        short, whole = vector.astype(np.float32), self.taus * vector.sum()
        return lambda step: whole - _sums_below(values + np.float32(step) * moves, self.quantiles, short)

    def mixed(self, bounds: Bounds, mix: Floats) -> Floats:
        return _mixed(self._values(bounds), self.quantiles, self.taus, mix)

    def _values(self, bounds: Bounds) -> Array:
        return _in_units(bounds.low, self.centre, self.unit)


def _fit_level(y: Floats, basis: Floats, weights: Floats, tau: float) -> tuple[Floats, Floats, float]:
    """The residuals, ψ and its variance. Rows that tie at the fit share their scores, whatever their order."""
    (m, n), none = basis.shape, np.empty(0, np.intp)
    start = y - basis @ (weights * np.clip(y, -30, 30)) / n @ basis
    program = simplex.Program(basis, (tau - 1) * weights, tau * weights, np.zeros(m), np.zeros(m))
    jitter = np.random.default_rng(0).uniform(-1e-11, 1e-11, (n,))
    solution = simplex.solve(program, np.zeros(m), start, jitter, none, none, 1000 * (m + 10))
    if solution.status != simplex.OPTIMAL:
        raise RuntimeError(f"The covariates could not be fitted at tau={tau:g}. Use fewer, less collinear ones.")
    residual, theta, variance = start - solution.beta @ basis, solution.theta, tau * (1 - tau)
    if len(tied := np.flatnonzero(np.abs(residual) < _AT_THE_FIT)) > m:
        root, before = np.sqrt(weights[tied]), theta[tied] / weights[tied]
        theta[tied] = root * np.linalg.lstsq(basis[:, tied] * root, basis[:, tied] @ theta[tied])[0]
        variance -= (before @ before - np.square(theta[tied] / weights[tied]).sum()) / n
    return residual, theta / weights, variance


def _window(residual: Floats, tau: float, step: float, weights: Floats) -> float:
    """Without the rows that the fit passes through."""
    if not (off := np.abs(residual) >= _AT_THE_FIT).any():
        return 0.0
    low, high = np.quantile(residual[off], [tau - step, tau + step], weights=weights[off], method="inverted_cdf")
    return float(high - low) / 2


@dataclass
class _Latent(Ranks):
    """The values within the intervals have a location and a spread from the covariates, and one shape."""

    origin: Floats
    density: Floats
    """A row's value v has the place (v − origin) × density in the `table` of the distribution function."""
    table: Floats

    @staticmethod
    def of(bounds: Bounds, basis: Floats, weights: Floats, taus: Floats, steps: Floats) -> "_Latent":
        regression = Regression.fit(bounds, weights, basis[1:], len(basis) - 1)
        centre, unit = regression.at(basis[1:])
        z = bounds.standardized(centre, unit)
        shape = Shape.of(settled(z, weights, regression.estimate), weights)

        def quantiles(*levels: Floats | float) -> Floats:
            return np.interp(ndtri(levels), *shape)

        first, last = quantiles(taus.min() / 10, 1 - (1 - taus.max()) / 10)
        table = np.concatenate([[0], ndtr(shape.to_normal(np.linspace(first, last, _TABLE))), [1, 1]])
        spacing, usual = (last - first) / (_TABLE - 1), 1 / np.average(1 / unit, weights=weights)
        windows = usual * np.subtract(*quantiles(taus + steps, taus - steps)) / 2
        deviation = usual * np.subtract(*quantiles(0.75, 0.25)) / (2 * ndtri(0.75))
        is_open = np.isinf(z.low) | np.isinf(z.high)
        low, high = ndtr(shape.to_normal(np.array(z.take(is_open))))
        hidden = [(weights[is_open] / (high - low + 1e-12))[(low < tau) & (tau < high)].sum() for tau in taus]
        is_seen = np.array(hidden) < len(weights) / 2
        origin = centre + unit * (first - spacing)
        return _Latent(taus, windows, steps, is_seen, deviation, origin, 1 / (unit * spacing), table)

    def products(self, bounds: Bounds, vector: Floats) -> Floats:
        return _of_intervals(*bounds, self.origin, self.density, self.table, self.taus, vector, self.taus)[0]

    def mixed(self, bounds: Bounds, mix: Floats) -> Floats:
        return _of_intervals(*bounds, self.origin, self.density, self.table, self.taus, self.origin, mix)[1]


@kernel
def _in_units(y: Floats, centre: float, unit: float) -> Array:
    values = np.empty(len(y), np.float32)
    for i in range(len(y)):
        values[i] = (y[i] - centre) / unit
    return values


@kernel
def _sums_below(values: Array, quantiles: Array, vector: Array) -> Floats:
    """In the precision of `vector`, for a stretch of rows at a time."""
    sums, zero = np.zeros(len(quantiles)), np.zeros(1, vector.dtype)[0]
    for first in range(0, len(values), _ROWS_AT_ONCE):
        some, entries = values[first : first + _ROWS_AT_ONCE], vector[first:]
        for k in range(len(quantiles)):
            own, total = quantiles[k, first:], zero
            for i in range(len(some)):
                entry = entries[i]
                total += zero if some[i] > own[i] else entry
            sums[k] += total
    return sums


@kernel
def _mixed(values: Array, quantiles: Array, taus: Floats, mix: Floats) -> Floats:
    mixed = np.full(len(values), (taus * mix).sum())
    for k in np.flatnonzero(mix):
        own, share = quantiles[k], mix[k]
        for i in range(len(values)):
            mixed[i] -= 0.0 if values[i] > own[i] else share
    return mixed


@kernel
def _of_intervals(
    low: Floats, high: Floats, origin: Floats, density: Floats, table: Floats, taus: Floats, vector: Floats, mix: Floats
) -> tuple[Floats, Floats]:
    starts, inverse, sums, mixed = np.empty(len(low)), np.empty(len(low)), np.zeros(len(taus)), np.zeros(len(low))
    for i in range(len(low)):
        starts[i] = _looked_up(table, (low[i] - origin[i]) * density[i])
        inverse[i] = 1 / max(_looked_up(table, (high[i] - origin[i]) * density[i]) - starts[i], 1e-12)
    for k in range(len(taus)):
        total, tau, share = 0.0, taus[k], mix[k]
        for i in range(len(low)):
            below = (tau - starts[i]) * inverse[i]
            below = below if below > 0 else 0.0
            psi = tau - (below if below < 1 else 1.0)
            total += vector[i] * psi
            mixed[i] += share * psi
        sums[k] = total
    return sums, mixed


@kernel
def _looked_up(table: Floats, place: float) -> float:
    place = min(max(place, 0.0), len(table) - 2.0)
    k = np.uintp(place)
    return table[k] + (place - k) * (table[k + np.uintp(1)] - table[k])
