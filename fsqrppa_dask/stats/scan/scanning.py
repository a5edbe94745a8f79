"""The public function: check what is given, stream X through the tests, and make the table."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._runtime import log, progress_bar, warn
from ..._types import Floats, Indices
from ..._values import check_taus
from ...data.censoring import warn_of_limits
from ...data.codes import review_calls
from ...data.cohort import Cohort
from ...engine.base import Engine, Resources
from ...engine.requests import Finish
from ...engine.starting import one_pass, start_engine
from ...engine.worker import new_handle
from ...fitting.settings import Settings, check_resources
from ...fitting.trait import Given, Trait, make_trait
from ...fitting.trait_fit import review_covariates
from ...opening.inputs import as_cohort
from ...solver.covariates import orthonormalise
from ...solver.scheduling import ask, run
from .null import NullModel, fit_null
from .offsets import chromosomes_of, fit_offsets, model_cohort
from .results import inflation_factors
from .sex_chromosomes import allele_frequencies, basis_with_sex, on_sex_chromosomes
from .testing import Reason, Test, Tests

DECILES = tuple(step / 10 for step in range(1, 10))
_BLOCKS_A_THREAD, _MOST_ROUNDS = 4, 100
_FEWEST_BEYOND, _ROWS_A_COVARIATE = 5, 5


class _Part(NamedTuple):
    """Columns that are tested against one null model."""

    columns: Indices
    offset: Floats
    basis: Floats


def quantile_scan(
    X: Any,
    y: Any = None,
    *,
    tau: float | Sequence[float] = DECILES,
    covariates: Any = None,
    sample_weight: Any = None,
    loco: Any = False,
    client: Any = None,
    n_threads: int | None = None,
    progress: bool | None = None,
    random_state: int | np.random.RandomState | None = 0,
) -> pd.DataFrame:
    """Test each feature alone for an effect on each quantile of y, given the covariates.

    This is the rank score test, with a saddlepoint approximation wherever |z| > 2, so that it holds for rare
    variants. X is read once, block by block. A missing value counts as its column's mean.

    Parameters
    ----------
    X, y, covariates
        As for `DaskFSQR.fit`: a store, genotype files or a matrix; and by default the store's own columns.
    tau
        The levels; by default 0.1, 0.2, ..., 0.9.
    sample_weight
        Sampling weights, or the name of a column. A weight of 2 is not two people: it adds no precision.
    loco
        Allow for relatives. True subtracts from y, for each chromosome, a polygenic score of all the others. To
        fit those scores on other variants, such as the genotyped ones of an imputed X, give their files here.
        The scores take up a part of every effect. That part is estimated, and added back to the effect sizes.
    client, n_threads, progress
        As for `DaskFSQR`.
    random_state
        Seeds the folds that choose the penalty of `loco`.

    Returns
    -------
    A row for each feature, in X's order, with `feature` (its ID, or else its number), its annotations, the `n` values
    that are present, their `mean`, for variants the `frequency` of the allele, and these columns:

    - `p` tests for an effect at any level. `beta` and `se` are those of one effect for all levels.
    - `heterogeneity_p` tests whether the effect differs between the levels.
    - `z_0.1`, `p_0.1`, `beta_0.1` and `se_0.1` are those of one level. The effects are approximate.
    - `neg_log10_p` and the like hold −log10 of each p-value, which is exact where that stops at 2e-308.
    - `reason` says why a feature could not be tested, and is empty for the others.

    ``attrs["inflation"]`` has the genomic inflation factor of each level.

    Examples
    --------
    >>> scan = quantile_scan("cohort.zarr", tau=[0.1, 0.5, 0.9])  # doctest: +SKIP
    >>> scan.nsmallest(10, "p")[["feature", "p", "heterogeneity_p"]]  # doctest: +SKIP
    """
    resources = check_resources({"client": client, "n_threads": n_threads, "progress": progress})
    settings, cohort = Settings(check_taus(tau)), as_cohort(X)
    trait = make_trait(cohort, Given(y, covariates, sample_weight), settings, random_state)
    warn_of_limits(trait.censored, "the scan", "That shrinks the effects.")
    weights = trait.weights
    review_calls(cohort)
    covariate_basis = orthonormalise(trait.covariates, weights / weights.mean(), True)
    _check(trait, settings.taus, len(covariate_basis.rows))
    review_covariates(trait, [covariate_basis], settings.tol)
    parts = [_Part(np.arange(cohort.matrix.shape[1]), np.zeros(1), covariate_basis.rows)]
    if with_offsets := not (loco is None or loco is False or loco is np.False_):
        chromosomes = chromosomes_of(cohort)
        source = model_cohort(cohort, True if loco is np.True_ else loco, trait)
        offsets = fit_offsets(*source, list(chromosomes.unique()), resources, random_state)
        parts = [_Part(np.flatnonzero(chromosomes == c), s, covariate_basis.rows) for c, s in offsets.scores.items()]
    sexed = on_sex_chromosomes(cohort)
    if (with_sex := basis_with_sex(cohort, trait, covariate_basis.rows, sexed)) is not None:
        parts = [
            *(part._replace(columns=np.setdiff1d(part.columns, sexed)) for part in parts),
            *(_Part(np.intersect1d(part.columns, sexed), part.offset, with_sex) for part in parts),
        ]
    tests = _scan(cohort, trait, settings.taus, [part for part in parts if len(part.columns)], resources)
    if with_offsets:
        _restore_effects(tests, offsets.absorbed)
    table = _table(cohort, settings.taus, tests)
    if "allele" in table:
        table.insert(
            table.columns.get_loc("mean") + 1, "frequency", allele_frequencies(cohort, trait, tests.mean, sexed)
        )
    factors, high = inflation_factors(table)
    table.attrs = {"response": trait.name, "n_samples": len(trait.rows), "inflation": factors}
    _warn_of_inflation(factors, high, "chromosome" in table and not with_offsets)
    return table


def _check(trait: Trait, taus: Floats, n_terms: int) -> None:
    n = len(trait.rows)
    if np.ptp(trait.y) == 0:
        raise ValueError("The response has the same value in every row, so nothing can be tested.")
    if len(np.unique(trait.y)) == 2:
        warn("The response is binary, so its quantiles say little. For cases and controls use logistic regression.")
    if n < _ROWS_A_COVARIATE * (n_terms + 1):
        raise ValueError(
            f"{n} samples are too few for a scan with {n_terms - 1} covariates. Use fewer, or more samples."
        )
    if len(thin := taus[n * np.minimum(taus, 1 - taus) < max(_FEWEST_BEYOND, 2 * n_terms)]):
        warn(
            f"At tau={', '.join(f'{tau:g}' for tau in thin)}, too few of the {n} rows lie beyond the quantile for "
            f"{n_terms - 1} covariates, so those p-values cannot be trusted. Use levels nearer the median."
        )


def _scan(cohort: Cohort, trait: Trait, taus: Floats, parts: list[_Part], resources: Resources) -> Tests:
    matrix, p, weights = cohort.matrix, cohort.matrix.shape[1], trait.weights / trait.weights.mean()
    shapes = [(p,)] * 3 + [(p, len(taus) + 1)] * 4 + [(p,)]
    tests = Tests(*(np.empty(shape, order="F") for shape in shapes))
    with (
        start_engine(matrix, one_pass(matrix, trait.rows), resources._replace(progress=False)) as engine,
        progress_bar(resources.progress, p, "scanning", "features") as bar,
    ):
        blocks = max(_BLOCKS_A_THREAD * engine.n_threads, len(engine.pieces) // _MOST_ROUNDS)
        starts = [piece.start for piece in engine.pieces[blocks::blocks]]
        for columns, offset, basis in parts:
            null = fit_null(trait.y - offset, basis, weights, taus, engine.threads)
            if np.isnan(null.variances).all():
                raise ValueError("The covariates fit the response exactly, so nothing is left to test. Drop some.")
            for batch, found in _test(engine, null, np.split(columns, np.searchsorted(columns, starts))):
                for whole, part in zip(tests, found, strict=True):
                    whole[batch] = part
                bar.update(len(batch))
    return tests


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
    log.info("The polygenic scores take up about %.0f%% of an effect; that is added back to each beta.", 100 * absorbed)
    factor = 1 / (1 - absorbed)
    for beta, se in zip(tests.beta.T, tests.se.T, strict=True):  # the common effect comes last
        beta += (factor - 1) * tests.beta[:, -1]
        se[:] = np.sqrt(se**2 + (factor**2 - 1) * tests.se[:, -1] ** 2)


def _table(cohort: Cohort, taus: Floats, tests: Tests) -> pd.DataFrame:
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
        "mean": tests.mean,
        "beta": tests.beta[:, -1],
        "se": tests.se[:, -1],
    }
    columns |= p_values(tests.log_p[:, -1], "", "") | p_values(tests.log_p_differs, "heterogeneity_", "")
    for k, suffix in enumerate(f"_{tau:.10g}" for tau in taus):
        columns |= {f"z{suffix}": tests.z[:, k], **p_values(tests.log_p[:, k], "", suffix)}
        columns |= {f"beta{suffix}": tests.beta[:, k], f"se{suffix}": tests.se[:, k]}
    reasons = np.array(["", *(reason.name.lower().replace("_", " ") for reason in list(Reason)[1:])], object)
    table = pd.DataFrame(columns | {"reason": reasons[tests.reason.astype(int)]}, copy=False)
    for reason, count in table["reason"][table["reason"] != ""].value_counts().items():
        log.info("%d of %d features are not tested: %s.", count, len(table), reason)
    return table


def _warn_of_inflation(factors: dict[float, float], high: list[float], may_leave_out: bool) -> None:
    if high:
        worst, offsets = max(high, key=factors.__getitem__), ", and so can loco=True (--loco)" * may_leave_out
        warn(
            f"The genomic inflation factor is high at {len(high)} of {len(factors)} levels, up to {factors[worst]:.2f} "
            f"at tau={worst:g}. Many true effects can do that, but so do relatives and ancestry, and then the p-values "
            f"are too small. Principal components as covariates can help{offsets}."
        )
