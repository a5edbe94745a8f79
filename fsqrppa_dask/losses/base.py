"""What the solver asks of a loss."""

from abc import ABC, abstractmethod
from typing import NamedTuple, Self

import numpy as np

from .._types import Floats, Indices

_OUTLIER = 30.0
"""In typical deviations of y from its median."""


class Box(NamedTuple):
    """A dual set in which each row's θ has bounds of its own."""

    lower: Floats
    upper: Floats


def pinball(residual: Floats, tau: float | Floats) -> Floats:
    """ρ_τ of each residual."""
    return np.maximum(tau * residual, (tau - 1) * residual)


class Loss(ABC):
    """A loss at the levels `taus`, summed over rows with `weights`. The θ of a row without weight is zero."""

    taus: Floats
    weights: Floats
    box: Box | None = None
    """If the dual set is a box, rows far from the fit can be left out of an iteration, and the simplex applies."""
    deviation: float
    """The standard deviation of θ_i / w_i for pure noise."""
    radius: float
    """θ is in the dual set if it sums to zero and no |θ_i| / w_i exceeds about this."""
    optimism: float
    """Akaike's correction under normal noise: n times what a degree of freedom adds to the log loss of new rows."""

    @property
    def is_smooth(self) -> bool:
        """Whether it has so many small kinks that the fit changes gradually with α."""
        return len(self.taus) >= 9

    @abstractmethod
    def on(self, rows: Indices) -> Self:
        """The loss of some rows alone."""

    @abstractmethod
    def value(self, residual: Floats) -> float: ...

    @abstractmethod
    def project(self, theta: Floats) -> Floats:
        """The nearest point of the dual set, in the metric 1 / w."""

    @abstractmethod
    def gauge(self, theta: Floats) -> float:
        """The least number of at least 1 by which θ must be divided to lie in the dual set."""

    @abstractmethod
    def room(self, theta: Floats) -> Floats:
        """How freely each θ_i can move without leaving the dual set or widening the duality gap."""

    @abstractmethod
    def degrees_of_freedom(self, residual: Floats, theta: Floats) -> int:
        """How many kinks of the loss the fit lies on."""

    @abstractmethod
    def offsets(self, residual: Floats) -> Floats:
        """What each level adds to the fitted intercept."""

    def tame(self, residual: Floats) -> Floats:
        """Residuals with gross outliers pulled in, as far as that leaves the solution as it is."""
        return residual if max(residual.max(), -residual.min()) <= _OUTLIER else np.clip(residual, -_OUTLIER, _OUTLIER)

    def held_out(self, residual: Floats, rows: Indices, shares: Floats) -> float:
        """The pinball loss of `rows` that were not fitted, averaged over levels, and over rows by their `shares`."""
        levels = zip(self.taus, self.offsets(residual), strict=True)
        return float(np.mean([shares @ pinball(residual[rows] - offset, tau) for tau, offset in levels]))
