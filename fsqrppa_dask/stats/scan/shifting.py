"""A closer look at one feature whose effect is clear, with that effect taken out of the trait.

A large shift moves the scores of the two tails unequally, and by less than its size, even if it is the same at all
levels. So effects and contrasts are taken from what it leaves.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ..._types import Floats, Indices
from ...blocks.jit import kernel
from ...models.scale import Bounds
from . import saddlepoint
from .null import NullModel, contrasts
from .working import Rescaling, each_end

_MOST_SEARCHES, _CLOSE_ENOUGH = 30, 0.05
"""The second is in standard deviations of the score."""
_WINDOW = 0.25
"""In standard deviations of the noise."""

Move = Callable[[Floats | float], Bounds]
"""From a shift to the working values after it."""


class Noise(NamedTuple):
    """Of the rows in which a feature varies, beside that of all rows."""

    density: float
    variance: float
    """Of the score for a shift."""


def _shifted(bounds: Bounds, shift: Floats | float) -> Bounds:
    return each_end(bounds, lambda end: end + shift)


def _shifted_there(rescaling: Rescaling, there: Bounds, shift: Floats | float) -> Bounds:
    return rescaling.back(_shifted(there, shift))


class Shifter:
    def __init__(self, null: NullModel) -> None:
        self._null, self._bounds = null, null.working.bounds
        if self._bounds.is_exact.all():
            self._bounds = Bounds(self._bounds.low, self._bounds.low)

    def under_weights(self, adjusted: Floats) -> Floats:
        """Made orthogonal to the covariates under the weights, as a shift must be if their fit is to stay."""
        basis = self._null.weighted_basis
        return adjusted if basis is None else adjusted - (adjusted * self._null.weights) @ basis.T @ basis

    def remove(self, g: Floats, scores: Floats, slope: float, move: Move | None = None) -> tuple[float, Floats]:
        """The β at which the levels' scores of y − β g sum to zero, and those scores. `slope` is that of their sum."""
        null, weighted = self._null, g * self._null.weights
        enough = _CLOSE_ENOUGH * np.sqrt(null.covariance.sum() * (g @ g))
        scores_after = (
            null.ranks.along(self._bounds, g, weighted)
            if move is None
            else lambda step: null.ranks.products(move(step * g), weighted)
        )
        near, at_near, far, at_far = 0.0, float(scores.sum()), 0.0, 0.0
        beta = following = at_near / slope
        for _ in range(_MOST_SEARCHES):
            beta = following
            scores = scores_after(-beta)
            if abs(left := float(scores.sum())) <= enough:
                break
            if left * at_near > 0:
                near, at_near = beta, left
            else:
                far, at_far = beta, left
            share = min(max(at_near / (at_near - at_far), 0.1), 0.9)
            following = (
                near + share * (far - near) if at_far else beta + min(max(left / slope / beta, 0.1) * 2, 1) * beta
            )
        return beta, scores

    def noise(self, g: Floats, beta: float) -> Noise:
        """Each ratio is drawn towards 1, by as much as chance can explain."""
        shares = g**2 / (g @ g)
        seen, expected, variances = np.transpose(
            [_beside_strata(own, shares, self._null.strata) for own in self._sizes(-beta * g)]
        )
        excess, chance = seen / expected - 1, variances * (shares @ shares) / expected**2
        return Noise(*(1 + excess * np.maximum(1 - chance / (excess**2 + 1e-300), 0)).clip(0.1, 10))

    def flattest_scale(self, g: Floats, scores: Floats) -> tuple[int, float]:
        """The rescaling on which the effect differs least between the levels, and the log p of that difference."""
        null, found = self._null, []
        for move, slopes, across, variances in self._on_other_scales:
            if not across:
                found.append(-np.inf)
                continue
            rest = self.remove(g, scores, slopes.sum() * (g @ g), move)[1]
            z = np.array(across) @ rest / np.sqrt(variances @ np.bincount(null.strata, g**2))
            found.append(float(saddlepoint.cauchy(saddlepoint.normal_log_p(z)[None])[0]))
        return int(np.argmax(found)), max(found)

    def _by_stratum(self, across: list[Floats]) -> Floats:
        """The variance of each contrast in each stratum."""
        null = self._null
        if len(null.variances) == 1 or not across:
            return np.ones((len(across), len(null.slopes)))
        squares = np.square(np.array(across) @ null.theta)
        return np.array([np.bincount(null.strata, own) for own in squares]) / np.bincount(null.strata)

    @cached_property
    def _on_other_scales(self) -> list[tuple[Move, Floats, list[Floats], Floats]]:
        null, found = self._null, []
        for rescaling in null.working.rescalings:
            there = np.interp(self._bounds.middle, rescaling.working, rescaling.values)
            step = 0.2 * there.std() * min(null.ranks.deviation / (self._bounds.middle.std() or 1), 1)
            move: Move = partial(_shifted_there, rescaling, rescaling.there(self._bounds))
            up, down = (null.ranks.products(move(side * step), null.weights) for side in (1, -1))
            slopes = (up - down) / (2 * step * len(there)) + 1e-300
            across = contrasts(null.ranks.taus, slopes, null.covariance)
            found.append((move, slopes, across, self._by_stratum(across)))
        return found

    def _sizes(self, shift: Floats) -> tuple[Floats, Floats]:
        """For each row, how fast the levels' θ move with it, and the square of its score for a shift."""
        null, step, ones = self._null, _WINDOW * self._null.ranks.deviation, np.ones(self._null.n_levels)
        up, down, score = (
            null.weights * null.ranks.mixed(_shifted(self._bounds, shift + extra), mix)
            for extra, mix in ((step, ones), (-step, ones), (0, null.shift))
        )
        return up - down, score**2


@kernel
def _beside_strata(sizes: Floats, shares: Floats, strata: Indices) -> tuple[float, float, float]:
    """The mean size under the shares, what the means of the strata would make it, and the variance about those."""
    seen = expected = squares = 0.0
    for stratum in range(strata.max() + 1):
        count = total = share = 0.0
        for i in range(len(sizes)):
            inside = 1.0 if strata[i] == stratum else 0.0
            count, total, share = count + inside, total + inside * sizes[i], share + inside * shares[i]
        expected, squares = expected + share * total / count, squares - total * total / count
    for i in range(len(sizes)):
        seen, squares = seen + shares[i] * sizes[i], squares + sizes[i] * sizes[i]
    return seen, expected, squares / len(sizes)
