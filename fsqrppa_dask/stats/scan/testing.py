"""The tests of one block of features for one trait, on the worker that has read it."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri_exp

from ..._types import Floats, Indices, Mask
from ...blocks import DosageBlock, GenotypeBlock
from ...solver.standardizing import Rows
from . import atoms, saddlepoint
from .null import NullModel
from .saddlepoint import Atoms
from .shifting import Shifter
from .sums import Seen, Summer, Sums

_COLLINEAR = 1e-9
_HARDLY_EXPLAINED = 0.98
"""Calls that keep this share of their variance beside the covariates are taken to have three values still."""
_CLEAR_SHIFT, _CLEAR_CONTRAST = 2.5, 3.0
"""Beyond these z, a shift or a contrast gets a closer look."""
_SLIGHT, _ALWAYS_CLEAR = 0.1, 4.5
"""With less z than the first for the root of each carrier, an effect is so small that the scores move in proportion.
Beyond the second z, even what they miss would show."""
_PLENTY, _NORMAL_IF_PLENTY = 2000, 3.0
"""With so many carriers, the p of a z up to the second is within a few per cent of that of a normal curve."""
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


REASONS = ["", *(reason.name.lower().replace("_", " ") for reason in list(Reason)[1:])]


class Tests(NamedTuple):
    """A row per feature. Those with a column per level have one more at the end, for a shift of all levels."""

    reason: Floats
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


class _Closer(NamedTuple):
    """What is left of each feature's scores once its `shift` is removed, and the fields of its `Noise`."""

    shift: Floats
    rest: Floats
    density: Floats
    variance: Floats
    is_too_rare: Floats


class Tester:
    def __init__(self, null: NullModel, rows: Rows) -> None:
        self._null, self._rows, self._summer, self._shifter = null, rows, Summer(null, rows), Shifter(null)
        self.multiplier = self._summer.multiplier

    def test(self, seen: Seen, wanted: Mask) -> Tests:
        """The features that are not `wanted` get no numbers."""
        sums = self._summer.sums(seen)
        faults = [~np.isfinite(sums.squares + sums.mean), sums.n == 0, sums.squares == 0]
        faults.append(~(sums.information.sum(axis=1) > _COLLINEAR * sums.squares))
        kinds = [Reason.INFINITE, Reason.ALL_MISSING, Reason.CONSTANT, Reason.COLLINEAR_WITH_COVARIATES]
        reason = np.select(faults, kinds)
        untested = (reason > 0) | ~wanted
        sums.information[untested] = sums.scores[untested] = np.nan
        return Tests(reason, np.where(sums.n > 0, sums.weighted_mean, np.nan), *self._statistics(seen, sums))

    def _statistics(self, seen: Seen, sums: Sums) -> tuple[Floats, ...]:
        null, k = self._null, self._null.n_levels
        features = self._atoms(seen, sums)
        deviations, slopes = self._deviations(sums), sums.information @ null.slopes * sums.leverage[:, None]
        z = sums.scores @ null.mixes.T / deviations
        closer = self._look_closer(seen, sums, z, deviations, slopes)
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
        flattest = self._flattest_scales(seen, sums, differs, (overall < _HIT) & (differs < _DIFFERS))
        return overall, differs, *flattest, z[:, : k + 1], log_p[:, : k + 1], *effects

    def _deviations(self, sums: Sums) -> Floats:
        variances = np.broadcast_to(self._null.variances, (len(self._null.slopes), len(self._null.mixes)))
        return np.sqrt(sums.information @ variances * sums.excess[:, None])

    def _carriers(self, seen: Seen, sums: Sums) -> Floats:
        """About their number, where that is known, and else zero."""
        are_counted = isinstance(seen.block, GenotypeBlock | DosageBlock) and self._null.weighted_basis is None
        return np.asarray(sums.information.sum(axis=1) * are_counted)

    def _atoms(self, seen: Seen, sums: Sums) -> Atoms:
        """Of g*, for the features with a z too far out for a normal curve. Their information is made exact too."""
        null, block, n_groups = self._null, seen.block, len(self._null.variances)
        is_plentiful = self._carriers(seen, sums) > _PLENTY
        bound = np.where(is_plentiful, _NORMAL_IF_PLENTY, saddlepoint.NORMAL_UP_TO)[:, None]
        far = (np.abs(sums.scores @ null.mixes.T) > bound * self._deviations(sums)).any(axis=1)
        counted = (sums.information.sum(axis=1) > _HARDLY_EXPLAINED * sums.squares) | is_plentiful
        counted &= far & (isinstance(block, GenotypeBlock | DosageBlock) and n_groups == 1)
        found: list[tuple[Indices, Atoms]] = []
        if len(cols := np.flatnonzero(counted)) and isinstance(block, DosageBlock):
            found.append((cols, atoms.of_dosages(block.count_codes(cols, self._rows.places))))
        elif len(cols):
            found.append((cols, atoms.of_calls(sums.n[cols], sums.mean[cols], sums.squares[cols])))
        for cols, centred, adjusted in self._summer.dense(seen, sums, np.flatnonzero(far & ~counted)):
            found.append((cols, atoms.of_values(centred, adjusted, null.strata * (n_groups > 1))))
            if len(null.slopes) > 1:
                sums.information[cols] = self._summer.exact_information(adjusted)
        return atoms.gathered(found, block.n_cols, n_groups)

    def _look_closer(self, seen: Seen, sums: Sums, z: Floats, deviations: Floats, slopes: Floats) -> _Closer:
        null, k, count = self._null, self._null.n_levels, len(z)
        closer = _Closer(np.zeros(count), sums.scores.copy(), np.ones(count), np.ones(count), np.zeros(count))
        is_clear = (np.abs(z[:, k]) > _CLEAR_SHIFT) | (np.abs(z[:, k + 1 :]) > _CLEAR_CONTRAST).any(axis=1)
        slight = np.minimum(_SLIGHT * np.sqrt(self._carriers(seen, sums)), _ALWAYS_CLEAR)
        is_slight = (np.abs(z[:, k:]) < slight[:, None]).all(axis=1)
        chosen = np.flatnonzero(is_clear & ~is_slight)
        for cols, _, adjusted in self._summer.dense(seen, sums, chosen):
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
        shown = np.abs(z)
        far = shown > saddlepoint.NORMAL_UP_TO
        shown[far] = np.minimum(shown[far], -ndtri_exp(log_p[far] - np.log(2)))
        shown = np.maximum(shown, saddlepoint.NORMAL_UP_TO)
        shown *= np.maximum(shown / _TRUSTED_Z, 1) ** 2
        shown[log_p[:, -1] < _SURE, :-1] = np.inf  # a level's z has a bound, which a large shift reaches
        se = np.maximum(se, np.abs(beta) / shown)
        unit = np.where([*null.ranks.is_seen, True], null.ranks.deviation if null.working.is_binary else 1, np.nan)
        return beta / unit, se / unit

    def _flattest_scales(self, seen: Seen, sums: Sums, differs: Floats, is_hit: Mask) -> Floats:
        found = np.where(is_hit, [np.full(len(differs), -1), differs], np.nan)
        chosen = np.flatnonzero(is_hit & bool(self._null.working.rescalings))
        for cols, _, adjusted in self._summer.dense(seen, sums, chosen):
            for j, g in zip(cols.tolist(), self._shifter.under_weights(adjusted), strict=True):
                if (best := self._shifter.flattest_scale(g, sums.scores[j]))[1] > differs[j]:
                    found[:, j] = best
        return found
