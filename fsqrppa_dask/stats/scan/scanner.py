"""The features that are tested, and a trait that is ready to meet them."""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._runtime import warn
from ..._types import Array, Floats, Indices
from ..._values import check_taus
from ...data.chromosomes import Chromosomes
from ...data.cohort import Cohort
from ...data.sex import maleness
from ...engine.threads import Threads
from ...fitting.settings import Settings
from ...fitting.trait import Given, Trait, make_trait, review_covariates
from ...solver.covariates import orthonormalise
from .columns import Counting, Reporting
from .linkage import centred_column
from .null import NullModel, fit_null
from .sex_chromosomes import basis_with_sex
from .working import working_values

_FEWEST_BEYOND, _ROWS_A_COVARIATE = 5, 5
SEXED, UNPLACED = ("X", "Y"), "0"


class Offsets(NamedTuple):
    """A polygenic score for each chromosome, from all the others."""

    pools: dict[str, str]
    """For each chromosome, those that are left out with it."""
    scores: dict[str, Array]
    """By the pool that they leave out."""
    absorbed: float
    """The share of a typical variant's effect that they take out of y, because they were fitted to it."""


class Tested:
    """Some or all of the features, with what is the same for every trait."""

    def __init__(self, cohort: Cohort, min_mac: float | None = None, min_info: float | None = None) -> None:
        self.cohort, self.counting = cohort, Counting.of(cohort, min_mac, min_info)
        self.chromosomes = Chromosomes.of(cohort.features, cohort.matrix.shape[1])
        self.n_sexed = int(np.isin(self.chromosomes.names, SEXED) @ np.bincount(self.chromosomes.codes))


class Scanner:
    """Making it checks what is given, and reads nothing of X."""

    def __init__(self, cohort: Cohort, given: Given, tau: Any, scale: str) -> None:
        settings = Settings(check_taus(tau))
        self.cohort, self.taus, self.scale = cohort, settings.taus, scale
        self.trait = trait = make_trait(cohort, given, settings, 0)
        self.weights = trait.weights / trait.weights.mean()
        basis = orthonormalise(trait.covariates, self.weights, True)
        _check(trait, self.taus, basis.rows, self.weights)
        review_covariates(trait, [basis], settings.tol)
        self.basis, self.working = basis.rows, working_values(trait, scale)
        self.offsets: Offsets | None = None

    @cached_property
    def expected(self) -> Floats:
        """What polygenic scores are fitted to."""
        return self.working.expected(self.trait)

    def values_of(self, cohort: Cohort, columns: Indices) -> Floats:
        """A column for each, centred, and with its fit on the covariates for a missing value."""
        values, rows = np.empty((len(self.trait.rows), len(columns))), self.trait.rows
        design = np.column_stack([np.ones(len(rows)), self.trait.covariates])
        for own, j in zip(values.T, columns.tolist(), strict=True):
            own[:], missing = centred_column(cohort, j, rows, self.weights)
            if not np.isfinite(own).all():
                raise ValueError(f"Feature {j} of X holds an infinity, so nothing can be conditioned on it.")
            if len(missing):
                own[missing] = (
                    design[missing] @ np.linalg.lstsq(np.delete(design, missing, 0), np.delete(own, missing))[0]
                )
        return values

    def adjusted(self, values: Floats) -> Floats:
        """Columns less their fit on the covariates, and of length 1."""
        basis = orthonormalise(self.trait.covariates, np.ones(len(values)), True).rows
        rest = values - basis.T @ (basis @ values) / len(values)
        return rest / np.maximum(np.linalg.norm(rest, axis=0), 1e-300)


class Subject:
    """A scanner, with the columns of `conditions` as further covariates."""

    def __init__(self, scanner: Scanner, tested: Tested, conditions: Floats) -> None:
        self.scanner, self._counting, trait, self._basis = scanner, tested.counting, scanner.trait, scanner.basis
        if conditions.size:
            trait = replace(trait, covariates=np.hstack([trait.covariates, conditions]))
            self._basis = orthonormalise(trait.covariates, scanner.weights, True).rows
        self._with_sex = basis_with_sex(tested.cohort, trait, self._basis, tested.n_sexed)
        self._is_man = maleness(tested.cohort)[trait.rows] == 1 if tested.n_sexed else np.zeros(0, bool)

    @property
    def reporting(self) -> Reporting:
        scanner = self.scanner
        scales = [*(rescaling.name for rescaling in scanner.working.rescalings), scanner.scale]
        absorbed = 0.0 if scanner.offsets is None else scanner.offsets.absorbed
        return Reporting(scanner.taus, self._counting, scales, absorbed, self._is_man)

    @property
    def column_names(self) -> list[str]:
        return self.reporting.names()

    def situation(self, name: str, comparable: str) -> tuple[str | None, bool]:
        """What decides a chromosome's null model: the pool that its offset leaves out, and whether sex is added."""
        offsets = self.scanner.offsets
        return None if offsets is None else offsets.pools[comparable], name in SEXED and self._with_sex is not None

    def null(self, pool: str | None, adds_sex: bool, threads: Threads) -> NullModel:
        scanner, basis = self.scanner, self._with_sex if adds_sex and self._with_sex is not None else self._basis
        offset = np.zeros(1) if scanner.offsets is None or pool is None else scanner.offsets.scores[pool].astype(float)
        return fit_null(scanner.working, offset, basis, scanner.weights, scanner.taus, threads)


def _check(trait: Trait, taus: Floats, basis: Floats, weights: Floats) -> None:
    n_terms, n = basis.shape
    if np.ptp(trait.y) == 0:
        raise ValueError("The response has the same value in every row, so nothing can be tested.")
    if len(np.unique(trait.y)) == 2:
        warn("The response is binary, so its quantiles say little. For cases and controls use logistic regression.")
    if n < _ROWS_A_COVARIATE * (n_terms + 1):
        raise ValueError(
            f"{n} samples are too few for a scan with {n_terms - 1} covariates. Use fewer, or more samples."
        )
    centred = trait.y - np.median(trait.y)
    if (np.abs(centred - basis @ (weights * centred) / n @ basis) < 1e-10 * np.abs(centred).mean()).all():
        raise ValueError("The covariates fit the response exactly, so nothing is left to test. Drop some.")
    if len(thin := taus[n * np.minimum(taus, 1 - taus) < max(_FEWEST_BEYOND, 2 * n_terms)]):
        warn(
            f"At tau={', '.join(f'{tau:g}' for tau in thin)}, too few of the {n} rows lie beyond the quantile for "
            f"{n_terms - 1} covariates, so those p-values cannot be trusted. Use levels nearer the median."
        )
