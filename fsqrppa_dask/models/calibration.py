"""The quantiles z of standardized residuals within subgroups.

They are a quantile regression of the residuals on a small basis of the subgroups (as in Gibbs, Cherian and Candès), at
a fixed grid of levels. For one categorical column that is each category's own conformal quantile.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import qr, solve_triangular
from scipy.special import ndtr, ndtri

from .._types import Floats
from ..data.covariates import Coding
from ..solver.simplex import solve_unpenalized

_TAIL = np.array([1e-4, 2e-4, 5e-4, 0.001, 0.002, 0.005, 0.01])
LEVELS = np.concatenate([_TAIL, np.arange(1, 40) / 40, 1 - _TAIL[::-1]])
_MOST_CODES = 8
"""A number with no more distinct values than this is a label."""
_ROWS_A_KNOT, _MOST_KNOTS = 500, 6
_FAR_APART, _FEWEST_IN_CLUSTER, _MOST_CLUSTERS = 2.0, 40, 6
"""In interquartile ranges; in rows; and how many."""


class Term(NamedTuple):
    """A function of one encoded covariate: 0 up to `start`, 1 from `stop` on, and linear between them."""

    column: int
    start: float
    stop: float


def subgroup_terms(by: Sequence[str], codings: Sequence[Coding], encoded: Floats) -> list[Term]:
    """Indicators for labels, and for a number a line that bends at a few of its quantiles."""
    terms, first = [], 0
    for coding in codings:
        for column in range(first, first + len(coding.terms)) if coding.name in by else ():
            knots = np.unique(encoded[:, column]) if coding.categories is None else np.array([0.0, 1.0])
            if len(knots) > _MOST_CODES:
                count = int(np.clip(len(encoded) // _ROWS_A_KNOT, 3, _MOST_KNOTS))
                knots = np.unique(np.quantile(encoded[:, column], np.linspace(0.02, 0.98, count)))
                knots = _with_clusters(knots, np.sort(encoded[:, column]))
            terms += [Term(column, start, stop) for start, stop in pairwise(knots.tolist())]
        first += len(coding.terms)
    return terms


def _with_clusters(knots: Floats, values: Floats) -> Floats:
    """A small ancestry can lie far out along a component, between two knots or beyond the last. It gets its own."""
    far = _FAR_APART * float(np.subtract(*np.quantile(values, [0.75, 0.25])))
    for _ in range(_MOST_CLUSTERS if far else 0):
        lonely = values[np.abs(values[:, None] - knots).min(axis=1) > far]
        sizes = lonely.searchsorted(lonely + far, "right") - lonely.searchsorted(lonely - far)
        if not len(lonely) or sizes.max() < _FEWEST_IN_CLUSTER:
            break
        knots = np.union1d(knots, [lonely[np.abs(lonely - lonely[sizes.argmax()]) <= far].mean()])
    return knots


def _basis(terms: Sequence[Term], encoded: Floats) -> Floats:
    ramps = [np.clip((encoded[:, column] - start) / (stop - start), 0, 1) for column, start, stop in terms]
    return np.column_stack([np.ones(len(encoded)), *ramps])


class Calibration(NamedTuple):
    terms: list[Term]
    table: Floats
    """For each of `LEVELS`, the coefficients of a constant and of the terms."""
    root: Floats
    """‖basis @ root‖² is one over the effective number of calibration rows that are like a person."""

    @staticmethod
    def fit(z: Floats, weights: Floats, terms: list[Term], encoded: Floats) -> "Calibration":
        """A new person adds one to the rows of a subgroup, so each row's level moves outwards by its leverage."""
        basis, weights = _basis(terms, encoded), weights / weights.mean()
        values, vectors = np.linalg.eigh(basis.T * weights @ basis)
        inverse = vectors / np.maximum(values, 1e-12 * values[-1]) @ vectors.T
        unseen = vectors[:, values < 1e-9 * values[-1]]  # subgroups without a calibration row support nothing
        orthonormal, triangle, order = qr(basis * weights[:, None], mode="economic", pivoting=True)
        root = np.hstack([inverse @ triangle[:, np.argsort(order)].T, 1e3 * unseen])
        leverage = np.minimum(((basis @ root) ** 2).sum(axis=1), 1)
        rank, table = basis.shape[1] - unseen.shape[1], np.zeros((len(LEVELS), basis.shape[1]))
        rows = np.ascontiguousarray(orthonormal[:, :rank].T)
        for k, tau in enumerate(LEVELS):
            coordinates = solve_unpenalized(rows, z * weights, np.clip(tau + (tau - 0.5) * leverage, 1e-6, 1 - 1e-6))
            table[k, order[:rank]] = solve_triangular(triangle[:rank, :rank], coordinates)
        if len(np.unique(z)) > 0.99 * len(z):  # then levels that rest on the same rows must not make an atom
            table[:, 0] += 1e-6 * np.median(np.abs(z)) * ndtri(LEVELS)
        return Calibration(terms, table, root)

    @staticmethod
    def from_plain(plain: Sequence[Any]) -> "Calibration":
        return Calibration([Term(*term) for term in plain[0]], *plain[1:])

    def least_tail(self, encoded: Floats) -> Floats:
        """For each person the smallest tail that the rows support: 1 / (m + 1) in a subgroup of m."""
        leverage = ((_basis(self.terms, encoded) @ self.root) ** 2).sum(axis=1)
        return np.maximum(leverage / (1 + leverage) * (1 - 1e-9), LEVELS[0] * (1 - 1e-9))

    def quantiles(self, encoded: Floats, taus: Floats) -> Floats:
        """Between the levels of the table, z is linear in the normal quantile. Beyond the rows' support it is ±∞."""
        knots, places = self._knots(encoded), np.interp(ndtri(taus), ndtri(LEVELS), np.arange(len(LEVELS)))
        low = np.minimum(places.astype(int), len(LEVELS) - 2)
        z = knots[:, low] + (places - low) * (knots[:, low + 1] - knots[:, low])
        unsupported = np.minimum(taus, 1 - taus) < self.least_tail(encoded)[:, None]
        return np.where(unsupported, np.where(taus < 0.5, -np.inf, np.inf), np.minimum(z, knots[:, low + 1]))

    def quantile_at(self, encoded: Floats, scores: Floats) -> Floats:
        """For each person z at a normal score of their own, as far as the table goes."""
        knots, places = self._knots(encoded), np.interp(scores, ndtri(LEVELS), np.arange(len(LEVELS)))
        low, people = np.minimum(places.astype(int), len(LEVELS) - 2), np.arange(len(scores))
        return knots[people, low] + (places - low) * (knots[people, low + 1] - knots[people, low])

    def level_of(self, encoded: Floats, z: Floats, inclusive: bool) -> Floats:
        """The probability of lying below each person's `z`, or at it too. It stays within the rows' support.

        People run along the last axis of `z`.
        """
        knots, people, probits = self._knots(encoded), np.arange(len(encoded)), ndtri(LEVELS)
        count = (knots <= z[..., None] if inclusive else knots < z[..., None]).sum(axis=-1)
        low = np.clip(count - 1, 0, len(LEVELS) - 2)
        start, rise = knots[people, low], knots[people, low + 1] - knots[people, low]
        share = np.divide(z - start, rise, out=(count > low + 1).astype(float), where=rise > 0).clip(0, 1)
        least = np.minimum(self.least_tail(encoded), 0.5)
        return np.clip(ndtr(probits[low] + share * (probits[low + 1] - probits[low])), least, 1 - least)

    def _knots(self, encoded: Floats) -> Floats:
        return np.sort(_basis(self.terms, encoded) @ self.table.T, axis=1)
