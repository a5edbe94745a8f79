"""Penalties: the convex one that a single solve sees, and the family that a path runs through."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ._types import Floats, Indices, Mask


class Excess(NamedTuple):
    """How far θ is from satisfying the dual constraints of some columns."""

    factor: float = 1.0
    """θ times this satisfies those of the penalized columns."""
    conjugate: float = 0.0
    """The conjugate of their penalty at Xᵀθ as it is."""
    stray: bool = False
    """Whether θ is not orthogonal to a column without penalty."""

    def join(self, other: "Excess") -> "Excess":
        return Excess(min(self.factor, other.factor), self.conjugate + other.conjugate, self.stray or other.stray)

    @property
    def bounds(self) -> list[tuple[float, float]]:
        """Ways to a dual bound: a factor s ≤ 1 for θ, and the conjugate of the penalty at s Xᵀθ."""
        return [(0.0, 0.0)] if self.stray else [(self.factor, 0.0), (1.0, self.conjugate), (0.0, 0.0)]


@dataclass(frozen=True)
class Penalty:
    """Σ_j l1_j |β_j| + l2_j β_j² / 2, on the scale of the summed loss. Its methods are all that the solver asks."""

    l1: Floats
    l2: Floats

    @staticmethod
    def none(size: int) -> "Penalty":
        return Penalty(np.zeros(size), np.zeros(size))

    def take(self, index: Indices) -> "Penalty":
        return Penalty(self.l1[index], self.l2[index])

    @property
    def is_linear(self) -> bool:
        """Whether the fit is a linear program."""
        return not self.l2.any()

    @property
    def free(self) -> Mask:
        """Columns without any penalty, to which θ must be orthogonal."""
        return (self.l1 == 0) & (self.l2 == 0)

    def value(self, beta: Floats) -> float:
        return float(self.l1 @ np.abs(beta) + self.l2 @ beta**2 / 2)

    def slack(self, gradient: Floats) -> Floats:
        """How far each column is from entering the model, given Xᵀθ; negative for a violator."""
        return self.l1 - np.abs(gradient)

    def closure(self, chosen: Mask) -> Mask:
        """`chosen`, and the columns that cannot be worked on apart from them."""
        return chosen

    def factors(self, gradient: Floats, columns: Indices) -> Floats:
        """For each of `columns`, the largest s at which s Xᵀθ leaves it at zero. Their gradients are not zero."""
        return self.l1[columns] / np.abs(gradient[columns])

    def excess(self, gradient: Floats, over: Indices) -> Excess:
        """What the columns `over`, whose slack is negative beyond rounding, cost a dual bound."""
        if not len(over):
            return Excess()
        factors, smooth = self.factors(gradient, over), self.l2[over] > 0
        stray = (factors == 0) & ~smooth
        if not smooth.any() and not stray.any():
            return Excess(float(factors.min()), np.inf)
        beyond = np.abs(gradient[over[smooth]]) - self.l1[over[smooth]]
        conjugate = float(np.sum(beyond**2 / self.l2[over[smooth]]) / 2) if (smooth | stray).all() else np.inf
        return Excess(float(factors[~stray].min(initial=1.0)), conjugate, bool(stray.any()))

    def times(self, alpha: float) -> "Penalty":
        return Penalty(alpha * self.l1, self.l2 if self._has_no_ridge else alpha * self.l2)

    @cached_property
    def _has_no_ridge(self) -> bool:
        return not self.l2.any()

    def tightened(self, margin: float) -> Self:
        """The penalty whose solution satisfies this one's dual constraints with `margin` to spare."""
        return replace(self, l1=np.where(self.l2 > 0, self.l1, np.maximum(self.l1 - margin, 0)))

    def exposure(self, beta: Floats) -> float:
        """What tightening costs in the gap, per unit of margin."""
        return float(np.abs(beta) @ ((self.l1 > 0) & (self.l2 == 0)))

    def group_terms(self) -> tuple[Indices, Floats]:
        """Each column's group, and the weight of that group's norm; weight zero for a column on its own."""
        return np.zeros(len(self.l1), np.intp), np.zeros(len(self.l1))


@dataclass(frozen=True)
class GroupPenalty(Penalty):
    """Adds Σ_g radius_g ‖β_g‖₂. Columns on their own are in group 0, whose radius is zero."""

    group: Indices
    radius: Floats

    def take(self, index: Indices) -> "GroupPenalty":
        used, group = np.unique(np.append(self.group[index], 0), return_inverse=True)
        return GroupPenalty(self.l1[index], self.l2[index], group[:-1], self.radius[used])

    @property
    def is_linear(self) -> bool:
        return not self.radius.any()

    @property
    def free(self) -> Mask:
        return super().free & (self.radius[self.group] == 0)

    def value(self, beta: Floats) -> float:
        return super().value(beta) + float(self.radius @ np.sqrt(self._sums(beta**2)))

    def slack(self, gradient: Floats) -> Floats:
        alone, least = super().slack(gradient), np.full(len(self.radius), np.inf)
        np.minimum.at(least, self.group, alone)
        together = self.radius - np.sqrt(self._sums(np.minimum(alone, 0) ** 2)) + np.maximum(least, 0)
        return np.where(self.group > 0, together[self.group], alone)

    def closure(self, chosen: Mask) -> Mask:
        return chosen | ((self._sums(chosen.astype(float)) > 0)[self.group] & (self.group > 0))

    def factors(self, gradient: Floats, columns: Indices) -> Floats:
        """‖soft(s g_g, l1)‖ = radius_g is convex in s, so Newton's method descends to it from a bound above."""
        part, size = self.take(columns), np.abs(gradient[columns])
        norms = np.maximum(np.sqrt(part._sums(size**2)), 1e-300)
        s = (part.radius + np.sqrt(part._sums(part.l1**2))) / norms
        for _ in range(50):
            soft = np.maximum(s[part.group] * size - part.l1, 0)
            norm = np.sqrt(part._sums(soft**2))
            step = np.maximum(norm - part.radius, 0) * norm / np.maximum(part._sums(soft * size), 1e-300)
            s -= step
            if (step[1:] <= 1e-15 * s[1:]).all():
                break
        return np.where(part.group > 0, s[part.group], part.l1 / np.maximum(size, 1e-300))

    def tightened(self, margin: float) -> Self:
        return replace(super().tightened(margin), radius=np.maximum(self.radius - margin * self._root_size, 0))

    def times(self, alpha: float) -> "GroupPenalty":
        return GroupPenalty(alpha * self.l1, self.l2, self.group, alpha * self.radius)

    def exposure(self, beta: Floats) -> float:
        return super().exposure(beta) + float((self._root_size * (self.radius > 0)) @ np.sqrt(self._sums(beta**2)))

    def group_terms(self) -> tuple[Indices, Floats]:
        return self.group, self.radius[self.group]

    @cached_property
    def _root_size(self) -> Floats:
        return np.sqrt(self._sums(np.ones(len(self.group))))

    def _sums(self, values: Floats) -> Floats:
        return np.bincount(self.group, values, len(self.radius)).astype(float, copy=False)


@dataclass(frozen=True, eq=False)
class Weighting:
    """What the user says of each feature's penalty."""

    factor: Floats
    group: Indices | None = None
    """Numbers from 1 for groups of several penalized features, and 0 for the others."""

    @cached_property
    def group_norms(self) -> Floats:
        assert self.group is not None
        return np.sqrt(np.bincount(self.group, self.factor**2))

    def whole_groups(self, chosen: Mask) -> Mask:
        """Of all features: those `chosen`, and the rest of their groups."""
        if self.group is None:
            return chosen
        return chosen | (np.isin(self.group, self.group[chosen]) & (self.group > 0))


@dataclass(frozen=True)
class Family:
    """A penalty as the user states it, for any α."""

    name: str
    l1_ratio: float = 1.0
    a: float = 0.0
    lla_steps: int = 0
    """Reweighted fits after the first; 0 for a convex penalty."""

    @property
    def is_grouped(self) -> bool:
        return "group" in self.name

    @property
    def is_ridge(self) -> bool:
        return self.l1_ratio == 0 and not self.is_grouped

    @property
    def is_linear(self) -> bool:
        return self.l1_ratio == 1 and not self.is_grouped

    @property
    def is_dense(self) -> bool:
        """Whether it leaves many more coefficients nonzero than it has degrees of freedom."""
        return self.is_ridge or self.is_grouped

    def slope(self, alpha: float, size: Floats) -> Floats:
        """p′(|β|) / α of SCAD or MCP: the weights of the next step of the paper's Algorithm 2."""
        if self.name == "scad":
            return np.clip((self.a * alpha - size) / ((self.a - 1) * alpha), 0, 1)
        return np.maximum(1 - size / (self.a * alpha), 0)


class ScaledFamily(NamedTuple):
    """A family in the solver's units, where β_j × unit_j × `y_scale` is the coefficient that is penalized."""

    family: Family
    n_samples: int
    y_scale: float

    def at_one(self, weighting: Weighting, columns: Indices, unit: Floats) -> Penalty:
        """The penalty of some columns at α = 1. The usable columns of a group have one unit."""
        weight, ratio = self.n_samples * weighting.factor[columns] * unit, self.family.l1_ratio
        if not self.family.is_grouped:
            ridge = weight * (1 - ratio) * unit * self.y_scale if ratio < 1 else np.zeros(len(unit))
            return Penalty(weight * ratio, ridge)
        assert weighting.group is not None
        used, places = np.unique(np.append(weighting.group[columns], 0), return_inverse=True)
        group, group_unit = places[:-1], np.zeros(len(used))
        np.maximum.at(group_unit, group, unit * (group > 0))
        radius = self.n_samples * (1 - ratio) * group_unit * weighting.group_norms[used]
        return GroupPenalty(weight * np.where(group > 0, ratio, 1), np.zeros(len(unit)), group, radius)

    def linearised(self, alpha: float, support: Indices, coefficients: Floats) -> "Strength":
        """The local linear approximation of a concave penalty, around `coefficients` of β × unit."""
        if alpha == 0:
            return Strength(alpha)
        return Strength(alpha, support, self.family.slope(alpha, np.abs(coefficients) * self.y_scale))


class Strength(NamedTuple):
    """One member of a family, without a value for every feature: α, and other weights for some ℓ1 terms."""

    alpha: float
    reweighted: Indices = np.empty(0, np.intp)
    weights: Floats = np.empty(0)

    def applied_to(self, at_one: Penalty, columns: Indices) -> Penalty:
        """From the penalty of the ascending `columns` at α = 1."""
        penalty = at_one.times(self.alpha)
        if len(self.reweighted):
            places, found = find(self.reweighted, columns)
            penalty.l1[places] *= self.weights[found]
        return penalty


def find(wanted: Indices, ascending: Indices) -> tuple[Indices, Mask]:
    """The places in `ascending` of those of `wanted` that it has, and which those are."""
    places = np.searchsorted(ascending, wanted)
    found = places < len(ascending)
    found[found] = ascending[places[found]] == wanted[found]
    return places[found], found
