"""As in PLINK, variants on X and Y are tested given sex."""

import numpy as np

from ..._runtime import log, warn
from ..._types import Floats
from ...data.cohort import Cohort
from ...data.sex import maleness
from ...fitting.trait import Trait
from ...solver.covariates import orthonormalise

_UNEXPLAINED = 0.02
"""With less of its variance left over by the covariates, sex is among them."""


def basis_with_sex(cohort: Cohort, trait: Trait, basis: Floats, n_sexed: int) -> Floats | None:
    """The `basis` of the covariates with sex added, if the `n_sexed` variants on X and Y need that."""
    if not n_sexed:
        return None
    male, weights = maleness(cohort)[trait.rows], trait.weights / trait.weights.mean()
    if (unknown := np.isnan(male)).all():
        if not any(len(np.unique(column)) == 2 for column in trait.covariates.T):
            warn(
                f"{n_sexed} variants are on X or Y, and neither X nor the covariates give each sample's sex. If sex "
                "moves the trait, their p-values are too small. Give it as a covariate, or leave them out."
            )
        return None
    male = np.where(unknown, np.nanmean(male), male)
    rest = male - basis @ (weights * male) / len(male) @ basis
    if not np.ptp(male) or rest[~unknown].var() < _UNEXPLAINED * male[~unknown].var():
        return None
    log.info("The %d variants on X and Y are tested with sex as a further covariate.", n_sexed)
    return orthonormalise(np.column_stack([trait.covariates, male, unknown]), weights, True).rows
