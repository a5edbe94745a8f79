"""A trait that is ready to be tested: stream features through the tests, and make the table."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._runtime import log, progress_bar, warn
from ..._types import Floats, Indices
from ..._values import check_taus
from ...data.cohort import Cohort
from ...engine.base import Engine, Resources
from ...engine.requests import Finish
from ...engine.starting import one_pass, start_engine
from ...engine.worker import new_handle
from ...fitting.settings import Settings
from ...fitting.trait import Given, Trait, make_trait
from ...fitting.trait_fit import review_covariates
from ...solver.covariates import orthonormalise
from ...solver.scheduling import ask, run
from .linkage import centred_column
from .null import NullModel, fit_null
from .offsets import Offsets, chromosomes_of, fit_offsets, model_cohort
from .sex_chromosomes import allele_frequencies, basis_with_sex, on_sex_chromosomes
from .testing import Reason, Test, Tests
from .working import working_values

_BLOCKS_A_THREAD, _MOST_ROUNDS = 4, 100
_FEWEST_BEYOND, _ROWS_A_COVARIATE = 5, 5


class _Part(NamedTuple):
    """Columns that are tested against one null model."""

    columns: Indices
    offset: Floats
    basis: Floats


class Scanner:
    """Making it checks what is given, and reads nothing of X."""

    def __init__(self, cohort: Cohort, given: Given, tau: Any, scale: str, resources: Resources) -> None:
        settings = Settings(check_taus(tau))
        self.cohort, self.taus, self.scale, self._resources = cohort, settings.taus, scale, resources
        self.trait = trait = make_trait(cohort, given, settings, 0)
        self._weights = trait.weights / trait.weights.mean()
        basis = orthonormalise(trait.covariates, self._weights, True)
        _check(trait, self.taus, basis.rows, self._weights)
        review_covariates(trait, [basis], settings.tol)
        self._working = working_values(trait, scale)
        self.offsets: Offsets | None = None

    def allow_for_relatives(self, loco: Any, tested: Cohort, random_state: Any) -> None:
        """Fit an offset for each chromosome of `tested`, if `loco` asks for that."""
        if loco is None or loco is False or loco is np.False_:
            return
        names, trait = list(chromosomes_of(tested).unique()), replace(self.trait, censored=None)
        source = model_cohort(self.cohort, True if loco is np.True_ else loco, trait)
        trait = replace(source[1], y=self._working.expected(self.trait))
        self.offsets = fit_offsets(source[0], trait, names, self._resources, random_state)
        log.info(
            "The polygenic scores take up about %.0f%% of an effect, which is added back.", 100 * self.offsets.absorbed
        )

    def values_of(self, cohort: Cohort, columns: Indices) -> Floats:
        """A column for each, centred, and with its fit on the covariates for a missing value."""
        values, rows = np.empty((len(self.trait.rows), len(columns))), self.trait.rows
        design = np.column_stack([np.ones(len(rows)), self.trait.covariates])
        for own, j in zip(values.T, columns.tolist(), strict=True):
            own[:], missing = centred_column(cohort, j, rows, self._weights)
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

    def table(self, cohort: Cohort, conditions: Floats, quietly: bool = False) -> pd.DataFrame:
        """For some or all of the features, given the columns of `conditions` as further covariates."""
        trait = replace(self.trait, covariates=np.hstack([self.trait.covariates, conditions]))
        sexed = on_sex_chromosomes(cohort)
        tests = self._scan(cohort, self._parts(cohort, trait, sexed), False if quietly else self._resources.progress)
        if self.offsets is not None:
            _restore_effects(tests, self.offsets.absorbed)
        scales = [*(rescaling.name for rescaling in self._working.rescalings), "", self.scale]
        counts = {}
        if "allele" in cohort.features:
            counts["frequency"] = allele_frequencies(cohort, trait, tests.weighted_mean, sexed)
        if counts or cohort.matrix.encoding.holds_calls:
            counts["mac"] = np.nan_to_num(tests.n * np.minimum(tests.mean, cohort.ploidy - tests.mean)).round(3)
        return _table(cohort, self.taus, tests, counts, scales)

    def _parts(self, cohort: Cohort, trait: Trait, sexed: Indices) -> list[_Part]:
        basis = orthonormalise(trait.covariates, self._weights, True).rows
        parts = [_Part(np.arange(cohort.matrix.shape[1]), np.zeros(1), basis)]
        if self.offsets is not None:
            pools = chromosomes_of(cohort).map(self.offsets.pools).to_numpy()
            parts = [_Part(np.flatnonzero(pools == pool), score, basis) for pool, score in self.offsets.scores.items()]
        if (with_sex := basis_with_sex(cohort, trait, basis, sexed)) is not None:
            parts = [
                *(part._replace(columns=np.setdiff1d(part.columns, sexed)) for part in parts),
                *(_Part(np.intersect1d(part.columns, sexed), part.offset, with_sex) for part in parts),
            ]
        return [part for part in parts if len(part.columns)]

    def _scan(self, cohort: Cohort, parts: list[_Part], progress: bool | None) -> Tests:
        matrix, p = cohort.matrix, cohort.matrix.shape[1]
        tests = Tests.empty(p, len(self.taus))
        with (
            start_engine(matrix, one_pass(matrix, self.trait.rows), self._resources._replace(progress=False)) as engine,
            progress_bar(progress, p, "scanning", "features") as bar,
        ):
            blocks = max(_BLOCKS_A_THREAD * engine.n_threads, len(engine.pieces) // _MOST_ROUNDS)
            starts = [piece.start for piece in engine.pieces[blocks::blocks]]
            for columns, offset, basis in parts:
                null = fit_null(self._working, offset, basis, self._weights, self.taus, engine.threads)
                for batch, found in _test(engine, null, np.split(columns, np.searchsorted(columns, starts))):
                    for whole, part in zip(tests, found, strict=True):
                        whole[batch] = part
                    bar.update(len(batch))
        return tests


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


def _test(engine: Engine, null: NullModel, batches: list[Indices]) -> Iterator[tuple[Indices, Tests]]:
    """A round trip for each batch, so that a lost worker costs only that one."""
    handle, found = new_handle(), None
    for batch in filter(len, batches):
        found = found and run(engine, ask(Test(batch, handle, None)))
        found = found or run(engine, ask(Test(batch, handle, null)))
        assert found is not None
        yield batch, found
    run(engine, ask(Finish([handle])))


def _restore_effects(tests: Tests, absorbed: float) -> None:
    """Offsets shift all levels alike, so each level gets back the same part of the common effect."""
    factor = 1 / (1 - absorbed)
    for beta, se in zip(tests.beta.T, tests.se.T, strict=True):  # the shift comes last
        beta += (factor - 1) * tests.beta[:, -1]
        se[:] = np.sqrt(se**2 + (factor**2 - 1) * tests.se[:, -1] ** 2)


def _table(cohort: Cohort, taus: Floats, tests: Tests, counts: dict[str, Floats], scales: list[str]) -> pd.DataFrame:
    """`scales` are those of the rescalings, then none, and then the scan's own."""

    def p_values(log_p: Floats, prefix: str, suffix: str) -> dict[str, Floats]:
        least = np.finfo(float).tiny
        return {
            f"{prefix}p{suffix}": np.maximum(np.exp(log_p), least),
            f"{prefix}neg_log10_p{suffix}": np.abs(log_p) / np.log(10),
        }

    columns: dict[str, Any] = {"feature": cohort.features.get("feature_id", np.arange(len(tests.n)))}
    columns |= {name: column for name, column in cohort.features.items() if name != "feature_id"}
    columns |= {
        "n": np.nan_to_num(tests.n).astype(np.int64),
        "mean": tests.weighted_mean,
        **counts,
        "beta": tests.beta[:, -1],
        "se": tests.se[:, -1],
    }
    columns |= p_values(tests.log_p_any, "", "") | p_values(tests.log_p[:, -1], "shift_", "")
    columns |= p_values(tests.log_p_differs, "heterogeneity_", "")
    columns["flattest_scale"] = np.array(scales, object)[np.nan_to_num(tests.flattest_scale, nan=-2).astype(int)]
    columns["flattest_heterogeneity_p"] = p_values(tests.log_p_flattest, "", "")["p"]
    for k, suffix in enumerate(f"_{tau:.10g}" for tau in taus):
        columns |= {f"z{suffix}": tests.z[:, k], **p_values(tests.log_p[:, k], "", suffix)}
        columns |= {f"beta{suffix}": tests.beta[:, k], f"se{suffix}": tests.se[:, k]}
    reasons = np.array(["", *(reason.name.lower().replace("_", " ") for reason in list(Reason)[1:])], object)
    return pd.DataFrame(columns | {"reason": reasons[tests.reason.astype(int)]}, copy=False)
