"""Families of noise, for weighing scores by a likelihood: Student's for known values, and another for intervals."""

from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import digamma, gammaln, log_ndtr

from .._types import Floats
from ..models.scale import FAR, Bounds


class Slopes(NamedTuple):
    """The log likelihood of standardized rows, and its derivatives by their centre, log scale and shape."""

    value: Floats
    by_centre: Floats
    by_log_scale: Floats
    by_shape: Floats


class Noise(Protocol):
    usual: tuple[float, ...]
    """The shape's parameters. They are the centre of a prior whose deviation is 1."""
    limits: tuple[tuple[float, float], ...]

    def slopes(self, z: Bounds, shape: Floats) -> Slopes: ...


class Student(Noise):
    """Its shape is log ν."""

    usual, limits = (2.0,), ((0.5, 5.0),)

    def slopes(self, z: Bounds, shape: Floats) -> Slopes:
        x, nu = z.low, np.exp(shape[0])
        tail, pull = np.log1p(x * x / nu), (nu + 1) * x / (nu + x * x)
        constant = gammaln((nu + 1) / 2) - gammaln(nu / 2) - shape[0] / 2
        by_nu = (nu * (digamma((nu + 1) / 2) - digamma(nu / 2) - tail) + pull * x - 1) / 2
        return Slopes(constant - (nu + 1) / 2 * tail, pull, pull * x - 1, by_nu[None])


class SinhArcsinh(Noise):
    """sinh(δ (arcsinh z − ε)) is standard normal (Jones and Pewsey). Its shape is log δ and ε: tails and skewness."""

    usual, limits = (0.0, 0.0), ((-1.5, 1.0), (-2.5, 2.5))

    @staticmethod
    def to_normal(z: Floats, shape: Floats) -> Floats:
        return np.sinh(np.exp(shape[0]) * (np.arcsinh(z) - shape[1]))

    @staticmethod
    def from_normal(normal: Floats, shape: Floats) -> Floats:
        return np.sinh(np.arcsinh(normal) / np.exp(shape[0]) + shape[1])

    def slopes(self, z: Bounds, shape: Floats) -> Slopes:
        x, delta, exact = np.clip(z, -FAR, FAR), np.exp(shape[0]), z.is_exact
        angle, root = delta * (np.arcsinh(x) - shape[1]), np.sqrt(1 + x * x)
        normal = np.sinh(angle)
        cosh = np.sqrt(1 + normal * normal)
        value, by_normal = normal_likelihood(Bounds(*normal))
        by_angle = by_normal * cosh
        by_angle[0] += exact * normal[0] / cosh[0]
        by_z = by_angle * delta / root
        by_z[0] -= exact * x[0] / root[0] ** 2
        by_shape = np.array([(by_angle * angle).sum(axis=0) + exact, -delta * by_angle.sum(axis=0)])
        value += exact * np.log(delta * cosh[0] / root[0])
        return Slopes(value, -by_z.sum(axis=0), -(by_z * x).sum(axis=0) - exact, by_shape)


def normal_likelihood(z: Bounds) -> tuple[Floats, Floats]:
    """The log density or mass of finite bounds under the standard normal, and its derivatives by their two ends."""
    value, slopes = -(z.low**2) / 2, np.array([-z.low, np.zeros(len(z.low))])
    low, high = ends = np.array(z.take(wide := ~z.is_exact))
    near, far = log_ndtr(np.minimum(high, -low)), log_ndtr(np.minimum(low, -high))  # mirrored into the lower tail
    value[wide] = mass = near + np.log(-np.expm1(np.minimum(far - near, -1e-12)))
    slopes[:, wide] = np.exp(np.minimum(-(ends**2) / 2 - mass, 50)) / np.sqrt(2 * np.pi) * [[-1], [1]]
    return value, slopes
