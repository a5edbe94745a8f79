"""How far apart two levels lie, whose quantiles give a density."""

import numpy as np
from scipy.special import ndtri


def hall_sheather(tau: float, n: int) -> float:
    """Hall and Sheather's bandwidth on the scale of levels, halved until τ ± it lies within (0, 1)."""
    z = ndtri(tau)
    step = float(
        n ** (-1 / 3) * ndtri(0.975) ** (2 / 3) * (1.5 * np.exp(-(z**2)) / (2 * np.pi) / (2 * z**2 + 1)) ** (1 / 3)
    )
    while step >= min(tau, 1 - tau):
        step /= 2
    return step
