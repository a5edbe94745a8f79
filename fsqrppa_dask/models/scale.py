"""The working scale of a distribution: a rising map from what the scores predict to the trait's own units."""

from typing import NamedTuple

import numpy as np

from .._types import Floats, Indices, Mask

SCALES = ("identity", "log", "rank")
FAR = 1e8
"""It stands in for an open end of a standardized interval."""


class Bounds(NamedTuple):
    """For each row, between what its working value lies. They are equal where it is known."""

    low: Floats
    high: Floats

    @property
    def is_exact(self) -> Mask:
        return self.low == self.high

    @property
    def middle(self) -> Floats:
        """Or the one end that is finite."""
        low, high = np.where(np.isinf(self.low), self.high, self.low), np.where(np.isinf(self.high), *self)
        return np.where(np.isinf(low), 0, low) / 2 + np.where(np.isinf(high), 0, high) / 2

    def take(self, rows: Indices | Mask) -> "Bounds":
        return Bounds(self.low[rows], self.high[rows])

    def standardized(self, centre: Floats | float, unit: Floats | float = 1.0) -> "Bounds":
        return Bounds((self.low - centre) / unit, (self.high - centre) / unit)

    def opened(self, censored: Floats | None) -> "Bounds":
        """`censored` is 1 where the value is only a lower limit, and −1 where it is an upper one.

        A limit beyond a bound of the scale says nothing.
        """
        if censored is None:
            return self
        low = np.where((censored < 0) | ((censored > 0) & np.isinf(self.low)), -np.inf, self.low)
        return Bounds(low, np.where((censored > 0) | ((censored < 0) & np.isinf(self.high)), np.inf, self.high))


class Scale(NamedTuple):
    """A map with knots is linear between them. A flat stretch is an atom, and a flat end a bound."""

    name: str = "identity"
    working: Floats = np.empty(0)
    values: Floats = np.empty(0)

    @property
    def is_plain(self) -> bool:
        return self.name == "identity" and not len(self.working)

    def to_units(self, working: Floats) -> Floats:
        if not len(self.working):
            with np.errstate(over="ignore"):
                return np.exp(working) if self.name == "log" else working
        is_beyond = np.isinf(working) & ~np.where(working < 0, *self.is_closed())
        return np.where(is_beyond, working, np.interp(working, self.working, self.values))

    def bounds(self, y: Floats) -> Bounds:
        """The working values that stand for y. Past a bound they are infinite."""
        if not len(self.working):
            with np.errstate(divide="ignore"):
                working = np.log(np.maximum(y, 0)) if self.name == "log" else y
            return Bounds(working, working)
        (has_floor, has_ceiling), (first, last) = self.is_closed(), self.values[[0, -1]]
        low, high = self._reach(y, self.values.searchsorted(y)), self._reach(y, self.values.searchsorted(y, "right"))
        low = np.where(has_floor & (y <= first), -np.inf, np.where(has_ceiling & (y > last), np.inf, low))
        return Bounds(
            low, np.where(has_floor & (y < first), -np.inf, np.where(has_ceiling & (y >= last), np.inf, high))
        )

    def is_closed(self) -> tuple[bool, bool]:
        """Whether a map with knots has a floor, and a ceiling."""
        return self.values[0] == self.values[1], self.values[-2] == self.values[-1]

    def _reach(self, y: Floats, passed: Indices) -> Floats:
        """Where the map reaches y, after that many knots."""
        k = np.clip(passed, 1, len(self.values) - 1)
        start, rise = self.values[k - 1], self.values[k] - self.values[k - 1]
        share = np.divide(y - start, rise, out=np.array(passed > k, float), where=rise > 0).clip(0, 1)
        return self.working[k - 1] * (1 - share) + self.working[k] * share


IDENTITY, LOG = Scale(), Scale("log")


def check_domain(name: str, y: Floats) -> None:
    if name == "log" and (count := np.count_nonzero(y <= 0)):
        raise ValueError(
            f"scale='log' needs positive values, but {count} are not, down to {y.min():g}. Use scale='rank'."
        )
