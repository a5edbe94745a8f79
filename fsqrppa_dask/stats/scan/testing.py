"""The tests of one block of features, on the worker that has read it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri_exp

from ..._types import Floats, Indices, Mask
from ...blocks import Block, ColumnBlock, GenotypeBlock
from ...engine.requests import ColumnRequest, in_order
from ...engine.worker import Handle, Worker
from . import saddlepoint
from .null import NullModel
from .saddlepoint import Atoms
from .shifting import Shifter
from .sums import Summer, Sums

_COLLINEAR, _FEATURE_BINS = 1e-9, 32
_HARDLY_EXPLAINED = 0.98
"""Calls that keep this share of their variance beside the covariates are taken to have three values still."""
_CLEAR_SHIFT, _CLEAR_CONTRAST = 2.5, 3.0
"""Beyond these z, a shift or a contrast gets a closer look."""
_SURE = np.log(1e-9)
"""A shift with a log p below this is not chance."""
_FEWEST_CARRIERS = 10
"""With fewer, a clear shift cannot be told from an effect that differs between the levels."""
_HIT, _DIFFERS = np.log(1e-5), np.log(0.01)
"""A feature with a log p below the first, and one of heterogeneity below the second, is tried on other scales."""
_OF_SHIFT, _OF_LEVELS, _OF_CONTRASTS = 0.5, 0.3, 0.2
"""Their shares in the test for any effect."""
_TRUSTED_Z = 6.0
"""Up to here, beta / se must not claim more than the test does. Beyond, a rank test is the more cautious."""


class Reason(IntEnum):
    TESTED, ALL_MISSING, CONSTANT, COLLINEAR_WITH_COVARIATES, INFINITE = range(5)


class Tests(NamedTuple):
    """A row per feature. Those with a column per level have one more at the end, for a shift of all levels."""

    reason: Floats
    n: Floats
    mean: Floats
    weighted_mean: Floats
    log_p_any: Floats
    log_p_differs: Floats
    flattest_scale: Floats
    """The number of a rescaling, or −1 for the scan's own scale."""
    log_p_flattest: Floats
    z: Floats
    log_p: Floats
    beta: Floats
    se: Floats

    @staticmethod
    def empty(n_features: int, n_levels: int) -> "Tests":
        return Tests(*np.empty((8, n_features)), *np.empty((4, n_levels + 1, n_features)).transpose(0, 2, 1))


@dataclass(eq=False)
class Test(ColumnRequest[Tests | None]):
    """Workers keep the `null`, so it is sent once. The reply is None if one of them needs it again."""

    handle: Handle
    null: NullModel | None
    is_pass = True

    def part(self, positions: Indices) -> "Test":
        return replace(self, columns=self.columns[positions])

    def run(self, worker: Worker) -> Tests | None:
        if self.null is not None:
            worker.cache[self.handle] = _Tester(self.null)
        tester = worker.cache.get(self.handle)
        return tester and self.merge(*worker.columns.visit(self.columns, lambda block, at, _: tester.test(block, at)))

    def merge(self, replies: Sequence[Tests | None], positions: Sequence[Indices]) -> Tests | None:
        whole = [reply for reply in replies if reply is not None]
        if len(whole) < len(replies):
            return None
        return Tests(*(in_order(parts, positions) for parts in zip(*whole, strict=True)))


class _Closer(NamedTuple):
    """What is left of each feature's scores once its `shift` is removed, and the fields of its `Noise`."""

    shift: Floats
    rest: Floats
    density: Floats
    variance: Floats
    is_too_rare: Floats


class _Tester:
    def __init__(self, null: NullModel) -> None:
        self._null, self._summer, self._shifter = null, Summer(null), Shifter(null)

    def test(self, whole: Block, slots: Indices) -> Tests:
        block = whole if isinstance(whole, ColumnBlock) and len(slots) == whole.n_cols else whole.take(slots)
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            sums = self._summer.sums(block)
            faults = [~np.isfinite(sums.squares + sums.mean), sums.n == 0, sums.squares == 0]
            faults.append(~(sums.information.sum(axis=1) > _COLLINEAR * sums.squares))
            kinds = [Reason.INFINITE, Reason.ALL_MISSING, Reason.CONSTANT, Reason.COLLINEAR_WITH_COVARIATES]
            reason = np.select(faults, kinds)
            sums.information[reason > 0] = sums.scores[reason > 0] = np.nan
            means = np.where(sums.n > 0, [sums.mean, sums.weighted_mean], np.nan)
            return Tests(reason, sums.n, *means, *self._statistics(block, sums))

    def _statistics(self, block: ColumnBlock, sums: Sums) -> tuple[Floats, ...]:
        null, k = self._null, self._null.n_levels
        features = self._atoms(block, sums)
        deviations, slopes = self._deviations(sums), sums.information @ null.slopes * sums.leverage[:, None]
        z = sums.scores @ null.mixes.T / deviations
        closer = self._look_closer(block, sums, z, deviations, slopes)
        z[:, k] /= np.sqrt(np.maximum(closer.variance, 1))
        log_p, shifted = saddlepoint.log_p(z, features, null.atoms), np.flatnonzero(closer.shift)
        of_contrasts = log_p[:, k + 1 :].copy()
        left = (closer.rest @ null.mixes.T / deviations)[shifted, k + 1 :]
        of_rest = saddlepoint.log_p(left, features.take(shifted), null.atoms.take(slice(k + 1, None)))
        may_be_chance = log_p[shifted, k : k + 1] > _SURE  # then its removal can make a contrast that was not there
        of_contrasts[shifted] = np.where(may_be_chance, np.maximum(of_contrasts[shifted], of_rest), of_rest)
        differs = saddlepoint.cauchy(of_contrasts) if of_contrasts.size else np.full(len(z), np.nan)
        differs[closer.is_too_rare > 0] = np.nan
        overall = self._any_effect(log_p)
        effects = self._effects(closer, deviations[:, : k + 1], slopes, z[:, : k + 1], log_p[:, : k + 1])
        flattest = self._flattest_scales(block, sums, differs, (overall < _HIT) & (differs < _DIFFERS))
        return overall, differs, *flattest, z[:, : k + 1], log_p[:, : k + 1], *effects

    def _deviations(self, sums: Sums) -> Floats:
        variances = np.broadcast_to(self._null.variances, (len(self._null.slopes), len(self._null.mixes)))
        return np.sqrt(sums.information @ variances * sums.excess[:, None])

    def _atoms(self, block: ColumnBlock, sums: Sums) -> Atoms:
        """Of g*, for the features with a z too far out for a normal curve. Their information is made exact too."""
        null, n_groups = self._null, len(self._null.variances)
        far = (np.abs(sums.scores @ null.mixes.T) > saddlepoint.NORMAL_UP_TO * self._deviations(sums)).any(axis=1)
        shape = block.n_cols, n_groups, _FEATURE_BINS
        atoms = Atoms(np.zeros(shape), np.zeros(shape), np.zeros(shape[:2]), np.zeros(block.n_cols))
        counted = far & (sums.information.sum(axis=1) > _HARDLY_EXPLAINED * sums.squares)
        counted &= isinstance(block, GenotypeBlock) and n_groups == 1
        atoms.values[counted, 0, :3], atoms.counts[counted, 0, :3], atoms.step[counted] = _counted(sums, counted)
        for cols, centred, adjusted in self._summer.dense(block, sums, np.flatnonzero(far & ~counted)):
            groups = null.strata * (n_groups > 1)
            found = saddlepoint.binned(adjusted, _FEATURE_BINS, groups)._replace(step=_steps(centred))
            for field, part in zip(atoms, found, strict=True):
                field[cols] = part
            if len(null.slopes) > 1:
                sums.information[cols] = self._summer.exact_information(adjusted)
        return atoms

    def _look_closer(self, block: ColumnBlock, sums: Sums, z: Floats, deviations: Floats, slopes: Floats) -> _Closer:
        null, k, count = self._null, self._null.n_levels, len(z)
        closer = _Closer(np.zeros(count), sums.scores.copy(), np.ones(count), np.ones(count), np.zeros(count))
        chosen = np.flatnonzero(
            (np.abs(z[:, k]) > _CLEAR_SHIFT) | (np.abs(z[:, k + 1 :]) > _CLEAR_CONTRAST).any(axis=1)
        )
        for cols, _, adjusted in self._summer.dense(block, sums, chosen):
            for j, g in zip(cols.tolist(), self._shifter.under_weights(adjusted), strict=True):
                if abs(z[j, k]) > _CLEAR_SHIFT and sums.scores[j].sum() * z[j, k] > 0:
                    closer.shift[j], closer.rest[j] = self._shifter.remove(g, sums.scores[j], slopes[j].sum())
                    closer.is_too_rare[j] = (g @ g) ** 2 < _FEWEST_CARRIERS * np.square(g * g).sum()
                if (np.abs(null.mixes[k + 1 :] @ closer.rest[j]) > _CLEAR_CONTRAST * deviations[j, k + 1 :]).any():
                    closer.density[j], closer.variance[j] = self._shifter.noise(g, closer.shift[j])
        return closer

    def _any_effect(self, log_p: Floats) -> Floats:
        k, n_contrasts = self._null.n_levels, log_p.shape[1] - self._null.n_levels - 1
        if k == 1:
            return log_p[:, 0]
        shares = np.repeat([_OF_LEVELS / k, _OF_SHIFT, _OF_CONTRASTS / max(n_contrasts, 1)], [k, 1, n_contrasts])
        varies = ~np.isnan(self._null.variances[0])
        return saddlepoint.cauchy(log_p[:, varies], shares[varies])

    def _effects(
        self, closer: _Closer, deviations: Floats, slopes: Floats, z: Floats, log_p: Floats
    ) -> tuple[Floats, Floats]:
        """One step of Newton's method from the shift, with its standard error."""
        null = self._null
        mixes = null.mixes[: null.n_levels + 1].T
        slopes = slopes @ mixes * closer.density[:, None]
        beta, se = closer.shift[:, None] + closer.rest @ mixes / slopes, deviations / slopes
        se[:, -1] *= np.sqrt(closer.variance)
        shown = np.maximum(np.minimum(np.abs(z), -ndtri_exp(log_p - np.log(2))), saddlepoint.NORMAL_UP_TO)
        shown *= np.maximum(shown / _TRUSTED_Z, 1) ** 2
        shown[log_p[:, -1] < _SURE, :-1] = np.inf  # a level's z has a bound, which a large shift reaches
        se = np.maximum(se, np.abs(beta) / shown)
        unit = np.where([*null.ranks.is_seen, True], null.ranks.deviation if null.working.is_binary else 1, np.nan)
        return beta / unit, se / unit

    def _flattest_scales(self, block: ColumnBlock, sums: Sums, differs: Floats, is_hit: Mask) -> Floats:
        found = np.where(is_hit, [np.full(len(differs), -1), differs], np.nan)
        chosen = np.flatnonzero(is_hit & bool(self._null.working.rescalings))
        for cols, _, adjusted in self._summer.dense(block, sums, chosen):
            for j, g in zip(cols.tolist(), self._shifter.under_weights(adjusted), strict=True):
                if (best := self._shifter.flattest_scale(g, sums.scores[j]))[1] > differs[j]:
                    found[:, j] = best
        return found


def _counted(sums: Sums, chosen: Mask) -> tuple[Floats, Floats, Floats]:
    """Three sums tell how many calls have 0, 1 and 2 copies."""
    n, mean, squares = sums.n[chosen], sums.mean[chosen], sums.squares[chosen]
    two = np.rint((squares + n * mean * (mean - 1)) / 2)
    one = np.rint(n * mean - 2 * two)
    return np.arange(3) - mean[:, None], np.column_stack([n - one - two, one, two]), np.where(one > 0, 1.0, 2.0)


def _steps(centred: Floats) -> Floats:
    """How far carriers lie from the others, for features that are nearly calls. Zero for any other."""
    distance = np.abs(centred - np.median(centred[:, :: centred.shape[1] // 1000 + 1], axis=1, keepdims=True))
    carriers = distance > distance.max(axis=1, keepdims=True) / 4
    theirs, count = (distance * carriers).sum(axis=1), carriers.sum(axis=1)
    others = (distance.sum(axis=1) - theirs) / np.maximum(distance.shape[1] - count, 1)
    return np.where(others < 0.1 * theirs / count, theirs / count, 0)
