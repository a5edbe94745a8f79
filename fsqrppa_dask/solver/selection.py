"""Scores for choosing α. Lower is better."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

import numpy as np

from .._types import Floats, Mask
from .polygenic import Outlook, diffuse_worth
from .problem import Point, Problem, effective_size
from .termination import hbic_has_turned, loss_has_turned


class Criterion(ABC):
    has_outlook = False

    @abstractmethod
    def score(self, alpha: float, point: Point) -> float: ...

    def has_turned(self, scores: Sequence[float], noisy: Mask) -> bool:
        """Whether the best is behind us. `noisy` marks the α at which features without effect enter."""
        return False

    def outlook(self, first: Point, last: Point, sums: Floats) -> Outlook | None:
        """For the plain convex fit at an α, with its `stretch_sums`, and the model made from it."""
        return None


class Hbic(Criterion):
    """log(Σ loss) + size × log(log n) log(p) / n, of Peng and Wang.

    It falls without bound as a model interpolates, so where that can happen it is infinite above n / log n.
    With `count_rows` the size is the number of rows fitted exactly: the degrees of freedom under a penalty
    that leaves many coefficients nonzero but shrunk (a ridge, or groups).
    """

    has_outlook = True

    def __init__(self, problem: Problem, count_rows: bool, refits: bool) -> None:
        self._problem, self._count_rows, self._refits = problem, count_rows, refits
        self._n, p = max(problem.sample.n_effective, 3), problem.design.n_features
        self._price = np.log(np.log(self._n)) * np.log(p) / self._n
        self._cap = self._n / np.log(self._n) if p > self._n / 2 else np.inf

    def score(self, alpha: float, point: Point) -> float:
        size = self._size(point, self._count_rows and not self._refits)
        return self._log_loss(point) + size * self._price if size <= self._cap else np.inf

    def outlook(self, first: Point, last: Point, sums: Floats) -> Outlook:
        price = self._problem.loss.optimism

        def on_new_rows(point: Point, count_rows: bool) -> float:
            size = self._size(point, count_rows)
            return self._log_loss(point) + price * size / max(self._n - 2 * size, 1)

        diffuse = diffuse_worth(sums, float(np.linalg.norm(first.theta))) * price / self._n if len(sums) else None
        convex = on_new_rows(first, self._count_rows)
        final = convex if last is first else on_new_rows(last, self._count_rows and not self._refits)
        return Outlook(convex, final, diffuse)

    def _size(self, point: Point, count_rows: bool) -> int:
        size = int(np.count_nonzero(point.beta))
        if count_rows:
            size = min(
                size, max(self._problem.loss.degrees_of_freedom(point.residual, point.theta) - len(point.gamma), 0)
            )
        return size

    def _log_loss(self, point: Point) -> float:
        problem, sample = self._problem, self._problem.sample
        return float(
            np.log(max(problem.loss.value(point.residual), problem.negligible) * sample.y_scale * self._n / sample.n)
        )

    def has_turned(self, scores: Sequence[float], noisy: Mask) -> bool:
        return hbic_has_turned(scores, noisy, self._price)


class HeldOutLoss(Criterion):
    """The mean pinball loss under `weights`, which are zero on training rows."""

    def __init__(self, problem: Problem, weights: Floats) -> None:
        self._problem, self._rows = problem, np.flatnonzero(weights)
        self._weights = weights[self._rows] / weights.sum()

    def score(self, alpha: float, point: Point) -> float:
        problem = self._problem
        return problem.loss.held_out(point.residual, self._rows, self._weights) * problem.sample.y_scale

    def has_turned(self, scores: Sequence[float], noisy: Mask) -> bool:
        return loss_has_turned(scores, noisy, effective_size(self._weights), self._problem.loss.is_smooth)


class CrossValidation:
    """The folds of one level. Their paths run side by side and stop together, on their pooled loss."""

    def __init__(self, problems: Sequence[Problem], held_out_weights: Floats, noisy: Mask) -> None:
        self._shares, self._noisy = held_out_weights.sum(axis=1) / held_out_weights.sum(), noisy
        self.latest: list[Sequence[float]] = [[] for _ in problems]
        self.folds = [_Fold(self, k, problem, held_out_weights[k]) for k, problem in enumerate(problems)]
        self._smooth = problems[0].loss.is_smooth
        self._n_rows = effective_size(held_out_weights.sum(axis=0))

    def pooled(self, losses: Sequence[Sequence[float]], stop_early: bool) -> tuple[list[float], bool]:
        """The pooled loss as far as every fold has come, or up to where it turns; and whether it has."""
        length = min(map(len, losses))
        pooled = (self._shares @ [fold[:length] for fold in losses]).tolist()
        for end in range(1, length + 1 if stop_early else 0):
            if loss_has_turned(pooled[:end], self._noisy, self._n_rows, self._smooth):
                return pooled[:end], True
        return pooled, False


class _Fold(HeldOutLoss):
    def __init__(self, whole: CrossValidation, number: int, problem: Problem, weights: Floats) -> None:
        super().__init__(problem, weights)
        self._whole, self._number = whole, number

    def has_turned(self, scores: Sequence[float], noisy: Mask) -> bool:
        latest = self._whole.latest
        latest[self._number] = [*scores, *latest[self._number][len(scores) :]]
        pooled, turned = self._whole.pooled(latest, stop_early=True)
        return turned and len(scores) >= len(pooled)


class KnownScores(Criterion):
    """Scores that are known beforehand, by α."""

    def __init__(self, scores: Mapping[float, float]) -> None:
        self._scores = list(scores.items())

    def score(self, alpha: float, point: Point) -> float:
        return min(self._scores, key=lambda item: abs(item[0] - alpha))[1]
