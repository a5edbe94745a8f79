"""Published scores in a fit: their values, and whether they seem to have been trained on these people."""

import zlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._runtime import warn
from .._types import Floats, Indices
from ..fitting.learners import Linear
from ..fitting.trait_fit import TraitFit
from ..models.published import Placed, Sum
from ..solver.scheduling import Steps, ask, together

_STRETCHES, _FEWEST_IN_A_STRETCH = 20, 5
_CLEAR_Z, _LEAST_SHARE, _MOST_SCATTER = 4.0, 0.5, 1.4
"""See `_is_overfitted`. Assortative mating gives a share of up to 0.3."""


class Known(NamedTuple):
    """Scores that are the same for every split."""

    names: list[str]
    parts: list[Linear]

    @property
    def variant(self) -> str:
        """What tells the fits beside them from others, in a checkpoint."""
        checksum = 0
        for part in self.parts:
            checksum = zlib.crc32(part.support.tobytes() + part.coef.tobytes(), checksum)
        return f" beside scores {checksum:08x}" * bool(self.parts)


def known_scores(fit: TraitFit, files: Sequence[Placed]) -> Steps[Known]:
    """A variant that does not vary in training is left out, since its mean there says nothing of other people."""

    def of_file(file: Placed) -> Steps[list[Linear]]:
        varies = (yield from fit.design(0).learn(file.columns)).scale > 0
        columns, weights, nothing = (
            file.columns[varies],
            file.weights[varies],
            np.zeros(fit.trait.covariates.shape[1] + 1),
        )
        each = zip(weights.T, (yield from _sums(fit, columns, weights)), strict=True)
        return [Linear(columns[own != 0], own[own != 0], nothing, values) for own, values in each]

    found = yield from together([of_file(file) for file in files])
    return Known([name for file in files for name in file.names], [part for parts in found for part in parts])


def _sums(fit: TraitFit, columns: Indices, weights: Floats) -> Steps[Floats]:
    if not len(columns):
        return np.zeros((weights.shape[1], len(fit.trait.y)))
    return np.asarray((yield from ask(Sum(columns, weights)))[:, fit.study.rows.searchsorted(fit.trait.rows)])


def review_overlap(fit: TraitFit, y: Floats, name: str, score: Linear) -> Steps[None]:
    if (size := len(score.support)) < _STRETCHES * _FEWEST_IN_A_STRETCH:
        return
    weights = score.coef[:, None] * (np.arange(size)[:, None] * _STRETCHES // size == np.arange(_STRETCHES))
    vectors = np.vstack(
        [np.clip(y, *np.quantile(y, [0.005, 0.995])), (yield from _sums(fit, score.support, weights))]
    ).T
    vectors, covariates = (own - own.mean(axis=0) for own in (vectors, fit.trait.covariates))
    if _is_overfitted(vectors - covariates @ np.linalg.lstsq(covariates, vectors)[0]):
        warn(
            f"The score {name!r} seems to have been trained on some of these same people: its parts from distant "
            "stretches of the genome agree with each other as far as they agree with the trait. It would then get too "
            "much weight, and intervals would be too narrow for new people. Remove those people, or that score."
        )


def _is_overfitted(vectors: Floats) -> bool:
    """From the trait and a score's parts. Honest parts are unrelated. Those that have seen the trait each hold a copy
    of it, so two of them correlate by a share of the product of their correlations with it. Relatives and ancestry
    make them correlate too, but with a scatter far beyond chance, and then nothing can be told."""
    with np.errstate(invalid="ignore", divide="ignore"):
        r, (a, b), n = (
            np.nan_to_num(np.atleast_2d(np.corrcoef(vectors.T))),
            np.triu_indices(_STRETCHES, 2),
            len(vectors),
        )
    seen, through_y = r[a + 1, b + 1], r[0, a + 1] * r[0, b + 1]
    share = seen @ through_y / max(through_y @ through_y, 1e-300)
    is_clear = share > _LEAST_SHARE and share * np.sqrt(n * (through_y @ through_y)) > _CLEAR_Z
    return bool(is_clear and np.sqrt(n * np.mean((seen - share * through_y) ** 2)) < _MOST_SCATTER)
