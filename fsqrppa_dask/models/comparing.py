"""Compare a new cohort's features with those of training, by feature and by person.

Each check yields findings: what differs, its likely cause, and the remedy. Another family or another ancestry has
other frequencies too, so no check asks whether they have changed. It asks whether a known fault explains them.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import bdtrc, fdtri, stdtrit

from .._runtime import log
from .._types import Array, Floats, Indices, Mask
from ..blocks.tally import Tally
from ..data.cohort import examples
from .profile import Profile, shares_of_calls

_MANY_PEOPLE = 20
_MOST_INDEPENDENT = 60
"""Linked variants repeat each other's evidence, so no more than these are counted."""
_CHANCE = 1e-6
_MORE_MISSING, _NOTABLE_SHARE = 0.3, 0.03
_AS_IN_TRAINING = "Code X as in training"


class Watched(NamedTuple):
    """What the model knows of the features that are compared."""

    ids: Array
    means: Floats
    variance: Floats
    share: Floats
    """Roughly, of the variance of the scores."""
    missing: Floats
    on_x: Mask
    palindromic: Mask
    flipped: Mask

    def take(self, at: Indices) -> "Watched":
        return Watched._make(field[at] for field in self)

    def personal_terms(self, bounds: tuple[float, float] | None) -> Floats:
        """For each feature, its coefficient in each of the `PersonalSums`."""
        off_middle = self.means - np.mean(bounds) if bounds else np.zeros(len(self.means))
        return np.column_stack([off_middle, self.missing < 1, off_middle**2])


class PersonalSums(NamedTuple):
    """Over the watched features in which each person has a value. The middle is the code of a heterozygote."""

    along_means: Floats
    """Σ (x − mean)(mean − middle)."""
    n_present: Floats
    lever: Floats
    """Σ (mean − middle)²."""


@dataclass(frozen=True)
class Comparison:
    """The new values are turned to the alleles that the model counts."""

    profile: Profile
    then: Watched
    new: Tally
    of_men: Tally
    people: pd.Series
    """Their names."""

    def findings(self, person: PersonalSums) -> list[str]:
        """One fault sets off the later checks too, so only the first of each kind speaks."""
        if not len(self.then.ids):
            return []
        lacking = [*islice(chain(self._missing_by_feature(), self._missing_by_person(person)), 1)]
        by_frequency = [self._recoded_means(), self._mirrored_features(), self._mirrored_people(person)]
        coding = chain(self._unknown_codes(), *([] if lacking else by_frequency), self._other_homozygotes())
        return [*lacking, *islice(chain(coding, self._other_units()), 1)]

    def _named(self, which: Mask) -> str:
        return f"{which.sum()} of {len(which)} features ({examples(self.then.ids[which])})"

    def _missing_by_feature(self) -> Iterator[str]:
        n, then, new = len(self.people), self.then.missing, self.new
        if n < _MANY_PEOPLE:
            return
        missing = n - new.n
        is_clear = bdtrc(missing - 1, n, np.minimum(then + 0.02, 1)) < _CHANCE
        if self.profile.bounds is not None:
            low, high = self.profile.bounds
            share = (self.then.means - low) / (high - low)
            absent = np.maximum((new.low > low) * (1 - share) ** 2, (new.high < high) * share**2)
            unfilled = (missing > 0) & (new.n > 0) & (absent * new.n > 5) & (missing > absent * n / 2) & (then < 1)
            if unfilled.mean() > 0.25 and (is_clear[unfilled].any() or self.profile.variance is None):
                yield (
                    f"{self._named(unfilled)} lack many calls, and have no homozygote of one allele. Genomes that were "
                    "called one by one and then merged have no call where they equal the reference. Call them "
                    "jointly, or set those calls to the reference."
                )
        worse = is_clear & (missing / n > then + _MORE_MISSING)
        if self.then.share[worse] @ (missing / n - then)[worse] > _NOTABLE_SHARE:
            yield (
                f"{self._named(worse)} lack {(missing / n)[worse].mean():.0%} of their values, and lacked at most "
                f"{then[worse].mean():.0%} in training. Those stand at the training means, which flattens the "
                "predictions. Impute them, or fit without these features (--exclude)."
            )

    def _missing_by_person(self, person: PersonalSums) -> Iterator[str]:
        counted = self.then.missing < 1
        if not (m := int(counted.sum())):
            return
        usual, missing = self.then.missing[counted].mean(), np.rint(m - person.n_present)
        chance = bdtrc(missing - 1, m, min(usual + 0.02, 1))
        is_clear = (chance < 1e-3 / len(missing)) | ((missing == m) & (len(missing) * usual**m < 1e-2))
        if not (worse := is_clear & (missing / m > usual + _MORE_MISSING)).any():
            return
        finding = (
            f"{worse.sum()} of {len(worse)} samples ({examples(self.people[worse])}) lack "
            f"{missing[worse].mean() / m:.0%} of the model's features, where training lacked at most {usual:.0%}. "
            "Their predictions are drawn to the mean. They may have been typed on another array, or merged "
            "without their reference calls. Impute their calls, or leave them out (--remove)."
        )
        if worse.mean() > _NOTABLE_SHARE or missing.max() > max(0.6 * m, 4):
            yield finding
        else:  # every large cohort has a few poor samples
            log.warning("%s", finding)

    def _unknown_codes(self) -> Iterator[str]:
        new = self.new
        if self.profile.bounds is None:
            return
        low, high = self.profile.bounds
        top = max(high, 2) if low == 0 else high  # rare variants need not have shown a homozygote
        below, above = new.low < low - 0.5, new.high > top + 0.5
        stray = (below & (low == 0)) | (new.low < low - 2) | (new.high > top + 2)
        if stray.any() or (below | above).mean() > 0.2:
            least, most = new.low.min(), new.high.max()
            remedy = f"{_AS_IN_TRAINING}, with NA or NaN for a missing call (--missing names a table's code for it)."
            yield (
                f"The values of {self._named(below | above)} run from {least:g} to {most:g}, and ran from {low:g} to "
                f"{high:g} in training. That is another coding or ploidy, or a code for a missing call"
                f"{', such as -1, which is missing only in int8' * bool(least == -1 < low)}. {remedy}"
            )

    def _groups(self) -> Iterator[tuple[str, Mask]]:
        """Sets of features that one fault tends to strike together, with its cause."""
        yield "X may count the other allele, or name the two in the wrong order.", self.new.n > 0
        yield "These are A/T and C/G variants, so X is probably on the other strand.", self.then.palindromic
        yield "X names their alleles in the other order, but its calls seem not to follow.", self.then.flipped

    def _explains(self, expected: Floats, which: Mask, least: float = 1.0) -> bool:
        """Whether the new means are far nearer to `expected` than to those of training, by the F test."""
        which = which & (self.new.n > 0)
        count = min(which.sum(), _MOST_INDEPENDENT)
        plain, recoded = (np.square(self.new.mean - means)[which].sum() for means in (self.then.means, expected))
        return bool(count > 1 and plain > (recoded + 1e-4 * count) * max(fdtri(count, count, 1 - 1e-3), least))

    def _recoded_means(self) -> Iterator[str]:
        bounds, means, new = self.profile.bounds, self.then.means, self.new
        everything = new.n > 0
        if bounds is None and self.profile.variance is None and new.are_whole and new.high.max() - new.low.min() == 2:
            bounds = (-1, 1) if means.min() < 0 else (0, 2)
        if bounds is None:
            return
        for cause, which in self._groups():
            if self._explains(sum(bounds) - means, which):
                yield (
                    f"The frequencies of {self._named(which)} are the mirror image of those in training. {cause} "
                    "Correct their alleles, so that each count is of the allele that is named."
                )
        recodings = {"1 more than": means + 1, "1 less than": means - 1} if new.n.sum() >= 5 * _MANY_PEOPLE else {}
        recodings |= {"twice": 2 * means, "half of": means / 2} if len(self.people) >= _MANY_PEOPLE else {}
        for relation, expected in recodings.items():
            if self._explains(expected, everything, least=8):
                yield f"The features' means are {relation} those of training, as in another coding. {_AS_IN_TRAINING}."
        if len(self.people) >= _MANY_PEOPLE:
            on_x = self.then.on_x
            if self._explains(0.75 * means, on_x, least=8) or self._explains(means / 0.75, on_x, least=8):
                yield (
                    f"The means of {self._named(on_x)} on X differ by a quarter from those of training, as when men "
                    "have 0 or 1 there in one cohort, and 0 or 2 in the other. Count them as in training."
                )

    def _mirrored_features(self) -> Iterator[str]:
        """Single features at their mirror image, in a cohort whose other frequencies are near those of training."""
        known = self.new.n >= _MANY_PEOPLE
        if self.profile.bounds is None or known.sum() < 3:
            return
        low, high = self.profile.bounds
        then, now = (
            np.arcsin(np.sqrt(np.clip((m - low) / (high - low), 0, 1))) for m in (self.then.means, self.new.mean)
        )
        distance, mirrored = np.abs(now - then), np.abs(now - (np.pi / 2 - then))
        sampling = np.sqrt(1 / (8 * np.maximum(self.new.n, 1)))
        drift = np.maximum(np.sqrt(np.mean(np.minimum(distance, mirrored)[known] ** 2)), sampling)
        bar = max(-stdtrit(min(known.sum() - 1, _MOST_INDEPENDENT), 1e-4 / known.sum()), 8)
        if (which := known & (distance > np.maximum(bar * drift, 0.3)) & (mirrored < 3 * drift)).any():
            yield (
                f"{self._named(which)} have the frequency that their other allele had in training, though the rest "
                "agree. Their alleles are probably exchanged, or on the other strand. Correct them, or leave them "
                "out (--exclude)."
            )

    def _other_homozygotes(self) -> Iterator[str]:
        new, then = self.new, self.profile.calls
        if self.profile.bounds is None or self.profile.bounds[0] != 0:
            return
        men = self.of_men.take(np.flatnonzero(self.then.on_x))
        before = _carriers_have(self.profile.calls_of_men) if self.profile.calls_of_men else 2
        now = _carriers_have(shares_of_calls(men)) if (men.ones + men.twos).sum() >= 3 else None
        if {before, now} == {1, 2}:
            yield (
                f"On X, men who carry an allele have {now} here, and had {before} in training. PLINK's files give "
                "them 2, and some other tools 1. Count them as in training."
            )
        if then is None or not new.are_whole or self.profile.bounds[1] > 2:
            return
        expected_twos = (new.n * new.mean * np.minimum(new.mean, self.then.means)).sum() / 4
        lost_twos = then[1] > then[0] / 20 and not new.twos.any() and expected_twos > _MANY_PEOPLE
        lost_ones = not then[0] and not new.twos.any() and new.ones.sum() >= 3
        gained_twos = not then[1] and not new.ones.any() and new.twos.sum() >= 3
        if lost_twos or lost_ones or gained_twos:
            yield (
                f"Carriers have only {2 if gained_twos else 1} here, and had {1 if gained_twos else 2} "
                f"{'too ' * bool(lost_twos and then[0])}in training. Unless these are hybrids, one cohort codes "
                f"homozygotes as 1, and the other as 2. {_AS_IN_TRAINING}."
            )

    def _other_units(self) -> Iterator[str]:
        if self.profile.variance is None or self.profile.bounds is not None or len(self.people) < _MANY_PEOPLE:
            return
        new, then = self.new, np.sqrt(self.then.variance)
        now = np.sqrt(new.variance)
        shifted = np.abs(new.mean - self.then.means) > 3 * np.maximum(then, now)
        rescaled = (now > 4 * then) | ((now < then / 8) & (new.whole < new.n / 2))
        if (which := (shifted | rescaled) & (new.n >= _MANY_PEOPLE)).mean() > 0.25:
            yield (
                f"The means or deviations of {self._named(which)} are far from those of training. Their units, "
                "transformation or order may differ. Give them as in training."
            )

    def _mirrored_people(self, person: PersonalSums) -> Iterator[str]:
        """In any population a person's calls rise with the training means, with a slope near 1. Mirrored, it is −1."""
        with np.errstate(invalid="ignore", divide="ignore"):
            slope = 1 + person.along_means / person.lever
        if self.profile.bounds is None:
            return
        half = np.ptp(self.profile.bounds) / 2
        is_clear = (1 - slope) * np.sqrt(np.minimum(person.lever / half**2, _MOST_INDEPENDENT / 4)) > 6
        if (which := is_clear & (slope < -0.5)).mean() > _NOTABLE_SHARE:  # a cross can have a few such lines
            yield (
                f"{which.sum()} of {len(which)} samples ({examples(self.people[which])}) carry the alleles that were "
                "rare in training, and not the common ones. They may come from a file that counts the other allele. "
                "Merge the files by allele, or leave these samples out (--remove)."
            )


def _carriers_have(shares: tuple[float, float] | None) -> int | None:
    """1 or 2, if nearly all have the same."""
    ones, twos = shares or (0, 0)
    return 1 if ones > 20 * twos else 2 if twos > 5 * ones else None
