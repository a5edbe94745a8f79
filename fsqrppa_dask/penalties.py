"""Penalties: the convex one that a single solve sees, and the family that a path runs through."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ._types import Floats, Indices, Mask


@dataclass(frozen=True)
class Penalty:
    """Σ_j l1_j |β_j| + l2_j β_j² / 2, on the scale of the summed loss."""

    l1: Floats
    l2: Floats

    def take(self, index: Indices) -> Self:
        return type(self)(self.l1[index], self.l2[index])

    @property
    def is_linear(self) -> bool:
        """Whether the fit is a linear program."""
        return not self.l2.any()

    def value(self, beta: Floats) -> float:
        return float(self.l1 @ np.abs(beta) + self.l2 @ beta**2 / 2)

    def slack(self, gradient: Floats) -> Floats:
        """How far each column is from entering the model, given Xᵀθ; negative for a violator."""
        return self.l1 - np.abs(gradient)

    def dual_costs(self, gradient: Floats, rounding: float) -> list[tuple[float, float]]:
        """Ways to a dual bound: a factor s ≤ 1 for θ, and the conjugate of the penalty at s Xᵀθ.

        Excesses of at most `rounding` are rounding error in Xᵀθ.
        """
        over = np.flatnonzero(self.slack(gradient) < -rounding)
        size, l1, l2 = np.abs(gradient[over]), self.l1[over], self.l2[over]
        factors, smooth = l1 / size, l2 > 0
        ways = [(float(factors.min(initial=1.0)), 0.0)]
        if smooth.any():
            s = float(factors[~smooth].min(initial=1.0))
            ways.append((s, float(np.sum(np.maximum(s * size - l1, 0)[smooth] ** 2 / l2[smooth]) / 2)))
        return ways

    def tightened(self, margin: float) -> Self:
        """The penalty whose solution satisfies this one's dual constraints with `margin` to spare."""
        return type(self)(np.where(self.l2 > 0, self.l1, np.maximum(self.l1 - margin, 0)), self.l2)

    @property
    def free(self) -> Mask:
        """Columns without any penalty, to which θ must be orthogonal."""
        return (self.l1 == 0) & (self.l2 == 0)  # type: ignore[no-any-return]


@dataclass(frozen=True)
class Family:
    """A penalty as the user states it, for any α."""

    name: str
    l1_ratio: float
    a: float
    lla_steps: int
    """Reweighted fits after the first; 0 for a convex penalty."""
    factor: Floats

    def slope(self, alpha: float, size: Floats) -> Floats:
        """p′(|β|) / α of SCAD or MCP: the weights of the next step of the paper's Algorithm 2."""
        if self.name == "scad":
            return np.clip((self.a * alpha - size) / ((self.a - 1) * alpha), 0, 1)
        return np.maximum(1 - size / (self.a * alpha), 0)


class ScaledFamily:
    """A family in the solver's units, where β_j × `unit`_j × `y_scale` is the coefficient that is penalized."""

    def __init__(self, family: Family, unit: Floats, n_samples: int, y_scale: float) -> None:
        self.family, self._size = family, unit * y_scale
        self.l1 = n_samples * family.factor * family.l1_ratio * unit
        self.l2 = n_samples * family.factor * (1 - family.l1_ratio) * unit * self._size

    def at(self, alpha: float) -> Penalty:
        return Penalty(alpha * self.l1, alpha * self.l2)

    def linearised(self, alpha: float, support: Indices, beta: Floats) -> Penalty:
        """The local linear approximation of a concave penalty around `beta`."""
        penalty = self.at(alpha)
        if alpha > 0:
            penalty.l1[support] *= self.family.slope(alpha, np.abs(beta) * self._size[support])
        return penalty
