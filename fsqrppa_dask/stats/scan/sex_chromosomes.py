"""As in PLINK, variants on X and Y are tested given sex, and their frequencies count a man once."""

import numpy as np

from ..._runtime import log, warn
from ..._types import Floats, Indices
from ...data.chromosomes import lies_on
from ...data.cohort import Cohort
from ...data.frequencies import count, frequencies
from ...data.sex import maleness
from ...fitting.trait import Trait
from ...solver.covariates import orthonormalise

_UNEXPLAINED = 0.02
"""With less of its variance left over by the covariates, sex is among them."""


def on_sex_chromosomes(cohort: Cohort) -> Indices:
    columns = np.arange(cohort.matrix.shape[1])
    return np.flatnonzero(lies_on(cohort.features, "X", columns) | lies_on(cohort.features, "Y", columns))


def basis_with_sex(cohort: Cohort, trait: Trait, basis: Floats, sexed: Indices) -> Floats | None:
    """The `basis` of the covariates with sex added, if the columns `sexed` need that."""
    if not len(sexed):
        return None
    male, weights = maleness(cohort)[trait.rows], trait.weights / trait.weights.mean()
    if (unknown := np.isnan(male)).all():
        if not any(len(np.unique(column)) == 2 for column in trait.covariates.T):
            warn(
                f"{len(sexed)} variants are on X or Y, and neither X nor the covariates give each sample's sex. If sex "
                "moves the trait, their p-values are too small. Give it as a covariate, or leave them out."
            )
        return None
    male = np.where(unknown, np.nanmean(male), male)
    rest = male - basis @ (weights * male) / len(male) @ basis
    if not np.ptp(male) or rest[~unknown].var() < _UNEXPLAINED * male[~unknown].var():
        return None
    log.info("The %d variants on X and Y are tested with sex as a further covariate.", len(sexed))
    return orthonormalise(np.column_stack([trait.covariates, male, unknown]), weights, True).rows


def allele_frequencies(cohort: Cohort, trait: Trait, means: Floats, sexed: Indices) -> Floats:
    result = means / cohort.ploidy
    if len(sexed) and (maleness(cohort)[trait.rows] == 1).any():
        result[sexed] = frequencies(cohort, count(cohort, trait.rows, sexed, False), 0, cohort.ploidy)
    return result
