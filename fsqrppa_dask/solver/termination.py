"""When a round, a solve and a path stop, and the name of the reason."""

from collections.abc import Sequence
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from .._types import Floats, Mask


class Stop(StrEnum):
    """Why the work at one α ended."""

    CONVERGED = "converged"
    MAX_ITER = "max_iter"
    ROUNDING = "rounding"
    """The gap met `tol` over the candidates, and no other column is at fault, yet over all features it does not."""
    APPROXIMATE = "approximate"
    """A point of a shared path that was not selected, and therefore not certified."""


class Goal(NamedTuple):
    tol: float
    max_iter: int

    def is_met(self, gap: float) -> bool:
        """A gap of NaN is not."""
        return gap <= self.tol

    def goes_on(self, gap: float, iterations: int) -> bool:
        return not self.is_met(gap) and iterations < self.max_iter

    def reason(self, gap: float, iterations: int) -> Stop:
        return Stop.CONVERGED if self.is_met(gap) else Stop.MAX_ITER if iterations >= self.max_iter else Stop.ROUNDING


def has_stalled(gaps: Sequence[float]) -> bool:
    """Whether two stretches of a round's iteration have gained less than a tenth."""
    return len(gaps) > 2 and gaps[-1] > 0.9 * gaps[-3]


def has_outlived(objective: float, margin: float, goal: float) -> bool:
    """Whether a round's float32 arithmetic and its tightened bounds are too coarse by now.

    Each argument is a share of its value when the round began.
    """
    return margin < 0.7 or objective < 1 / 30 or goal < 1e-3


def best(scores: Sequence[float] | Floats) -> int:
    """The largest α with the lowest score, to within rounding."""
    values = np.asarray(scores)
    return int(np.argmax(values <= values.min() + 1e-11 * abs(values.min())))


def _points_past_best(scores: Sequence[float], noisy: Mask) -> int:
    """`noisy` marks the α at which features without effect enter. Only those count."""
    return int(np.count_nonzero(noisy[best(scores) + 1 : len(scores)]))


def hbic_has_turned(scores: Sequence[float], noisy: Mask, price: float) -> bool:
    """Beyond the largest size allowed, or three points past the best and worse by the price of ten features."""
    return scores[-1] == np.inf or (_points_past_best(scores, noisy) >= 3 and scores[-1] > min(scores) + 10 * price)


def loss_has_turned(losses: Sequence[float], noisy: Mask, n_rows: float, smooth: bool = False) -> bool:
    """Rising, and either seven points past the best, or four and worse by half the loss's relative sampling error.

    The curve of a `smooth` loss has no bumps, so five points do, or two and a fifth of that error.
    """
    (least, enough, share), past = (2, 5, 0.2) if smooth else (4, 7, 0.5), _points_past_best(losses, noisy)
    rising = past >= least and losses[-1] > losses[-2] > losses[-3]
    return rising and (past >= enough or losses[-1] > min(losses) * (1 + share / np.sqrt(n_rows)))
