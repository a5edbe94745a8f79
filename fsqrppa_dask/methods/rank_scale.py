"""Learn the rank scale: the rising map under which a trait is normal, given a few predictors.

Without predictors, ties and censoring, its working values are the normal scores of the ranks. In general it is the
transformation model h(y) = xᵀb + normal noise, with h linear between knots, whose log likelihood is concave. A knot is
a value that many rows share or a mean of several rows, so the map holds no individual's data.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.special import ndtr, ndtri

from .._types import Floats, Indices
from ..models.scale import FAR, Bounds, Scale
from .latent import whitening
from .noise import normal_likelihood

_FEWEST_TIED, _ATOM_SHARE = 10, 0.02
_MOST_STEPS = 2000
"""Of a lattice, between the least and the greatest value."""
_FINE_STEP, _FINE_SHARE = 0.125, 0.1
"""In interquartile ranges, and of the rows at one point."""
_SPACING, _WINDOW, _ROWS_A_KNOT = 0.125, 5, 25
"""Knots are about this far apart in normal scores. Each is the mean of so many rows, with that many between two."""
_TAIL = np.arange(1, 33) / 4
_MOST_GROWTH = 1.5


class Ties(NamedTuple):
    atoms: Floats
    """The values that clearly more than 2% of the rows have."""
    step: float
    """If there are atoms, and all values are a whole number of steps apart; and else 0."""
    is_fine: bool = False
    """Whether the atoms are only a slight rounding."""

    @staticmethod
    def of(y: Floats, censored: Floats | None) -> "Ties":
        values, counts = np.unique(y if censored is None else y[censored == 0], return_counts=True)
        atoms = values[(counts >= _FEWEST_TIED) & (counts - 2 * np.sqrt(counts) > _ATOM_SHARE * len(y))]
        if (
            not len(atoms)
            or len(values) < 2
            or (count := np.round(np.ptp(values) / np.diff(values).min())) > _MOST_STEPS
        ):
            return Ties(atoms, 0.0)
        places = (values - values[0]) / (step := float(np.ptp(values) / count))
        if np.abs(places - places.round()).max() >= 0.01:
            return Ties(atoms, 0.0)
        is_short = step <= _FINE_STEP * np.subtract(*np.quantile(y, [0.75, 0.25]))
        is_even = counts.max() <= _FINE_SHARE * len(y) and not np.isin(values[[0, -1]], atoms).any()
        return Ties(atoms, step, bool(is_short and is_even))


def learn_rank_scale(y: Floats, censored: Floats | None, weights: Floats, predictors: Floats) -> Scale:
    """Rows without weight only show the atoms and the range."""
    ties, rows = Ties.of(y, censored), np.flatnonzero(weights)
    is_known = np.ones(len(y), bool) if censored is None else censored == 0
    known, half = np.sort(y[is_known]), ties.step / 2
    knots = _knots(np.sort(y[is_known & (weights > 0)]), ties, known[0], known[-1])
    places = Scale("rank", np.arange(-1.0, len(knots) + 1), np.array([-np.inf, *knots, np.inf]))
    low, high = (_place(places, y[rows] + side * half, side) for side in (-1, 1))
    within = Bounds(low, high).opened(None if censored is None else censored[rows])
    cuts = _cuts(within, weights[rows] / weights[rows].mean(), predictors[:, rows], len(knots))
    sides = np.zeros(len(y)) if censored is None else censored
    below = _tail(-cuts[::-1], -knots[::-1], -y, -sides, ties, _natural_bounds(y, known, half)[0])
    above = _tail(cuts, knots, y, sides, ties, _natural_bounds(y, known, half)[1])
    smooth = Scale("rank", *np.hstack([-below[:, ::-1], [cuts, knots], above]))
    return _staircase(smooth, known, y, ties.step) if half else smooth


def _knots(known: Floats, ties: Ties, least: float, greatest: float) -> Floats:
    """An atom is there twice. On a lattice, they lie midway between its points."""
    n, window = len(known), max(min(_WINDOW, len(known) // 4), 1)
    if not n:
        return np.array([least, greatest + (least == greatest)])
    reach = -ndtri(min(window / n, 0.25))
    ranks, last = [], -np.inf
    for rank in n * ndtr(np.linspace(-reach, reach, int(2 * reach / _SPACING) + 2)):
        if rank - last >= min(_ROWS_A_KNOT, max(window, 0.6 * min(rank, n - rank))):
            ranks.append(last := int(rank))
    beside = np.concatenate([known.searchsorted(ties.atoms) - window, known.searchsorted(ties.atoms, "right")])
    starts = np.concatenate([np.array(ranks) - window // 2, beside[(beside >= 0) & (beside <= n - window)]])
    windows = known[np.clip(starts, 0, n - window)[:, None] + np.arange(window)]
    means = windows[~np.isin(windows, ties.atoms).any(axis=1)].mean(axis=1)
    if ties.step:
        steps = np.round((np.concatenate([means, ties.atoms, ties.atoms - ties.step]) - least) / ties.step)
        inner = np.unique(np.clip(steps, 0, np.round((greatest - least) / ties.step) - 1))
        return least + (np.append(inner, inner[-1:] + 0.25)[: max(len(inner), 2)] + 0.5) * ties.step
    knots = np.sort(np.concatenate([np.unique(means), ties.atoms, ties.atoms]))
    return knots if len(knots) > 1 else np.array([least, greatest + (least == greatest)])


def _place(places: Scale, y: Floats, side: int) -> Floats:
    """The lower or upper end of y among the knots. Beyond the outer ones, a row is only known to lie beyond."""
    knots = places.values[1:-1]
    inner = Scale("rank", places.working[1:-1], knots).bounds(np.clip(y, knots[0], knots[-1]))[side > 0]
    is_open = side * y > side * knots[-(side > 0)]
    return np.where(
        is_open, side * np.inf, np.where(side * y < side * knots[-(side < 0)], (side < 0) * (len(knots) - 1), inner)
    )


def _cuts(places: Bounds, weights: Floats, predictors: Floats, count: int) -> Floats:
    """h at each knot, by Newton's method."""
    means, white = whitening(predictors, weights)
    x, n, exact = white @ (predictors - means[:, None]), len(weights), places.is_exact
    ends = np.clip(places, 0, count - 1)
    left = np.minimum(ends.astype(int), count - 2)
    low, high = (_hats(own, place - own, count) for own, place in zip(left, ends, strict=True))
    rises = np.diff(np.eye(count), axis=0)
    on_rises = np.bincount(left[0][exact], weights[exact], count - 1) + 0.1  # and a little, so that each is positive
    ridge = np.repeat([1e-4, 0.01], [count, len(x)])

    def bounds(parameters: Floats) -> Bounds:
        finite = np.array([low @ parameters[:count], high @ parameters[:count]]) - parameters[count:] @ x
        return Bounds(*np.where(np.isinf(places), np.sign(places) * FAR, finite))

    def value(parameters: Floats) -> float:
        if (steps := np.diff(parameters[:count])).min() <= 0:
            return -np.inf
        return float(
            weights @ normal_likelihood(bounds(parameters))[0] + on_rises @ np.log(steps) - ridge @ parameters**2 / 2
        )

    shares = np.cumsum(
        np.bincount(
            np.floor(np.clip(np.mean(np.clip(places, -1, count), axis=0), -1, count - 1)).astype(int) + 1,
            weights,
            count + 1,
        )
        + 0.5
    )
    best = np.append(ndtri(shares[:-1] / shares[-1]), np.zeros(len(x)))
    reached = value(best)
    for _ in range(50):
        z, steps = bounds(best), np.diff(best[:count])
        a, b = normal_likelihood(z)[1]
        aa, bb, ab = weights * [np.where(exact, 1, a * (a + z.low)), b * (b + z.high), a * b]
        by_cuts = low.T @ (weights * a) + high.T @ (weights * b) + rises.T @ (on_rises / steps)
        slope = np.append(by_cuts, -x @ (weights * (a + b))) - ridge * best
        square = low.T @ (low * aa[:, None] + high * ab[:, None]) + high.T @ (low * ab[:, None] + high * bb[:, None])
        square = square.toarray() + rises.T * (on_rises / steps**2) @ rises
        mixed = -(low.T @ (x * (aa + ab)).T + high.T @ (x * (bb + ab)).T)
        step = np.linalg.solve(
            np.block([[square, mixed], [mixed.T, x * (aa + bb + 2 * ab) @ x.T]]) + np.diag(ridge), slope
        )
        while not (tried := value(best + step)) >= reached and np.abs(step).max() > 1e-9:
            step /= 2
        if not tried >= reached:
            break
        best, gain, reached = best + step, tried - reached, tried
        if gain < 1e-7 * n:
            break
    return best[:count]


def _hats(left: Indices, share: Floats, count: int) -> csr_array:
    entries, columns = np.column_stack([1 - share, share]).ravel(), (left[:, None] + [0, 1]).ravel()
    return csr_array((entries, columns, 2 * np.arange(len(left) + 1)), (len(left), count))


def _natural_bounds(y: Floats, known: Floats, half: float) -> tuple[float, float]:
    """How far the trait can go downwards and upwards: it keeps its sign, and a share stays below 1."""
    down = half if y.min() >= 0 and known[-1] > 0 else np.inf
    up = 0 if y.max() <= 0 and known[0] < 0 else 1 if y.min() >= 0 and 0.9 < y.max() <= 1 else np.inf
    return down, up + half


def _tail(cuts: Floats, knots: Floats, y: Floats, censored: Floats, ties: Ties, bound: float) -> Floats:
    """Working values and values above the last knot. The map goes on as it curved, and never passes a bound."""
    top, half = y[censored == 0].max(), ties.step / 2
    if np.count_nonzero((y == top) & (censored == 0)) >= _FEWEST_TIED and not (y[censored > 0] >= top).any():
        bound = top + half
    if bound <= knots[-1] or knots[0] == knots[-1]:
        return np.array([cuts[-1:] + 1, knots[-1:]])
    width = min(1.0, (cuts[-1] - cuts[0]) / 2)
    far, near = np.maximum(np.diff(np.interp(cuts[-1] - width * np.arange(3)[::-1], cuts, knots)), 0) / width
    near = near or (knots[-1] - knots[0]) / (cuts[-1] - cuts[0])
    growth = float(np.clip(np.log(near / far) / width, 0, _MOST_GROWTH)) if far else 0.0
    slope = near * np.exp(growth * width / 2)
    if np.isfinite(bound):
        room = bound - knots[-1]
        rate = near / room if near * width < 1e-6 * room else np.log1p(near * width / room) / width
        return np.array(
            [cuts[-1] + np.append(_TAIL, _TAIL[-1] + [1, 2]), [*bound - room * np.exp(-rate * _TAIL), bound, bound]]
        )
    return np.array([cuts[-1] + _TAIL, knots[-1] + slope * (np.expm1(growth * _TAIL) / growth if growth else _TAIL)])


def with_rounding(scale: Scale, y: Floats, censored: Floats | None) -> Scale:
    """The identity or the logarithm, followed by the trait's own rounding if that makes atoms."""
    if len(scale.working) or not (step := Ties.of(y, censored).step):
        return scale
    known = np.sort(y if censored is None else y[censored == 0])
    span = round((known[-1] - known[0]) / step)
    values = known[0] + step * np.arange(-span, 2 * span + 0.5, 0.5)
    if y.min() >= 0:
        values = values[values > step * (0.26 if scale.name == "log" else -0.26)]
        values = np.append(values[0], values)
    return _staircase(Scale(scale.name, scale.bounds(values).low, values), known, y, step)


def _staircase(smooth: Scale, known: Floats, y: Floats, step: float) -> Scale:
    """The same, rounded to the lattice. Its points keep the very digits that they have in the data."""
    (first, last), origin = np.round((smooth.values[[0, -1]] - known[0]) / step + [0.01, -0.01]), known[0]
    distinct = np.unique(known)
    seen = np.round((distinct - origin) / step)
    places = np.arange(min(max(first, -_MOST_STEPS), 0), max(min(last, 2 * _MOST_STEPS), seen[-1]) + 1)
    points = np.round(origin + places * step, 12 - int(np.log10(np.abs(distinct).max())))
    nearest = places.searchsorted(np.round((y - origin) / step)).clip(max=len(places) - 1)
    on_point = np.abs(y - points[nearest]) < 1e-9 * step  # a limit of censoring need not be
    points[nearest[on_point]] = y[on_point]
    points[places.searchsorted(seen)] = distinct
    inner = np.interp(origin + (places[1:] - 0.5) * step, smooth.values, smooth.working)
    least = np.linspace(0, 1e-3 * np.ptp(inner), len(inner))  # so that each point has some room
    inner = np.maximum.accumulate(inner - least) + least
    working, values = np.repeat([inner[0] - 1, *inner, inner[-1] + 1], 2), np.repeat(points, 2)
    is_open = ~np.array(smooth.is_closed())
    kept = slice(0 if is_open[0] else 1, None if is_open[1] else -1)
    return Scale(smooth.name, working[kept], np.array([points[0] - step, *values, points[-1] + step])[kept])
